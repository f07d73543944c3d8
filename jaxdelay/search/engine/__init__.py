"""Resolvents that are kept current by updates of rank one, in a compiled loop."""
