"""Batches as nested containers of tensors."""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

_SCALARS = (str, bytes, int, float, bool, type(None))


def _is_column(value: object) -> bool:
    """A list of plain values, one for each example, as collating strings gives."""
    return isinstance(value, list | tuple) and bool(value) and all(type(v) in _SCALARS for v in value)


def _fields(batch: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return None


def map_leaves(batch: Any, change: Callable[[Any], Any]) -> Any:
    """Rebuild the containers, applying `change` to tensors, columns and anything unknown."""
    if isinstance(batch, Tensor) or _is_column(batch):
        return change(batch)
    if isinstance(batch, list | tuple):
        items = [map_leaves(item, change) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if isinstance(batch, MutableMapping):
        mapping = copy.copy(batch)
        for key, value in batch.items():
            mapping[key] = map_leaves(value, change)
        return mapping
    if (fields := _fields(batch)) is not None:
        record = copy.copy(batch)
        for name, value in fields.items():
            object.__setattr__(record, name, map_leaves(value, change))
        return record
    return change(batch)


def leaves(batch: Any) -> Iterator[Any]:
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    map_leaves(batch, note)
    return iter(found)


def cloned(batch: Any) -> Any:
    """A copy that survives code which edits its batch in place."""
    return map_leaves(
        batch, lambda leaf: leaf.detach().clone() if isinstance(leaf, Tensor) else copy.copy(leaf)
    )


def moved(batch: Any, device: torch.device) -> Any:
    return map_leaves(batch, lambda leaf: leaf.to(device) if hasattr(leaf, "to") else leaf)


def is_plain(batch: Any) -> bool:
    """Whether `torch.load(weights_only=True)` can rebuild it, once it is on the CPU."""
    if isinstance(batch, Tensor):
        # Some devices have a class of tensor of their own.
        return type(batch) is Tensor or type(batch.cpu()) is Tensor
    if type(batch) in (list, tuple):
        return all(map(is_plain, batch))
    if type(batch) is dict:
        return all(map(is_plain, batch.items()))
    return type(batch) in _SCALARS


def size_in_bytes(batch: Any) -> int:
    """Objects that we cannot see into count as a megabyte."""
    return sum(
        leaf.numel() * leaf.element_size() if isinstance(leaf, Tensor) else 64 if is_plain(leaf) else 1 << 20
        for leaf in leaves(batch)
    )


def count_rows(batch: Any) -> int | None:
    """The length that all parts share, if the batch can be cut by example."""
    parts = [leaf for leaf in leaves(batch) if type(leaf) not in _SCALARS]
    if not all(
        (isinstance(part, Tensor) and part.ndim and not part.is_sparse) or _is_column(part) for part in parts
    ):
        return None
    lengths = {len(part) for part in parts}
    return lengths.pop() if len(lengths) == 1 else None


def examples_in(batch: Any, otherwise: int = 1) -> int:
    """The best guess for any batch."""
    tensors = (leaf for leaf in leaves(batch) if isinstance(leaf, Tensor) and leaf.ndim)
    rows = count_rows(batch) or getattr(batch, "num_graphs", None)
    return rows or next(map(len, tensors), 0) or otherwise


def take_rows(batch: Any, rows: Tensor) -> Any:
    def take(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf[rows.to(leaf.device)]
        return type(leaf)(leaf[row] for row in rows.tolist()) if _is_column(leaf) else leaf

    return map_leaves(batch, take)


def fingerprint(batch: Any) -> str:
    digest = hashlib.sha256()
    for leaf in leaves(batch):
        if isinstance(leaf, Tensor) and not leaf.is_sparse:
            digest.update(leaf.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
        elif is_plain(leaf):
            digest.update(repr(leaf).encode())
    return digest.hexdigest()
