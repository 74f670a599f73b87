"""Recognise a tensor again without keeping it, or bringing it to the CPU."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.encoding import plain

_ROW = 1 << 14
# Temporaries of this many rows stay in a processor's cache, or keep an accelerator busy.
_ROWS_ON_CPU, _ROWS_ON_DEVICE = 4, 256


def _multipliers(device: torch.device) -> Tensor:
    mixed = torch.arange(1, _ROW + 1, dtype=torch.int32, device=device) * 0x2C1B3C6D
    return ((mixed ^ (mixed >> 15)) * 0x297A2D39) | 1


def pieces(tensor: Tensor) -> tuple[Tensor, ...]:
    """Its elements in parts that are small enough to widen or compare where they are."""
    return torch.split(tensor.reshape(-1), _ROW * _rows_at_once(tensor.device))


def _rows_at_once(device: torch.device) -> int:
    return _ROWS_ON_CPU if device.type == "cpu" else _ROWS_ON_DEVICE


class Fingerprints:
    """Sums of a tensor's bits times scrambled odd numbers, which come out the same on every device."""

    def __init__(self) -> None:
        self._multipliers: dict[torch.device, Tensor] = {}

    def of(self, tensor: Tensor) -> Tensor:
        with suppress(torch.OutOfMemoryError):
            return self._of(tensor)
        return self._of(tensor.cpu()).to(tensor.device)

    def _of(self, tensor: Tensor) -> Tensor:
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
        blocks = rows.split(_rows_at_once(device)) if len(rows) else ()
        sums = [(block * multipliers).sum(1, dtype=torch.int32) for block in blocks]
        sums.append((bits[len(bits) - rest :] * multipliers[:rest]).sum(0, keepdim=True, dtype=torch.int32))
        return torch.cat(sums)


def _parts(tensor: Any) -> Iterator[Tensor]:
    """A quantised tensor may consist of several plain ones."""
    tensor = plain(tensor)
    if hasattr(tensor, "__tensor_flatten__"):
        for attribute in tensor.__tensor_flatten__()[0]:
            yield from _parts(getattr(tensor, attribute))
    else:
        yield tensor.data


def digests(tensors: Mapping[str, Tensor]) -> dict[str, str | None]:
    """Fingerprints as short texts, for a file. None where the values are not there to be read."""
    fingerprints = Fingerprints()

    def digest(tensor: Tensor) -> str:
        parts = [[part.numel(), *fingerprints.of(part).tolist()] for part in _parts(tensor)]
        return hashlib.sha256(str(parts).encode()).hexdigest()[:16]

    return {name: None if tensor.is_meta else digest(tensor) for name, tensor in tensors.items()}
