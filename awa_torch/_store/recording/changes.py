"""Notice that tensors have changed, without bringing them to the host."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.state import ModelState

_ROW = 1 << 14
# Temporaries of this many rows stay in a processor's cache, or keep an accelerator busy.
_ROWS_ON_CPU, _ROWS_ON_DEVICE = 4, 256

_WATCHED_PARAMETERS, _WATCHED_ELEMENTS = 64, 64


def fetched(values: Mapping[str, Tensor]) -> dict[str, Any]:
    """Small tensors of one shape as Python values, with one synchronisation for each device and dtype."""
    groups = defaultdict(list)
    for name, value in values.items():
        groups[value.device, value.dtype].append(name)
    found: dict[str, Any] = {}
    for names in groups.values():
        found.update(zip(names, torch.stack([values[name] for name in names]).tolist(), strict=True))
    return found


def _multipliers(device: torch.device) -> Tensor:
    mixed = torch.arange(1, _ROW + 1, dtype=torch.int32, device=device) * 0x2C1B3C6D
    return ((mixed ^ (mixed >> 15)) * 0x297A2D39) | 1


class Fingerprints:
    """Sums of a tensor's bits times scrambled odd numbers, which come out the same on every device."""

    def __init__(self) -> None:
        self._multipliers: dict[torch.device, Tensor] = {}

    def of(self, tensor: Tensor) -> Tensor:
        device = tensor.device
        if not tensor.numel():
            return torch.zeros(0, dtype=torch.int32, device=device)
        if device not in self._multipliers:
            self._multipliers[device] = _multipliers(device)
        multipliers = self._multipliers[device]
        flat = tensor.contiguous().as_strided((tensor.numel(),), (1,))
        bits = flat.view(torch.int16 if tensor.dtype.itemsize > 1 else torch.uint8)
        rest = len(bits) % _ROW
        rows = bits[: len(bits) - rest].view(len(bits) // _ROW, _ROW)
        blocks = rows.split(_ROWS_ON_CPU if device.type == "cpu" else _ROWS_ON_DEVICE) if len(rows) else ()
        sums = [(block * multipliers).sum(1, dtype=torch.int32) for block in blocks]
        sums.append((bits[len(bits) - rest :] * multipliers[:rest]).sum(0, keepdim=True, dtype=torch.int32))
        return torch.cat(sums)


def _sample(tensor: Tensor) -> Tensor:
    """A view of a few elements from the middle."""
    tensor = tensor.detach()
    while tensor.ndim > 1 and not tensor.is_contiguous():
        tensor = tensor[len(tensor) // 2]
    start = max(tensor.numel() - _WATCHED_ELEMENTS, 0) // 2
    return tensor.reshape(-1)[start : start + _WATCHED_ELEMENTS]


class Witness:
    """Keeps a sample of the weights from the latest step, for one small copy on each device."""

    def __init__(
        self, state: ModelState, variables: Mapping[str, Any], entries: Mapping[str, Tensor]
    ) -> None:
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
        self._seen: list[Tensor] = []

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
