"""Tell the series of checkpoints in one folder apart, such as the raw weights and their EMA."""

import re
import shlex
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.layout import SHARD
from awa_torch._checkpoints.files.names import BEST, LABELLED, NUMBER, SNAPSHOT
from awa_torch._checkpoints.libraries import LIBRARIES

_PIECE = re.compile(r"(rank|shard|part|consolidated)[-_.]?\d", re.IGNORECASE)


def library_series(name: str) -> re.Pattern[str] | None:
    return next((lib.series for lib in LIBRARIES if lib.series and lib.series.fullmatch(name)), None)


def form_of(name: str) -> str:
    return NUMBER.sub("*", name)


def is_named_after(name: str, numbered: str) -> bool:
    """Whether it is that name without its count, as trainers call their last save.

    >>> is_named_after("style_v2.safetensors", "style_v2-000003.safetensors"), is_named_after("m.pt", "m_step5.pt")
    (True, True)
    """
    stem, dot, suffix = name.rpartition(".") if "." in name else (name, "", "")
    count = r"[-_.]?(?:(?:step|epoch|iter|e)[-_=]?)?\d+"
    return bool(re.fullmatch(re.escape(stem) + count + re.escape(dot + suffix), numbered, re.IGNORECASE))


def series_by_name(things: Collection[Path], any_name: bool) -> list[list[Path]]:
    """Things that differ only in their numbers. Names such as model_1 may as well number parts."""
    groups = defaultdict(list)
    for thing in things:
        if re.search(r"\d", thing.name) and not SHARD.search(thing.name) and not _PIECE.search(thing.name):
            groups[library_series(thing.name) or form_of(thing.name)].append(thing)
    series = [
        found
        for found in groups.values()
        if any(SNAPSHOT.search(thing.name) for thing in found) or (any_name and len(found) > 1)
    ]
    # A run's best files may be numbered too.
    return [found for found in series if not all(BEST.search(thing.name) for thing in found)] or series


def _picking(members: Sequence[Path]) -> str:
    """Words for a shell that stand for just these files."""
    folder, names = members[0].parent, {path.name for path in members}
    start = "" if folder == Path() and not members[0].name.startswith("-") else f"{folder}/"
    everything = [path.name for path in folder.iterdir()]
    for fixed in (0, _count_starts(members[0].name)):
        first, *others = NUMBER.split(members[0].name[fixed:])
        parts = [members[0].name[:fixed] + first, *others]
        is_plain = not re.search(r"[][*?]", members[0].name)
        if is_plain and {name for name in everything if fnmatchcase(name, "*[0-9]".join(parts))} == names:
            return "*[0-9]".join(part and shlex.quote(part) for part in (start + parts[0], *parts[1:]))
    return shlex.join(start + path.name for path in members)


def several_series(series: Collection[Sequence[Path]]) -> ValueError:
    folder = next(iter(series))[0].parent
    commands = "; or ".join(f"awa-average {_picking(members)}" for members in series)
    return ValueError(f"{folder}: holds several series of checkpoints. Pick one, with: {commands}")


def _count_starts(name: str) -> int:
    """A number before the step or epoch, such as a seed, may name the series."""
    return min((found.start() for label in LABELLED.values() if (found := label.search(name))), default=0)


def _series_among(checkpoints: Collection[Checkpoint]) -> Iterator[list[Checkpoint]]:
    forms = defaultdict(list)
    for checkpoint in checkpoints:
        if NUMBER.search(name := checkpoint.path.name):
            forms[checkpoint.path.parent, library_series(name) or form_of(name)].append(checkpoint)
    for alike in forms.values():
        by_start = defaultdict(list)
        for checkpoint in alike:
            by_start[checkpoint.path.name[: _count_starts(checkpoint.path.name)]].append(checkpoint)
        # A number that is nearly always new is a score.
        is_split = 2 * len(by_start) <= len(alike) and not library_series(alike[0].path.name)
        yield from by_start.values() if is_split else [alike]


def check_one_series(checkpoints: Collection[Checkpoint], were_named: bool) -> None:
    """No two of them are copies. So two at one place in training, under unlike names, are of two series."""
    # Whoever names one file of each means to mix them.
    series = [members for members in _series_among(checkpoints) if len(members) > were_named]
    at_place: dict[Hashable, set[int]] = defaultdict(set)
    for number, members in enumerate(series):
        for checkpoint in members:
            name = checkpoint.path.name
            place = sorted(checkpoint.counters.items()) or NUMBER.findall(name[_count_starts(name) :])
            at_place[checkpoint.path.parent, tuple(place)].add(number)
    if twins := next((numbers for numbers in at_place.values() if len(numbers) > 1), None):
        raise several_series([[checkpoint.path for checkpoint in series[n]] for n in sorted(twins)])
