"""Pruning and weight norm hold a weight in two parts, which a model may have folded into one since."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]


def _length(direction: Tensor, shape: Shape) -> Tensor:
    return direction.float().square().sum_to_size(shape).sqrt().to(direction.dtype)


class _Form(NamedTuple):
    """The first part has the weight's shape, and can be the weight itself if the second is `factor(weight)`."""

    parts: tuple[str, str]
    fold: Callable[[Tensor, Tensor], Tensor]
    factor: Callable[[Tensor, Shape], Tensor]


def _normalised(direction: Tensor, length: Tensor) -> Tensor:
    return direction * (length / _length(direction, length.shape))


_FORMS = (
    _Form(("{}_orig", "{}_mask"), torch.mul, lambda weight, _: (weight != 0).to(weight.dtype)),
    _Form(("{}_v", "{}_g"), _normalised, _length),
    _Form(("parametrizations.{}.original1", "parametrizations.{}.original0"), _normalised, _length),
)


def _pairs(whole: Collection[str], split: Collection[str]) -> Iterator[tuple[str, str, str, _Form]]:
    """Each name in `whole` that `split` has in two parts."""
    for name in whole:
        if name not in split:
            owner, dot, key = name.rpartition(".")
            for form in _FORMS:
                first, second = (owner + dot + part.format(key) for part in form.parts)
                if first in split and second in split:
                    yield name, first, second, form


def refolded(entries: Mapping[str, Tensor], wanted: Mapping[str, Shape]) -> dict[str, Tensor]:
    """The entries, with each weight in as many parts as `wanted` has it."""
    result = dict(entries)
    for name, first, second, form in _pairs(wanted, entries):
        result[name] = form.fold(result.pop(first), result.pop(second))
    for name, first, second, form in _pairs(entries, wanted):
        result[first], result[second] = result.pop(name), form.factor(entries[name], wanted[second])
    return result


def refolded_shapes(shapes: Mapping[str, Shape], wanted: Mapping[str, Shape]) -> dict[str, Shape]:
    result = dict(shapes)
    for name, first, second, _ in _pairs(wanted, shapes):
        result[name] = result.pop(first)
        del result[second]
    for name, first, second, _ in _pairs(shapes, wanted):
        result[first], result[second] = result.pop(name), wanted[second]
    return result
