"""Searches past the paper's model, by the integral."""
