"""Find tensors that a module computes once and keeps, so that a load can drop them.

A cache is what a forward pass leaves alone while it is there, and makes again, just the same, when it is gone.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.batches import leaves
from awa_torch._model.derived import Drop, drop_at_loads
from awa_torch._model.kinds.description import is_metric
from awa_torch._model.kinds.kind import Kind, Trained
from awa_torch._model.mixing import is_averaged
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState

_TORCHS_OWN = set(vars(nn.Module()))
_MOST_KINDS = 8  # each costs a forward pass or two

_Place = tuple[nn.Module, str]


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor | tuple) or type(value) is dict:
        return [leaf for leaf in leaves(value) if is_averaged("", leaf)]
    return []


def _held(module: nn.Module) -> Iterator[tuple[_Place, list[Tensor]]]:
    for name, value in (*vars(module).items(), *module.named_buffers(recurse=False)):
        if name not in _TORCHS_OWN and (tensors := _tensors(value)):
            yield (module, name), tensors


def _may_cache(module: nn.Module) -> bool:
    return not (is_metric(module) or isinstance(module, torch.jit.ScriptModule))


def _held_during(forward: Callable[[], Any], model: nn.Module) -> dict[_Place, list[Tensor]]:
    """Hooks look as well, because a host may put attributes back before `forward` returns."""
    found: dict[_Place, list[Tensor]] = {}
    with ExitStack() as hooks, suppress(Exception):
        modules = list(filter(_may_cache, model.modules()))
        for module in modules:
            hooks.enter_context(module.register_forward_hook(lambda owner, *_: found.update(_held(owner))))
        forward()
        return {place: tensors for module in modules for place, tensors in _held(module)} | found
    return {}


def _equal(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(
        (a.shape, a.device) == (b.shape, b.device) and torch.allclose(a, b.to(a.dtype), rtol=1e-3)
        for a, b in zip(first, second, strict=True)
    )


def _empty(module: nn.Module, name: str) -> None:
    setattr(module, name, {} if isinstance(vars(module).get(name), dict) else None)


def _remove(module: nn.Module, name: str) -> None:
    vars(module).pop(name, None)


def _find_caches(state: ModelState, forward: Callable[[], Any], ranks: Ranks) -> None:
    if ranks.sharded:
        return  # a pass that fails midway would leave the shards gathered
    held = _held_during(forward, state.model)
    recorded = set(map(id, state.variables().values()))
    first = {
        place: tensors
        for place, tensors in held.items()
        if hasattr(*place) and recorded.isdisjoint(map(id, tensors))
    }
    if not any(ranks.gather(bool(first))):
        return
    second = _held_during(forward, state.model)
    kinds = defaultdict(list)
    for (module, name), tensors in first.items():
        if list(map(id, tensors)) == list(map(id, second.get((module, name), []))):
            kinds[type(module).__qualname__, name].append((module, name))

    def comes_back(places: list[_Place], drop: Drop) -> bool:
        with ExitStack() as undo:
            for module, name in places:
                undo.callback(setattr, module, name, getattr(module, name))
                drop(module, name)
            again = _held_during(forward, state.model)
        verdicts = [_equal(first[place], again[place]) for place in places if place in again]
        alike = [verdict for part in ranks.gather(verdicts) for verdict in part]
        if alike and all(alike):
            drop_at_loads([place for place in places if place in again], drop)
        return bool(alike)

    for kind in ranks.gather(list(kinds)[:_MOST_KINDS])[0]:
        if not comes_back(kinds[kind], _empty):
            comes_back(kinds[kind], _remove)


class Caches(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self._state, self._ranks = trained.state, trained.ranks

    def probe(self, forward: Callable[[], Any]) -> None:
        if self._state is not None:
            _find_caches(self._state, forward, self._ranks)
