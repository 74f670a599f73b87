"""Notice that tensors have changed, without bringing them to the CPU."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from awa_torch._model.state import ModelState

_WATCHED_PARAMETERS, _WATCHED_ELEMENTS = 64, 64

_listeners: WeakKeyDictionary[Any, Callable[[Any], None]] = WeakKeyDictionary()


def _call_listeners(*_: Any) -> None:
    if not torch.compiler.is_compiling():
        for owner, method in list(_listeners.items()):
            method(owner)


@cache
def _hook_optimizers() -> None:
    register_optimizer_step_pre_hook(_call_listeners)


def before_optimizer_steps(owner: Any, method: Callable[[Any], None]) -> None:
    """Call `method(owner)` for as long as the owner lives. A plain loop calls us only after its steps."""
    _hook_optimizers()
    _listeners[owner] = method


def fetched(values: Mapping[str, Tensor]) -> dict[str, Any]:
    """Small tensors of one shape as Python values, with one synchronisation for each device and dtype."""
    groups = defaultdict(list)
    for name, value in values.items():
        groups[value.device, value.dtype].append(name)
    found: dict[str, Any] = {}
    for names in groups.values():
        found.update(zip(names, torch.stack([values[name] for name in names]).tolist(), strict=True))
    return found


def _sample(tensor: Tensor) -> Tensor:
    """A view of a few elements from the middle."""
    tensor = tensor.detach()
    while tensor.ndim > 1 and not tensor.is_contiguous():
        tensor = tensor[len(tensor) // 2]
    start = max(tensor.numel() - _WATCHED_ELEMENTS, 0) // 2
    return tensor.reshape(-1)[start : start + _WATCHED_ELEMENTS]


class WeightFingerprint:
    """Keeps a sample of the weights from the latest step, for one small copy on each device."""

    def __init__(self, state: ModelState, entries: Mapping[str, Tensor]) -> None:
        variables = state.variables()
        names = [
            name
            for name, entry in entries.items()
            if isinstance(variables[name], nn.Parameter) and entry.is_floating_point() and entry.numel()
        ]
        # If there are too many, those that train go first, and each kind is spread over the model.
        trained = [name for name in names if variables[name].requires_grad]
        frozen = [name for name in names if not variables[name].requires_grad]
        watched = [
            name for kind in (trained, frozen) for name in kind[:: len(kind) // _WATCHED_PARAMETERS + 1]
        ]
        self._read = state.reader(watched)
        self._addresses: list[int] | None = None
        self._views: list[list[Tensor]] = []
        self._seen = self._look()

    def _look(self) -> list[Tensor]:
        tensors = self._read()
        addresses = [tensor.data_ptr() for tensor in tensors]
        if addresses != self._addresses:
            groups = defaultdict(list)
            for tensor in tensors:
                groups[tensor.device, tensor.dtype].append(_sample(tensor))
            self._views, self._addresses = list(groups.values()), addresses
        return [torch.cat(views) for views in self._views]

    def note(self) -> None:
        self._seen = self._look()

    def sees_a_change(self) -> bool:
        """More than the rounding that is left by swapping weights for validation and back."""
        self._addresses = None
        try:
            present = self._look()
        except (AttributeError, KeyError):
            return True  # a parameter is gone
        if not present or not self._seen:
            return False
        now, then = (torch.cat([part.cpu().double() for part in parts]) for parts in (present, self._seen))
        if now.shape != then.shape:
            return True
        sizes = [len(view) for views in self._views for view in views]
        return not all(
            torch.allclose(
                new, old, rtol=0, atol=1e-6 * float(old.nan_to_num(0, 0, 0).abs().max()), equal_nan=True
            )
            for new, old in zip(now.split(sizes), then.split(sizes), strict=True)
        )
