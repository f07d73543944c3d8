"""Scoring by an evaluator's own answers, for every model and criterion."""
