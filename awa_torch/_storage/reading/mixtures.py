"""Weighted sums of a run's files."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from awa_torch._model.mixing import is_averaged, mix, summing_dtype
from awa_torch._storage.format.tensors import TensorFile


def mix_files(
    terms: Sequence[tuple[TensorFile, float]],
    base: TensorFile | None,
    names: Collection[str],
    copied_from: TensorFile | None = None,
    read: Callable[[Any, list[str]], Iterable[tuple[str, Tensor]]] = lambda file, names: file.read(names),
) -> Iterator[tuple[str, Tensor]]:
    """The weighted sum of files, entry by entry. Entries that a file leaves out come from `base`.

    Weights add up to 1, and may be negative. What is not averaged comes from `copied_from`.
    """

    def values(file: TensorFile, group: list[str]) -> Iterator[tuple[str, Tensor]]:
        for name, value in read(file, [name for name in group if name in file.shapes]):
            yield name, value / file.size if name in file.sums else value
        if base is not None:
            yield from read(base, [name for name in group if name not in file.shapes])

    source = copied_from or terms[0][0]
    latest = {name for file, _ in terms for name in file.latest}
    combine = _extrapolate if any(weight < 0 for _, weight in terms) else mix
    catalogue = TensorFile(Path(), (base.shapes if base else {}) | source.shapes)
    for group in catalogue.groups(names):
        averaged = [name for name in group if name not in latest]
        mixed = combine((values(file, averaged), weight) for file, weight in terms)
        copied = [name for name in group if name in latest or not is_averaged(name, mixed.get(name))]
        mixed.update((name, value.clone()) for name, value in values(source, copied))
        yield from mixed.items()


def _extrapolate(terms: Iterable[tuple[Iterable[tuple[str, Tensor]], float]]) -> dict[str, Tensor]:
    """Large weights of opposite sign would cancel most digits, so they multiply differences instead."""
    anchors: dict[str, Tensor] = {}
    sums: dict[str, Tensor] = {}
    for values, weight in terms:
        for name, value in values:
            if not is_averaged(name, value):
                continue
            if name not in anchors:
                anchors[name] = value.to(summing_dtype(value.dtype))
            elif not torch.equal(value := value.to(anchors[name].dtype), anchors[name]):
                change = (value - anchors[name]).mul_(weight)
                sums[name] = change.add_(sums.get(name, anchors[name]))
    return {name: sums[name] if name in sums else anchor.clone() for name, anchor in anchors.items()}
