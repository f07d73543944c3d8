"""The ways to evaluate a system, and the one place that chooses among them."""
