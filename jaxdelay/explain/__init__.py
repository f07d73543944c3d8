"""Questions that change nothing: analyze, compare and simulate."""
