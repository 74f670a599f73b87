"""Notice when checkpoints are of several runs, whose mean may be no model at all."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.names import HOLDS_CHECKPOINTS, is_checkpoints_folder
from awa_torch._model.starts import (
    are_unrelated,
    can_show_start,
    is_random_factor,
    sample_of,
    unrelated_matrix,
)

_SAMPLED_MATRICES = 8
_TRIAL = re.compile(r"(?<![a-z])(?:trial|seed|fold|run|lr)[-_=]?([\d.e-]*\d)", re.IGNORECASE)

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


def _matrices(checkpoints: Sequence[Checkpoint]) -> list[str]:
    return [
        name
        for name, entry in checkpoints[-1].entries.items()
        if can_show_start(entry.shape)
        and all(
            name in c.entries and c.entries[name].shape == entry.shape and c.entries[name].slot.is_averaged
            for c in checkpoints
        )
    ]


def _unrelated(checkpoints: Sequence[Checkpoint]) -> Iterator[Pair]:
    matrices = _matrices(checkpoints)
    names = matrices[:: max(1, len(matrices) // _SAMPLED_MATRICES)]
    samples = ((checkpoint, sample_of(checkpoint.read(names))) for checkpoint in checkpoints)
    for (earlier, one), (later, other) in pairwise(samples):
        if are_unrelated(one, other):
            yield earlier, later


def own_start(one: Checkpoint, other: Checkpoint, only_adapters: bool = False) -> str | None:
    """The name of a matrix which shows that the two did not start from the same weights."""
    names = [name for name in _matrices([one, other]) if is_random_factor(name) or not only_adapters]
    return unrelated_matrix(sample_of(one.read(names)), sample_of(other.read(names)))


def homes_of(paths: Collection[Path]) -> set[Path]:
    """The folders of the runs that these checkpoints lie in. A folder may be a run's own."""

    def home(folder: Path) -> Path:
        is_inner = is_checkpoints_folder(folder) or HOLDS_CHECKPOINTS.fullmatch(folder.name)
        return home(folder.parent) if is_inner else folder

    places = [Path(os.path.abspath(path)) for path in paths]
    return set(map(home, {place if place.is_dir() else place.parent for place in places}))


def are_several_runs(checkpoints: Sequence[Checkpoint], paths: Collection[Path]) -> bool:
    """Unless the `paths` lie in one run's folder, or the checkpoints record one history. A seed alone is none."""
    steps = {
        checkpoint.counters.get("global_step", checkpoint.counters.get("epoch")) for checkpoint in checkpoints
    }
    has_history = len(steps - {None}) == len(checkpoints) > 1 and all(
        len(c.record.facts) > 1 for c in checkpoints
    )
    return len(homes_of(paths)) > 1 and not (has_history and not any(_conflicting_facts(checkpoints)))


def check_not_trials(checkpoints: Sequence[Checkpoint]) -> None:
    """Of files that lie together, and whose order a search would take for time."""
    steps = {c.counters.get("global_step", c.counters.get("step")) for c in checkpoints}
    trials = {tuple(_TRIAL.findall(checkpoint.path.name)) for checkpoint in checkpoints}
    if len(checkpoints) > 1 and (len(trials) == len(checkpoints) or (len(steps) == 1 and None not in steps)):
        raise ValueError(
            f"{checkpoints[0].path} and {checkpoints[1].path} may be of two runs, by their names or their steps. "
            "Pass --soup if they are, and --as-typed if they are one run's, oldest first."
        )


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
