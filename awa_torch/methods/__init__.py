"""Methods: small objects that turn a run's snapshots and a scorer into weights."""

from collections.abc import Callable
from functools import partial

from awa_torch._checks import check_option
from awa_torch.methods._base import Choice, Method, Scorer
from awa_torch.methods._fixed import EMA, Final, Tail, Uniform
from awa_torch.methods._paper import Bern, OnlineToBatch, Peel
from awa_torch.methods._race import Race
from awa_torch.methods._ranked import Best, GreedySoup, TopK
from awa_torch.methods._search import Search
from awa_torch.methods._tournament import Tournament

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
    "Tournament",
    "Uniform",
]

_BUILT_IN: list[Callable[[], Method]] = [
    OnlineToBatch, Bern, Peel, Search, Race, Tournament, partial(Tournament, duel="t"),
    Final, Uniform, EMA, Tail, Best, TopK, GreedySoup,
]  # fmt: skip
_BY_NAME = {make().name: make for make in _BUILT_IN}


def _resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    check_option(method, "method", list(_BY_NAME))
    return _BY_NAME[method]()
