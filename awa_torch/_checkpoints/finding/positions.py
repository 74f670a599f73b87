"""Where in its run each checkpoint lies, in the best unit that all of them have."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.names import count_in_name, number_in_name


class Positions(NamedTuple):
    unit: str  # 'step', 'epoch' or, where names have a bare number, 'checkpoint'
    counts: dict[Checkpoint, int]  # without those that do not tell, such as a final.pt


class Span(NamedTuple):
    """Both ends count."""

    first: int | None
    last: int | None

    def holds(self, count: int) -> bool:
        return (self.first is None or self.first <= count) and (self.last is None or count <= self.last)


def parse_span(text: str) -> Span:
    """
    >>> parse_span("2_000:"), parse_span("3:8")
    (Span(first=2000, last=None), Span(first=3, last=8))
    """
    found = re.fullmatch(r"(\d+)?:(\d+)?", re.sub(r"[_\s]", "", text))
    if not found:
        raise ValueError(f"--steps {text}: write it as FIRST:LAST, such as 2000:8000, 2000: or :8000.")
    span = Span(*(None if end is None else int(end) for end in found.groups()))
    if span.first is not None and not span.holds(span.first):
        raise ValueError(f"--steps {text}: the first must not come after the last.")
    return span


def _count(checkpoint: Checkpoint, unit: str) -> int | None:
    if unit == "checkpoint":
        return number_in_name(checkpoint.path)
    for counter in ("global_step", "step") if unit == "step" else ("epoch",):
        if counter in checkpoint.counters:
            return checkpoint.counters[counter]
    return count_in_name(checkpoint.path, unit)


def positions_of(checkpoints: Sequence[Checkpoint]) -> Positions:
    """In the unit that tells most of them apart; among equals, steps."""
    each = [
        Positions(unit, {c: count for c in checkpoints if (count := _count(c, unit)) is not None})
        for unit in ("step", "epoch", "checkpoint")
    ]
    steps, epochs, numbers = each
    counted = max(steps, epochs, key=lambda positions: len(set(positions.counts.values())))
    is_informative = len(set(counted.counts.values())) > 1 or len(set(numbers.counts.values())) < 2
    return counted if counted.counts and is_informative else numbers


class Numbering(NamedTuple):
    """A rising count for each checkpoint of a series."""

    unit: str
    counts: list[int]


def numbering_of(checkpoints: Sequence[Checkpoint]) -> Numbering:
    unit, known = positions_of(checkpoints)
    counts = list(known.values())
    if len(counts) == len(checkpoints) and counts == sorted(set(counts)):
        return Numbering(unit, counts)
    return Numbering("input", list(range(1, len(checkpoints) + 1)))
