"""Drives the searches for whole links."""
