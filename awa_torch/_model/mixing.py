"""Weighted sums of named tensors. Snapshots, `average` and awa-average are all mixed here."""

import copy
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from awa_torch._checks import Numbers, as_simplex

Shapes = dict[str, tuple[int, ...] | None]


def is_averaged(name: str, value: object) -> bool:
    """Dense floating tensors are averaged. Counters, masks and extra state are copied from one snapshot."""
    return (
        isinstance(value, Tensor)
        and (value.is_floating_point() or value.is_complex())
        and value.layout == torch.strided
        and not str(name).endswith("_extra_state")
    )


def summing_dtype(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype.itemsize >= 4 else torch.float32


def is_sound(tensor: Tensor, is_parameter: bool) -> bool:
    """No NaN, and in a parameter no infinity. Buffers hold infinities on purpose, as masks."""
    if not tensor.is_floating_point() or tensor.dtype.itemsize < 2 or tensor.sum().isfinite():
        return True
    return bool(tensor.isfinite().all() if is_parameter else not tensor.isnan().any())


class _WeightedSum:
    def __init__(self, name: str) -> None:
        self._name = name
        self._value: Any = None
        self._dtypes: list[torch.dtype] = []
        self._heaviest = -float("inf")
        # The weight of the terms so far, while they are all equal and `_value` is not yet scaled.
        self._unscaled: float | None = 0.0

    def add(self, value: Any, weight: float) -> None:
        if not is_averaged(self._name, value):
            if weight >= self._heaviest:
                self._heaviest = weight
                self._value = value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value)
            return
        value = value.detach()
        self._dtypes.append(value.dtype)
        if len(self._dtypes) == 1:
            self._value = value.to(summing_dtype(value.dtype), copy=True)
            self._unscaled = weight
            return
        value = value.to(self._value)
        if self._unscaled is not None:
            if torch.equal(self._value, value):
                self._unscaled += weight
                return
            self._value.mul_(self._unscaled)
            self._unscaled = None
        self._value.add_(value, alpha=weight)

    def result(self, dtype_of: int) -> Any:
        return self._value.to(self._dtypes[dtype_of]) if self._dtypes else self._value


def mix(terms: Iterable[tuple[Iterable[tuple[str, Any]], float]], dtype_of: int = 0) -> dict[str, Any]:
    """Sum weight * value for each name, over terms of (named values, weight) whose weights add up to 1.

    One term is held at a time. A tensor that never varies comes back bit for bit. What is not averaged comes
    from the heaviest term, the latest among equals. The sums get the dtypes of term number `dtype_of`.
    """
    sums: dict[str, _WeightedSum] = {}
    for values, weight in terms:
        for name, value in values:
            sums.setdefault(name, _WeightedSum(name)).add(value, weight)
        values = value = ()  # or this term would stay in memory while the next one loads
    return {name: sums.pop(name).result(dtype_of) for name in list(sums)}


def in_groups(sizes: Mapping[str, int], most: float) -> Iterator[list[str]]:
    """Runs of names of at most `most` elements, or of one name, so that a model is mixed a part at a time."""
    group: list[str] = []
    elements = 0
    for name, size in sizes.items():
        if group and elements + size > most:
            yield group
            group, elements = [], 0
        group.append(name)
        elements += size
    if group:
        yield group


def shapes_of(state: Mapping[str, Any]) -> Shapes:
    return {name: tuple(value.shape) if is_averaged(name, value) else None for name, value in state.items()}


def mismatch(expected: Mapping[str, Any], found: Mapping[str, Any]) -> str | None:
    """Describe the first difference between two maps from names to shapes."""
    for name, shape in expected.items():
        if name not in found:
            return f"{name!r} is missing"
        if found[name] != shape:
            return f"{name!r} has shape {found[name]}, not {shape}"
    return next((f"{name!r} is unexpected" for name in found if name not in expected), None)


def average(state_dicts: Iterable[Mapping[str, Any]], weights: Numbers) -> dict[str, Any]:
    """sum_i weights[i] * state_dicts[i], reading the iterable once and holding one state dict at a time.

    Sums are kept in at least float32. State dicts of weight 0 do not enter, NaN or not. Integer and
    boolean tensors and extra state are copied from the heaviest state dict. Nothing is aliased.

    >>> import torch
    >>> average([{"w": torch.tensor(1.0)}, {"w": torch.tensor(3.0)}], [0.75, 0.25])["w"]
    tensor(1.5000)
    """
    checked = as_simplex(weights, "weights")
    if checked.ndim != 1:
        raise ValueError(f"weights must be one vector, not of shape {tuple(checked.shape)}.")
    shares = checked.tolist()
    averaged: OrderedDict[str, Any] = OrderedDict()

    def terms() -> Iterator[tuple[Iterable[tuple[str, Any]], float]]:
        count = 0
        for state in state_dicts:
            if count == len(shares):
                raise ValueError(f"There are more state dicts than the {count} weights; pass one for each.")
            if count == 0:
                expected = shapes_of(state)
                averaged.update(dict.fromkeys(state))
                # load_state_dict reads each module's format version from this attribute.
                vars(averaged).update(copy.deepcopy(vars(state)) if isinstance(state, OrderedDict) else {})
            if problem := mismatch(expected, shapes_of(state)):
                raise ValueError(f"state_dicts[{count}] does not match state_dicts[0]: {problem}.")
            if shares[count] > 0:
                yield state.items(), shares[count]
            count += 1
            del state
        if count != len(shares):
            raise ValueError(f"There are {count} state dicts for {len(shares)} weights; pass one for each.")

    averaged.update(mix(terms()))
    return averaged
