"""Estimates by random probes, for large networks that fill in under elimination."""
