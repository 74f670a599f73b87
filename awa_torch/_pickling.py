"""Other libraries pickle a callback or an Averager into model files, at any moment and with any options."""

import pickle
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


def portable(options: dict[str, Any], owner: object) -> tuple[dict[str, Any], list[str]]:
    """The options in a form that pickles, and the names of those that have none."""
    if id(owner) in _being_pickled:
        # An option leads back to its owner, as a closure over a model with callbacks in its hparams does.
        return {}, list(options)
    kept, lost = {}, []
    _being_pickled.add(id(owner))
    try:
        for name, value in options.items():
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
