"""Methods: small objects that turn a run's snapshots and a scorer into weights."""

from collections.abc import Callable

from awa_torch._checks import check_option
from awa_torch._pickling import REPLACED_METHODS
from awa_torch.methods._base import Choice, Method, Scorer
from awa_torch.methods._fixed import EMA, Final, Tail, Uniform
from awa_torch.methods._paper import Bern, OnlineToBatch, Peel
from awa_torch.methods._race import Race
from awa_torch.methods._ranked import Best, GreedySoup, TopK
from awa_torch.methods._search import Search

__all__ = [
    "EMA",
    "Bern",
    "Best",
    "Choice",
    "Final",
    "GreedySoup",
    "Method",
    "OnlineToBatch",
    "Peel",
    "Race",
    "Scorer",
    "Search",
    "Tail",
    "TopK",
    "Uniform",
]
for _name in __all__:  # so that pickles name no private module
    globals()[_name].__module__ = __name__

_BUILT_IN: list[Callable[[], Method]] = [
    Search, Race, OnlineToBatch, Bern, Peel, Final, Uniform, EMA, Tail, Best, TopK, GreedySoup,
]  # fmt: skip
_BY_NAME = {make().name: make for make in _BUILT_IN}


def _resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in REPLACED_METHODS:
        successor = REPLACED_METHODS[method]
        raise ValueError(
            f"The method {method!r} was removed. Use {successor!r}, which has the same guarantee."
        )
    check_option(method, "method", list(_BY_NAME))
    return _BY_NAME[method]()
