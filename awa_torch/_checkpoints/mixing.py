"""Average checkpoints a part at a time."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from awa_torch._checkpoints.reading import Checkpoint
from awa_torch._model.mixing import in_groups, is_averaged, is_sound, mismatch, mix

# Only one part's float32 sums and mapped input are held beside the output.
_PARTS = 8


def check_alike(checkpoints: Sequence[Checkpoint]) -> None:
    first, *others = ({name: entry.shape for name, entry in c.entries.items()} for c in checkpoints)
    for checkpoint, shapes in zip(checkpoints[1:], others, strict=True):
        if problem := mismatch(first, shapes):
            raise ValueError(f"{checkpoint.path}: does not match {checkpoints[0].path}: {problem}.")


class Mixture:
    """`template`, the newest checkpoint with any weight, gives the output its form and dtypes."""

    def __init__(self, checkpoints: Sequence[Checkpoint], weights: Sequence[float]) -> None:
        self._terms = [(checkpoint, w) for checkpoint, w in zip(checkpoints, weights, strict=True) if w > 0]
        self.template = self._terms[-1][0]
        self._sizes = {name: math.prod(entry.shape or ()) for name, entry in self.template.entries.items()}
        self.work = sum(self._sizes.values()) * len(self._terms)
        self.on_progress: Callable[[int], object] = lambda elements: None

    def _values(self, checkpoint: Checkpoint, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        for name, value in checkpoint.read(names):
            if is_averaged(name, value) and not is_sound(value, is_parameter=False):
                raise ValueError(f"{checkpoint.path}: {name!r} holds NaN. Leave this checkpoint out.")
            yield name, value
            self.on_progress(self._sizes[name])

    def _source(self, name: str, among: Collection[str]) -> str:
        """Tensors that are tied in every input are averaged once, and stay tied."""
        first = self.template.entries[name].same_as
        tied = first in among and all(
            c.entries[name].same_as == c.entries[first].same_as for c, _ in self._terms
        )
        return first if tied else name

    def state(self, names: Collection[str] | None = None) -> dict[str, Any]:
        wanted = dict.fromkeys(self.template.entries if names is None else names)
        sources = {name: self._source(name, wanted) for name in wanted}
        averaged: dict[str, Any] = {}
        sizes = {name: self._sizes[name] for name in sources.values()}
        for part in in_groups(sizes, sum(self._sizes.values()) / _PARTS):
            averaged |= mix(((self._values(c, part), weight) for c, weight in self._terms), dtype_of=-1)
        self.on_progress(
            sum(self._sizes[name] for name in wanted if sources[name] != name) * len(self._terms)
        )
        return {name: averaged[source] for name, source in sources.items()}
