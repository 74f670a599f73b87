"""Measure a model on held-out examples without disturbing its training."""
