"""Whether two loaders draw some of the same examples, going by where those are stored. None is fetched.

Each row that a loader draws gets a number, its key, which is equal for rows that are the same.
"""

import pickle
from collections import UserDict, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset

from awa_torch._evaluation.data.loaders import Access, access_to, known_indices, parts_of, sampler_of

Numbers = NDArray[np.int64]

# How much of a Hugging Face data set is compared by content.
_MOST_ROWS, _MOST_BYTES = 50_000, 32 << 20
_MOST_FIELDS = 32
_PLAIN = (int, float, str, bytes, np.generic, type(None))


def share_examples(first: object, second: object) -> bool:
    if any(one is other is not None for one in parts_of(first) for other in parts_of(second)):
        return True
    ours, theirs = _drawn(first), _drawn(second)
    if not ours or not theirs:
        return False
    # A Trainer drops the columns that its model does not take.
    names = [set(dataset.column_names) for dataset, _ in ours + theirs if _is_hugging_face(dataset)]
    shared = sorted(set.intersection(*names)) if names else []
    keys, other_keys = _keys(ours, shared), _keys(theirs, shared)
    return any(_match(kind, keys[kind], other_keys[kind]) for kind in keys.keys() & other_keys.keys())


def _match(kind: str, keys: Numbers, other_keys: Numbers) -> bool:
    """Independent draws repeat between two sets about as often as they do within the larger one."""
    fewer, more = sorted((keys, other_keys), key=len)
    values, counts = np.unique(more, return_counts=True)
    matches = int((values.take(values.searchsorted(fewer), mode="clip") == fewer).sum())
    chance = 1 - (counts == 1).sum() / len(more)
    if kind in ("row", "place"):
        return bool(matches and (kind == "row" or chance < 0.5))
    is_copy = kind == "content" and len(fewer) > 1 and np.array_equal(fewer, more)
    return bool(is_copy or matches >= len(fewer) * (2 * chance + 0.1) + 4)


def _is_hugging_face(dataset: object) -> bool:
    return any(kind.__module__ == "datasets.arrow_dataset" for kind in type(dataset).__mro__)


def _drawn(loader: object) -> list[tuple[Any, Numbers]]:
    drawn: list[tuple[Any, Numbers]] = []
    for part in parts_of(loader):
        with suppress(Exception):  # its keys may be no row numbers
            if isinstance(part, list | tuple) or _is_hugging_face(part):
                drawn += _sources(part, np.arange(len(part)))
            elif access_to(part) >= Access.INDEX:
                is_reordered = type(sampler := sampler_of(part)).__name__.endswith("LengthGroupedSampler")
                indices = range(len(sampler.lengths)) if is_reordered else known_indices(part)
                drawn += _sources(part.dataset, np.asarray(indices, dtype=np.int64))
    return [(dataset, _distinct(rows)) for dataset, rows in drawn if len(rows)]


def _distinct(rows: Numbers) -> Numbers:
    """Each once, in their order."""
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _sources(dataset: Any, rows: Numbers) -> Iterator[tuple[Any, Numbers]]:
    """The data sets that hold these rows, under any that select, join or wrap them, each with its own rows."""
    if isinstance(dataset, Subset):
        yield from _sources(dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[rows])
    elif isinstance(dataset, ConcatDataset):
        for part, stop in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
            start = stop - len(part)  # type: ignore[arg-type]
            yield from _sources(part, rows[(rows >= start) & (rows < stop)] - start)
    else:
        yield dataset, rows
        held = getattr(dataset, "__dict__", {}).values()
        inner = [v for v in held if (isinstance(v, Dataset) and hasattr(v, "__len__")) or _is_hugging_face(v)]
        # With as many rows as the one that it wraps and none of its own, it only transforms them.
        if len(inner) == 1 and len(inner[0]) == len(dataset) and not _columns(dataset):
            yield from _sources(inner[0], rows)


def _keys(sources: Sequence[tuple[Any, Numbers]], names: list[str]) -> dict[str, Numbers]:
    """By their kind. Equal keys of a "row" or a "place" in memory prove more than of "text" or "content"."""
    found = defaultdict(list)
    for dataset, rows in sources:
        found["row"].append(_joined([np.full(len(rows), id(dataset)), rows]))
        with suppress(Exception):  # what cannot be looked into is not seen, and training goes on
            is_arrow = _is_hugging_face(dataset)
            for kind, parts in _arrow_keys(dataset, rows, names) if is_arrow else _memory_keys(dataset, rows):
                found[kind].append(_joined(parts))
    return {kind: np.concatenate(keys) for kind, keys in found.items()}


def _joined(parts: Sequence[Numbers]) -> Numbers:
    """A hash of several numbers for each row."""
    keys = np.zeros(len(parts[0]), dtype=np.int64)
    for part in parts:
        keys = (keys ^ part) * 0x5851F42D4C957F2D
        keys ^= (keys >> 32) & 0xFFFFFFFF
    return keys


