"""Undo what casting, moving, fusing, merging or pruning does to a model. No tensor is copied for this."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from awa_torch._model.sandbox import Sandboxed

# torch has no public way to put these back. Pruning and weight norm work through the hooks.
_PARTS, _HOOKS = ("_modules", "_parameters", "_buffers"), "_forward_pre_hooks"


def _plain_parameters(host: Sandboxed) -> list[nn.Parameter]:
    """An engine that shards a model moves its parameters about as it runs."""
    return [] if host.ranks.sharded else [p for p in host.state.model.parameters() if type(p) is nn.Parameter]


@contextmanager
def gradients_set_aside(host: Sandboxed) -> Iterator[None]:
    """From backward(), zero_grad() and half()."""
    gradients = [(parameter, parameter.grad) for parameter in _plain_parameters(host)]
    for parameter, _ in gradients:
        parameter.grad = None
    try:
        yield
    finally:
        for parameter, gradient in gradients:
            parameter.grad = gradient


def _outline(part: Any) -> object:
    """A forward pass may replace a buffer, or an offloaded weight, by another of its kind."""
    if isinstance(part, Tensor) and (part.is_meta or not isinstance(part, nn.Parameter)):
        return part.dtype, part.device
    return id(part)


class _Layer:
    def __init__(self, layer: nn.Module) -> None:
        self._layer, self._class = layer, type(layer)
        tables = {name: vars(layer).get(name) for name in (*_PARTS, _HOOKS)}
        self._tables = {
            name: (table, dict(table)) for name, table in tables.items() if isinstance(table, dict)
        }

    def _is_altered(self, name: str) -> bool:
        now, before = self._tables.get(name, ({}, {}))
        if name == "_buffers":  # a pass may add one, or fill one in, as a cache
            now = {key: now.get(key) for key, part in before.items() if part is not None}
            before = {key: before[key] for key in now}
        return now.keys() != before.keys() or any(_outline(now[key]) != _outline(before[key]) for key in now)

    @property
    def is_altered(self) -> bool:
        return any(map(self._is_altered, _PARTS))

    def restore(self) -> None:
        self._layer.__class__ = self._class
        for table, before in self._tables.values():
            table.clear()
            table.update(before)


class Structure:
    """The layers and tensors that a model consists of, and the memory that its parameters are in."""

    def __init__(self, host: Sandboxed) -> None:
        is_settled = not (host.ranks.sharded or host.state.uninitialised)
        self._layers = list(map(_Layer, host.state.model.modules())) if is_settled else []
        self._parameters = [(p, p.data, p.requires_grad) for p in _plain_parameters(host)]

    def restore(self) -> bool:
        """Returns whether it had been altered."""
        altered = [layer for layer in self._layers if layer.is_altered]
        for layer in altered:
            layer.restore()
        moved = False
        for parameter, data, trains in self._parameters:
            moved = moved or parameter.device != data.device or parameter.data_ptr() != data.data_ptr()
            parameter.data, parameter.requires_grad = data, trains
        return moved or bool(altered)
