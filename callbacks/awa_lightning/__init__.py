"""Adaptive weighted averaging for Lightning. Only the names in `__all__` are public."""

from awa_lightning import _namespaces  # noqa: F401  (first: it settles the order of Lightning's imports)
from awa_lightning._callback import AdaptiveWeightedAveraging
from awa_lightning._split import withhold_second_half

__all__ = ["AdaptiveWeightedAveraging", "withhold_second_half"]
