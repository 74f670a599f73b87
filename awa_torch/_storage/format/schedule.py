"""Where a run of planned length keeps the edges of its windows. Positions count steps from its origin.

The plan is only a hint. Edges are written at a few marks in every doubling of the run's length, so that it
has some all along it wherever it stops. Those that the planned windows need outlive the others.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

# The edges of the default windows, in 32nds of the run.
WINDOW_EDGES = (2, 4, 6, 8, 12, 16, 20, 24, 28, 30, 31, 32)
# How many edges are held on the way there.
HELD_EDGES = 11

# A run seldom ends within this share of its plan unless it is set up to stop early.
_UNLIKELY_END = 1 / 64


def suits_a_plan(steps: float, every: int, limit: int) -> bool:
    """The shortest runs, and those that ask for unusually few or many snapshots, have them evenly spread."""
    return len(WINDOW_EDGES) < limit <= 32 and len(WINDOW_EDGES) * every < steps < 2**53


@dataclass(frozen=True)
class PlannedEdges:
    length: int
    every: int
    may_stop: bool

    def _position(self, share: float) -> int:
        return self.length if share == 1 else self.every * round(share * self.length / self.every)

    @cached_property
    def _wanted(self) -> set[int]:
        return {self._position(edge / 32) for edge in WINDOW_EDGES}

    @cached_property
    def _marks(self) -> list[int]:
        marks = set(self._wanted)
        for doubling in range(-self.length.bit_length(), 40):
            start = 2.0**doubling
            quarters = (4, 5, 6, 7) if self.may_stop or start >= _UNLIKELY_END else (4, 6)
            marks.update(self._position(start * quarter / 4) for quarter in quarters)
        return sorted(marks - {0})

    def is_due(self, previous: int, position: int) -> bool:
        return bisect_right(self._marks, position) > bisect_right(self._marks, previous)

    def gap_at(self, position: int) -> int:
        """The distance between the marks on either side."""
        place = min(bisect_right(self._marks, position - 1), len(self._marks) - 1)
        return self._marks[place] - (self._marks[place - 1] if place else 0)

    def wanted_of(self, positions: Sequence[int]) -> set[int | None]:
        """The step counter can jump past a mark, so the next edge stands for it."""
        return {next((edge for edge in positions if edge >= mark), None) for mark in self._wanted}

    def thinned(self, positions: Sequence[int]) -> list[int]:
        """Drop the edges that leave the shortest gaps, but never the newest."""
        edges = [0, *positions]
        # Once the run is well past its plan, the planned windows no longer matter.
        wanted = self.wanted_of(positions) if edges[-1] < self._position(5 / 4) else set()
        while len(edges) - 1 > HELD_EDGES:
            spare = [place for place in range(1, len(edges) - 1) if edges[place] not in wanted]
            if not spare:
                break
            del edges[min(spare, key=lambda place: edges[place + 1] - edges[place - 1])]
        return edges[1:]
