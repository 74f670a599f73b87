"""Other libraries pickle a callback or an Averager into model files, at any moment and with any options."""

import pickle
from multiprocessing.context import get_spawning_popen
from types import FunctionType
from typing import Any

import cloudpickle

_being_pickled: set[int] = set()
# The names of removed methods, each with its successor.
REPLACED_METHODS = {"tournament": "race", "tournament_t": "race"}


class _Discard:
    def write(self, data: Any) -> None:
        pass


class _ByValue:
    """A lambda or a local function. Restricted loaders see the call that would rebuild it, and can refuse."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._data,)


def _is_imported(value: object) -> bool:
    """A function that is pickled by its name alone. cloudpickle would take a script's globals along."""
    return (
        isinstance(value, FunctionType) and value.__module__ != "__main__" and "<" not in value.__qualname__
    )


def left_out_when_finished(options: dict[str, Any]) -> list[str]:
    """The loaders, and the functions that may lead to one. A process that is spawned to train gets them all."""
    names = () if get_spawning_popen() else ("evaluate", "loss_fn", "forward", "holdout", "train_data")
    return [name for name in names if options.get(name) is not None and not _is_imported(options[name])]


def portable(options: dict[str, Any], owner: object, finished: bool) -> tuple[dict[str, Any], list[str]]:
    """The options in a form that pickles, and the names of those that are left out.

    Once a run has finished its owner ends up in models that are shipped, and must not take the data along.
    """
    if id(owner) in _being_pickled:
        # An option leads back to its owner, as a closure over a model with callbacks in its hparams does.
        return {}, list(options)
    kept, lost = {}, left_out_when_finished(options) if finished else []
    _being_pickled.add(id(owner))
    try:
        for name, value in options.items():
            if name in lost:
                continue
            try:
                pickle.Pickler(_Discard()).dump(value)
                kept[name] = value
            except Exception:
                try:
                    kept[name] = _ByValue(cloudpickle.dumps(value))
                except Exception:
                    lost.append(name)
    finally:
        _being_pickled.discard(id(owner))
    return kept, lost


def migrated(options: dict[str, Any]) -> dict[str, Any]:
    """Pickled options, in which removed methods have given way to their successors."""

    def renamed(method: object) -> object:
        if isinstance(method, list | tuple):
            return type(method)(map(renamed, method))
        return REPLACED_METHODS.get(method, method) if isinstance(method, str) else method

    return options | {name: renamed(options[name]) for name in options.keys() & {"method", "compare"}}
