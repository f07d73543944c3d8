"""Files and built-in names to networks, and networks and tables to files."""
