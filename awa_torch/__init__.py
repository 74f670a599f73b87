"""Adaptive weighted averaging in plain PyTorch. Only the names in `__all__` are public."""

from awa_torch import baselines, losses, methods, theory
from awa_torch._averager import Averager
from awa_torch._averaging import average
from awa_torch._bracket import tournament
from awa_torch._ensemble import reweight_ensemble
from awa_torch._federated import aggregate_clients
from awa_torch._messages import AwaWarning
from awa_torch._result import Result
from awa_torch._store.folder import delete_snapshots
from awa_torch._strategies import bern, erm, online_to_batch, pair, peel, select, uniform

__all__ = [
    "Averager",
    "AwaWarning",
    "Result",
    "aggregate_clients",
    "average",
    "baselines",
    "bern",
    "delete_snapshots",
    "erm",
    "losses",
    "methods",
    "online_to_batch",
    "pair",
    "peel",
    "reweight_ensemble",
    "select",
    "theory",
    "tournament",
    "uniform",
]
