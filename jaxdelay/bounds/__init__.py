"""Every lower bound, each with what it assumes."""
