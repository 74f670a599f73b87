"""Adaptive weighted averaging in plain PyTorch. Only the names in `__all__` are public."""

from awa_torch import baselines, losses, methods
from awa_torch._averaging import average
from awa_torch._bracket import tournament
from awa_torch._messages import AwaWarning
from awa_torch._strategies import bern, erm, online_to_batch, pair, peel, select, uniform

__all__ = [
    "AwaWarning",
    "average",
    "baselines",
    "bern",
    "erm",
    "losses",
    "methods",
    "online_to_batch",
    "pair",
    "peel",
    "select",
    "tournament",
    "uniform",
]
