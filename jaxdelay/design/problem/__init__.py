"""Checked input, the links that may change, and the result judged afresh."""
