"""Mix many windows of a run without reading every checkpoint for each.

The run is cut at the windows' edges, and the mean of each longer segment is stored once, in float32. A window is
then a sum of a few such means. Running totals would need fewer still, but would lose precision when subtracted,
and one checkpoint with NaN would spoil all that follow.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture, Terms, UnsoundError
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._model.mixing import is_averaged

# The mean of fewer checkpoints costs more to store than it saves.
_SHORTEST = 3


class _StoredMean:
    """What never varied within the segment, or is not averaged, is read from its newest checkpoint."""

    def __init__(self, mixture: Mixture, names: Collection[str], folder: Path) -> None:
        self._newest = mixture.template
        self.path = self._newest.path
        self._files: dict[str, Path] = {}
        folder.mkdir(parents=True, exist_ok=True)
        for number, means in enumerate(mixture.parts(names, narrowed=False)):
            varied = {
                name: means[name].contiguous()
                for name, newest in self._newest.read(means)
                if is_averaged(name, newest) and not torch.equal(means[name], newest.to(means[name]))
            }
            save_file(varied, folder / f"{number}.safetensors")
            self._files |= dict.fromkeys(varied, folder / f"{number}.safetensors")

    def read(self, names: Collection[str]) -> Iterator[tuple[str, Any]]:
        for path in dict.fromkeys(self._files[name] for name in names if name in self._files):
            with safe_open(path, framework="pt") as opened:
                yield from (
                    (name, opened.get_tensor(name)) for name in names if self._files.get(name) == path
                )
        yield from self._newest.read([name for name in names if name not in self._files])


class Segments:
    """Makes mixtures of `groups` of the checkpoints. Until the run is cut, they are read from the files themselves."""

    def __init__(self, checkpoints: Sequence[Checkpoint], groups: Collection[str], roles: Roles) -> None:
        self._checkpoints, self._roles, self._folder = checkpoints, roles, Path()
        self._spans = list(pairwise(range(len(checkpoints) + 1)))
        entries = checkpoints[-1].entries
        self._names = [
            name for name in entries if entries[name].group in groups and not roles.is_copied(name)
        ]
        # By where the segment starts. A text says why it has no mean.
        self._means: dict[int, _StoredMean | str] = {}

    def cut_at(self, edges: Collection[int], folder: Path, most_bytes: int) -> bool:
        """False, and nothing changes, if the means might need more room than that."""
        spans = list(pairwise(sorted({0, *edges, len(self._checkpoints)})))
        slots = [self._checkpoints[-1].entries[name].slot for name in self._names]
        one = sum(slot.elements * max(4, slot.itemsize) for slot in slots if slot.is_averaged)
        if fits := one * sum(stop - start >= _SHORTEST for start, stop in spans) <= most_bytes:
            self._spans, self._folder = spans, folder
        return fits

    def _mean(self, start: int, stop: int) -> _StoredMean:
        if start not in self._means:
            mixture = Mixture(
                self._checkpoints[start:stop], [1 / (stop - start)] * (stop - start), self._roles
            )
            names = [name for name in self._names if name in mixture.template.entries]
            try:
                self._means[start] = _StoredMean(mixture, names, self._folder / str(start))
            except UnsoundError as error:
                self._means[start] = str(error)
        if isinstance(mean := self._means[start], str):
            raise UnsoundError(mean)
        return mean

    def _terms_of(self, weights: Sequence[float]) -> Terms:
        terms: Terms = []
        for start, stop in self._spans:
            shares = weights[start:stop]
            if len(shares) >= _SHORTEST and min(shares) == max(shares) != 0:
                terms.append((self._mean(start, stop), sum(shares)))
            else:
                terms += [(c, w) for c, w in zip(self._checkpoints[start:stop], shares, strict=True) if w]
        return terms

    def mixture(self, weights: Sequence[float]) -> Mixture:
        return Mixture(self._checkpoints, weights, self._roles, self._terms_of)
