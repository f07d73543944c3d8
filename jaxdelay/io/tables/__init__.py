"""Rows and columns of text, under every format that is a table."""
