"""Searches on large networks, by shortlists."""
