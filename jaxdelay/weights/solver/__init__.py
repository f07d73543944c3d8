"""Projected gradient within a budget, in pure JAX."""
