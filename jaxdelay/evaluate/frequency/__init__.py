"""Latencies, directions and other agents, from an integral over frequencies."""
