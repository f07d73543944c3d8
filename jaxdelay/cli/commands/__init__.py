"""One module to a family of commands. Each has `register`, and imports nothing heavy until it runs."""
