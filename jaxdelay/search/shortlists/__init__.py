"""Shortlists of a few nodes of a large network, among which the engine scores every link exactly."""
