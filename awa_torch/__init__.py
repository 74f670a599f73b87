"""Adaptive weighted averaging in plain PyTorch. Only the names in `__all__` are public."""

import sys

from awa_torch import baselines, losses, methods, theory
from awa_torch._applications.ensemble import reweight_ensemble
from awa_torch._applications.federated import aggregate_clients
from awa_torch._averager import Averager
from awa_torch._checkpoints.command.function import average_checkpoints
from awa_torch._messages import AwaWarning
from awa_torch._model.mixing import average
from awa_torch._patches import Patches
from awa_torch._results.result import Result
from awa_torch._rules.bracket import tournament
from awa_torch._rules.race import race
from awa_torch._rules.strategies import bern, erm, online_to_batch, pair, peel, select, uniform
from awa_torch._store import delete_snapshots

__all__ = [
    "Averager",
    "AwaWarning",
    "Result",
    "aggregate_clients",
    "average",
    "average_checkpoints",
    "baselines",
    "bern",
    "delete_snapshots",
    "erm",
    "losses",
    "methods",
    "online_to_batch",
    "pair",
    "peel",
    "race",
    "reweight_ensemble",
    "select",
    "theory",
    "tournament",
    "uniform",
]

# Pickles name the module that a class or function was in when they were made.
_MOVED = {
    "_averaging": average, "_bracket": tournament, "_ensemble": reweight_ensemble,
    "_federated": aggregate_clients, "_result": Result, "_strategies": bern,
    "_store.folder": delete_snapshots, "_scoring.isolation": Patches, "_run.result": Result,
}  # fmt: skip
sys.modules.update({f"{__name__}.{old}": sys.modules[moved.__module__] for old, moved in _MOVED.items()})
