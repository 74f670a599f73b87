"""Recognise a tensor again without keeping it."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from awa_torch._model.encoding import plain

_ROW = 1 << 14
# Temporaries of this many rows stay in a processor's cache, or keep an accelerator busy.
_ROWS_ON_CPU, _ROWS_ON_DEVICE = 4, 256
# Less than this is soon brought to the CPU. More is read where it is, in room that a step of such a model has freed.
_MOST_FETCHED_BYTES = 100_000_000

Summary = TypeVar("Summary")


@cache
def _multipliers() -> Tensor:
    mixed = torch.arange(1, _ROW + 1, dtype=torch.int32, device="cpu") * 0x2C1B3C6D
    return ((mixed ^ (mixed >> 15)) * 0x297A2D39) | 1


def pieces(tensor: Tensor) -> tuple[Tensor, ...]:
    """Its elements in parts that are small enough to widen or compare where they are."""
    return torch.split(tensor.reshape(-1), _ROW * _rows_at_once(tensor.device))


def _rows_at_once(device: torch.device) -> int:
    return _ROWS_ON_CPU if device.type == "cpu" else _ROWS_ON_DEVICE


def summarised(tensors: Mapping[Any, Tensor], summary: Callable[[Tensor], Summary]) -> dict[Any, Summary]:
    """The `summary` of each, however full their device is."""
    in_place = sum(tensor.nbytes for tensor in tensors.values()) > _MOST_FETCHED_BYTES

    def of(tensor: Tensor) -> Summary:
        if in_place:
            with suppress(torch.OutOfMemoryError):
                return summary(tensor)
        return summary(tensor.cpu())

    return {name: of(tensor) for name, tensor in tensors.items()}


def fingerprint(tensor: Tensor) -> tuple[int, ...]:
    """Sums of its bits times scrambled odd numbers, which come out the same on every device."""
    if not tensor.numel():
        return ()
    multipliers = _multipliers().to(tensor.device)
    flat = tensor.contiguous().as_strided((tensor.numel(),), (1,))
    bits = flat.view(torch.int16 if tensor.dtype.itemsize > 1 else torch.uint8)
    rest = len(bits) % _ROW
    rows = bits[: len(bits) - rest].view(len(bits) // _ROW, _ROW)
    blocks = rows.split(_rows_at_once(tensor.device)) if len(rows) else ()
    sums = [(block * multipliers).sum(1, dtype=torch.int32) for block in blocks]
    sums.append((bits[len(bits) - rest :] * multipliers[:rest]).sum(0, keepdim=True, dtype=torch.int32))
    return tuple(torch.cat(sums).tolist())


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
    parts = {name: list(_parts(tensor)) for name, tensor in tensors.items() if not tensor.is_meta}
    found = summarised({(n, place): part for n in parts for place, part in enumerate(parts[n])}, fingerprint)

    def digest(name: str) -> str:
        numbers = [[part.numel(), *found[name, place]] for place, part in enumerate(parts[name])]
        return hashlib.sha256(str(numbers).encode()).hexdigest()[:16]

    return {name: digest(name) if name in parts else None for name in tensors}