def _columns(dataset: Any) -> list[Any]:
    """The tensors, arrays and lists in a data set that have one entry for each of its rows."""
    if isinstance(dataset, Tensor | np.ndarray | list | tuple):
        return [dataset]
    held = [*getattr(dataset, "__dict__", {}).values()]
    for value in held.copy():
        # TensorDataset has its tensors in a tuple, and a tokenizer's output is a mapping of lists.
        if isinstance(value, tuple | dict | UserDict) and len(value) <= _MOST_FIELDS:
            held += value if isinstance(value, tuple) else value.values()
    arrays = [v for v in held if isinstance(v, list) or (isinstance(v, Tensor | np.ndarray) and v.ndim)]
    return [array for array in arrays if len(array) == len(dataset)]


def _memory_keys(dataset: Any, rows: Numbers) -> Iterator[tuple[str, list[Numbers]]]:
    """For rows in tensors, arrays or lists. Labels go by their values, since they are often converted."""
    columns = _columns(dataset)
    has_table = any(getattr(column, "ndim", 1) > 1 for column in columns)
    parts, kinds = [], set()
    for column in columns:
        if isinstance(column, list | tuple) or column.dtype == object:
            items = [column[row] for row in rows.tolist()]
            parts.append(np.array([hash(_place(item)) for item in items]))
            # Readers of tables make one object of equal strings.
            kinds.add(
                "text" if isinstance(items[0], str) else "" if isinstance(items[0], _PLAIN) else "place"
            )
        elif has_table and column.ndim == 1:
            parts.append(_values(column, rows))
        else:
            device, address, stride = _start(column)
            parts.append(hash((device, *column.shape[1:])) ^ (address + rows * stride))
            kinds.add("place" if address and stride else "")
    if any(kinds):
        yield "place" if "place" in kinds else "text", parts


def _values(column: Any, rows: Numbers) -> Numbers:
    values = column.detach().cpu().to(torch.float64).numpy() if isinstance(column, Tensor) else column
    if values.dtype.kind not in "biuf":
        return np.array([hash(value) for value in values[rows].tolist()])
    bits: Numbers = values[rows].astype(np.float32).view(np.int32).astype(np.int64)
    return bits


def _start(array: Any) -> tuple[str, int, int]:
    """The device, the address of the first row, and the bytes from one row to the next."""
    if isinstance(array, Tensor):
        return str(array.device), array.data_ptr(), array.stride(0) * array.itemsize if array.ndim else 0
    return "cpu", array.ctypes.data, array.strides[0] if array.ndim else 0


def _place(item: Any, is_field: bool = False) -> Any:
    """Where an item of a list lies. One that was put together again from the same fields lies where they do."""
    if isinstance(item, Tensor | np.ndarray) and getattr(item, "layout", torch.strided) == torch.strided:
        return _start(item), tuple(item.shape)
    if isinstance(item, tuple | dict) and not is_field:
        fields = list(item.values() if isinstance(item, dict) else item)
        if not all(isinstance(field, _PLAIN) for field in fields):
            return tuple(_place(field, is_field=True) for field in fields)
    return item if isinstance(item, _PLAIN) and (is_field or not isinstance(item, str)) else id(item)


def _arrow_keys(dataset: Any, rows: Numbers, names: list[str]) -> Iterator[tuple[str, list[Numbers]]]:
    """Selecting rows or columns keeps Arrow's buffers. `map` writes new ones, and then only content tells."""
    table = dataset.data.table.select(names)
    # No public name gives the rows of its table that a data set selects.
    if dataset._indices is not None:
        rows = dataset._indices.column(0).to_numpy().astype(np.int64)[rows]
    rows = _distinct(rows)

    def places(chunk: Any) -> Numbers:
        buffers = tuple(buffer.address for buffer in chunk.buffers() if buffer is not None)
        return hash(buffers) ^ np.arange(chunk.offset, chunk.offset + len(chunk))

    yield "place", [np.concatenate([*map(places, column.chunks)])[rows] for column in table.columns]
    # Whole numbers alone may be labels, or row numbers that a transform looks up.
    if not all(str(kind).startswith(("int", "uint", "bool")) for kind in table.schema.types):
        count = min(_MOST_ROWS, _MOST_BYTES * len(table) // max(table.nbytes, 1) + 1)
        sample = dataset.data.fast_gather(rows[:count]).select(names)
        yield "content", [_contents(column.combine_chunks()) for column in sample.columns]


def _contents(column: Any) -> Numbers:
    def as_bytes(value: Any) -> bytes:
        is_numbers = isinstance(value, np.ndarray) and value.dtype != object
        return value.tobytes() if is_numbers else pickle.dumps(value)

    values = getattr(column, "storage", column).to_numpy(zero_copy_only=False)
    return np.array([hash(as_bytes(value)) for value in values.tolist()])
