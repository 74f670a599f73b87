"""Open what earlier releases pickled. They named the private module that a class or function was then in."""

import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import torch

from awa_torch import methods
from awa_torch._report.result import Result


class _Tournament(methods.Race):
    """Unpickles as the race that has its guarantee."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = {name: state[name] for name in ("candidates", "baseline", "alpha", "incumbent")}
        race = methods.Race(**arguments, bounded=True if state["duel"] == "sign" else None)
        self.__class__, self.__dict__ = methods.Race, vars(race)  # type: ignore[assignment]


# By module, the names that were in it and where each is today.
_MOVED = {
    "_averaging": {"average": "awa_torch:average"},
    "_strategies": {
        name: f"awa_torch:{name}"
        for name in ("bern", "erm", "online_to_batch", "pair", "peel", "select", "uniform")
    },
    "_bracket": {"tournament": "awa_torch:race"},
    "_rules.bracket": {"tournament": "awa_torch:race"},
    "_ensemble": {"Ensemble": "awa_torch:Ensemble", "reweight_ensemble": "awa_torch:reweight_ensemble"},
    "_federated": {"Aggregate": "awa_torch:Aggregate", "aggregate_clients": "awa_torch:aggregate_clients"},
    "_applications.ensemble": {name: f"awa_torch:{name}" for name in ("Ensemble", "reweight_ensemble")},
    "_applications.federated": {name: f"awa_torch:{name}" for name in ("Aggregate", "aggregate_clients")},
    "_averager": {"Averager": "awa_torch:Averager"},
    "_loop.tensorboard": {"TensorBoard": "awa_torch._report.tensorboard:TensorBoard"},
    "_store.space": {"delete_snapshots": "awa_torch:delete_snapshots"},
    "_result": {"Result": "awa_torch:Result"},
    "_run.result": {"Result": "awa_torch:Result"},
    "_results.result": {"Result": "awa_torch:Result"},
    "_store.folder": {"delete_snapshots": "awa_torch:delete_snapshots"},
    "_scoring.isolation": {"Patches": "awa_torch._patches:Patches"},
    "methods._tournament": {"Tournament": f"{__name__}:_Tournament"},
    "methods._fixed": {name: f"awa_torch.methods:{name}" for name in ("EMA", "Final", "Tail", "Uniform")},
    "methods._paper": {name: f"awa_torch.methods:{name}" for name in ("Bern", "OnlineToBatch", "Peel")},
    "methods._race": {"Race": "awa_torch.methods:Race"},
    "methods._ranked": {name: f"awa_torch.methods:{name}" for name in ("Best", "GreedySoup", "TopK")},
    "methods._search": {"Search": "awa_torch.methods:Search"},
}


def register_old_names() -> None:
    for module, names in _MOVED.items():
        path = f"awa_torch.{module}"
        for name, home in names.items():
            found = resolve_name(home)
            setattr(sys.modules.setdefault(path, ModuleType(path)), name, found)
            # To allow a class under weights_only=True is to allow only today's name for it. These hold mere data.
            if isinstance(found, type) and issubclass(found, methods.Method | Result):
                torch.serialization.add_safe_globals([(found, f"{path}.{name}")])
