"""Adaptive weighted averaging in plain PyTorch. Only the names in `__all__` are public."""

from awa_torch import baselines, losses, methods, theory
from awa_torch._checkpoints.command.function import average_checkpoints
from awa_torch._messages import AwaWarning
from awa_torch._model.mixing import average
from awa_torch._old_pickles import register_old_names
from awa_torch._report.result import Result
from awa_torch._rules.race import race
from awa_torch._rules.strategies import bern, erm, online_to_batch, pair, peel, select, uniform
from awa_torch._storage import delete_snapshots
from awa_torch._training.averager import Averager
from awa_torch.methods._ensemble import Ensemble, reweight_ensemble  # noqa: F401
from awa_torch.methods._federated import Aggregate, aggregate_clients  # noqa: F401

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
    "uniform",
]

# A pickle names a class or a function by its module, and only this one is sure to stay.
for _name in [*__all__, "Aggregate", "Ensemble"]:
    if callable(_public := globals()[_name]):
        _public.__module__ = __name__
register_old_names()
