"""Choosing whole links: one update engine, one loop, and a rule to each method."""
