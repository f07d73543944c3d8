"""Choosing weights: projected gradient within a budget."""
