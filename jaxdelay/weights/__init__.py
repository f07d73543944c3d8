"""Choosing weights: the objectives, and the solvers over them."""
