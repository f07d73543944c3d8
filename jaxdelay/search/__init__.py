"""Choosing whole links and leaders."""
