"""The verbs that improve a network, one to a file."""
