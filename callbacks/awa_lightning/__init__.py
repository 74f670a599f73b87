"""Adaptive weighted averaging for Lightning. Only the names in `__all__` are public."""

import torch

from awa_lightning import _namespaces  # noqa: F401  (first: it settles the order of Lightning's imports)
from awa_lightning._callback import AdaptiveWeightedAveraging
from awa_lightning._split import SecondHalfSampler, withhold_second_half

__all__ = ["AdaptiveWeightedAveraging", "withhold_second_half"]

# A pickle names a class by its module, and only this one is sure to stay.
AdaptiveWeightedAveraging.__module__ = SecondHalfSampler.__module__ = withhold_second_half.__module__ = (
    __name__
)
# Under weights_only=True, to allow the class is to allow only that name, and earlier releases wrote this one.
torch.serialization.add_safe_globals(
    [(AdaptiveWeightedAveraging, f"{__name__}._callback.AdaptiveWeightedAveraging")]
)
