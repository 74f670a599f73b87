"""Notice when the checkpoints in one folder are of two runs, whose mean would be no model at all."""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from awa_torch._checkpoints.files.checkpoint import Checkpoint

_SAMPLED_MATRICES, _SAMPLED_ELEMENTS, _FEWEST_ELEMENTS = 8, 2048, 256
# Weights from two random starts correlate by chance alone: within 0.2 of 0, for the fewest elements.
_UNRELATED = 0.2

Pair = tuple[Checkpoint, Checkpoint]


class TwoRuns(NamedTuple):
    sentence: str
    is_certain: bool


def _conflicting_facts(checkpoints: Sequence[Checkpoint]) -> Iterator[Pair]:
    latest: dict[Hashable, Checkpoint] = {}
    for checkpoint in checkpoints:
        for key, fact in checkpoint.record.facts.items():
            if key in latest and latest[key].record.facts[key] != fact:
                yield latest[key], checkpoint
            latest[key] = checkpoint


def _not_kept(checkpoints: Sequence[Checkpoint]) -> Iterator[Pair]:
    """A saver deletes the files that it no longer lists, except one that training was resumed from."""
    latest: dict[str, Checkpoint] = {}
    for checkpoint in checkpoints:
        for saver, names in checkpoint.record.kept.items():
            if saver in latest and latest[saver].path.name not in names:
                yield latest[saver], checkpoint
            latest[saver] = checkpoint


def _started_apart(checkpoints: Sequence[Checkpoint]) -> Iterator[Pair]:
    started = [checkpoint for checkpoint in checkpoints if checkpoint.record.started is not None]
    return (pair for pair in pairwise(started) if pair[0].record.started != pair[1].record.started)


def _sample(checkpoint: Checkpoint, names: Sequence[str]) -> dict[str, Tensor]:
    return {
        name: value.detach().flatten()[:_SAMPLED_ELEMENTS].real.float().clone()
        for name, value in checkpoint.read(names)
    }


def _correlation(one: dict[str, Tensor], other: dict[str, Tensor]) -> float:
    """The median over the matrices. One that is constant, as a new adapter's may be, says nothing."""
    each = [float(torch.corrcoef(torch.stack([one[name], other[name]]))[0, 1]) for name in one]
    return statistics.median(list(filter(math.isfinite, each)) or [1.0])


def _unrelated(checkpoints: Sequence[Checkpoint]) -> Iterator[Pair]:
    matrices = [
        name
        for name, entry in checkpoints[-1].entries.items()
        if len(shape := entry.shape or ()) > 1
        and math.prod(shape) >= _FEWEST_ELEMENTS
        and all(
            name in c.entries and c.entries[name].shape == shape and c.entries[name].slot.is_averaged
            for c in checkpoints
        )
    ]
    names = matrices[:: max(1, len(matrices) // _SAMPLED_MATRICES)]
    samples = ((checkpoint, _sample(checkpoint, names)) for checkpoint in checkpoints)
    for (earlier, one), (later, other) in pairwise(samples):
        if _correlation(one, other) < _UNRELATED:
            yield earlier, later


def _two_runs(checkpoints: Sequence[Checkpoint]) -> TwoRuns | None:
    def named(pair: Pair) -> str:
        return f"{pair[0].path} and {pair[1].path}"

    if pair := next(_conflicting_facts(checkpoints), None):
        return TwoRuns(f"{named(pair)} are of two runs, by the histories that they record.", True)
    suspects = [*_not_kept(checkpoints), *_started_apart(checkpoints)]
    if pair := next((pair for pair in suspects if any(_unrelated(pair))), None):
        return TwoRuns(f"{named(pair)} are of two runs, by their weights and by what they record.", True)
    if suspects:
        sentence = f"{named(suspects[0])} are of two runs, unless one was trained on from the other."
        return TwoRuns(sentence, False)
    if pair := next(_unrelated(checkpoints), None):
        return TwoRuns(f"{named(pair)} have unrelated weights, as those of two runs would.", False)
    return None


def find_two_runs(checkpoints: Sequence[Checkpoint]) -> TwoRuns | None:
    """Among checkpoints, oldest first, that share a folder. Whoever names several folders may mean to mix runs."""
    by_folder: dict[Path, list[Checkpoint]] = defaultdict(list)
    for checkpoint in checkpoints:
        by_folder[checkpoint.path.absolute().parent].append(checkpoint)
    return next(filter(None, (_two_runs(group) for group in by_folder.values() if len(group) > 1)), None)
