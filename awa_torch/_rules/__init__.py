"""Scores to weights, as pure functions."""
