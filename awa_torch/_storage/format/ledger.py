"""Which steps a run keeps, and in which files. No I/O happens here.

A checkpoint can be taken from a signal handler, so a ledger must make sense between any two assignments.
"""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

from awa_torch._storage.format.schedule import PlannedEdges, suits_a_plan

OUR_FILE = re.compile(r"(base|step|mean|sum|final|batch|state|layout)-\d+(-\d+)?-a\d+\.(safetensors|pt)")

_LISTS, _SINGLES = ("snapshots", "joints"), ("carry", "partial", "ending", "final")
_MOST_DIVERGED = 32
_LEAST_SUMMED = 4  # iterates between two snapshots
_planned_edges = lru_cache(16)(PlannedEdges)

# As `sum_every`, the spacing follows the steps so far. The mean of this many iterates is about as good as that of all.
GROWING = 0
_ENOUGH_ITERATES = 128


def _power_of_two_within(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


def growing_spacing(steps: int) -> int:
    """The iterates at its multiples are summed. As it is a power of two, all who sum them can share one copy."""
    return _power_of_two_within(steps // _ENOUGH_ITERATES)


@dataclass(frozen=True)
class Snapshot:
    """Means with the same `first` form a chain, in which each includes those before it."""

    first: int
    last: int
    attempt: int  # how many times the run had been resumed when step `last` was trained
    file: str
    batch: str | None = None  # the file of the batch that step `last` trained on

    @property
    def files(self) -> set[str]:
        return {self.file, self.batch or self.file}


@dataclass
class Ledger:
    """Without a plan the spacing depends on the step alone, so stopping or extending a run never moves it."""

    kind: str  # "iterates" or "means"
    every: int
    limit: int
    origin: int  # the step count when recording began
    step: int
    attempt: int = 0
    planned: int | None = None  # the last step, if the snapshots are placed by it
    may_stop: bool = False  # the run is set up to stop early
    sum_every: int = 1  # how many steps apart the summed iterates are, or GROWING
    unsummed: int = 0  # the steps since one was
    base: str | None = None
    snapshots: list[Snapshot] = field(default_factory=list)
    joints: list[Snapshot] = field(default_factory=list)  # ends of chains, which no later mean includes
    diverged: list[int] = field(default_factory=list)  # last steps of stretches that the means leave out
    carry: Snapshot | None = None  # the mean that the running sum follows on from, if saved
    partial: Snapshot | None = None  # the running sum, if saved at this step
    ending: Snapshot | None = None  # the mean up to this step, if saved
    final: Snapshot | None = None  # the weights at this step, if saved
    final_differs: bool = False  # they were changed after the step, so they are not its iterate
    paused: bool = False  # it stopped short of its plan, and is likely to be resumed
    facts: dict[str, Any] = field(default_factory=dict)  # what training has revealed about the data

    @property
    def stage(self) -> Literal["live", "paused", "finished"]:
        """A killed run is still live, unless it had taken its last step. Only a finished one loses snapshots."""
        if self.paused:
            return "paused"
        return "finished" if self.final is not None or self.step == self.planned else "live"

    def plan(self, last_step: float, may_stop: bool) -> None:
        if self.kind == "means" and suits_a_plan(last_step - self.origin, self.every, self.limit):
            self.planned, self.may_stop = int(last_step), may_stop

    def take_settings(self, every: int, limit: int, last_step: float, may_stop: bool) -> None:
        """On resuming. A run that began evenly spread stays so, and one with a plan follows the newest."""
        old = self.planned
        self.every, self.limit, self.planned = every, limit, None
        if old is not None:
            self.plan(old, self.may_stop)
            self.plan(last_step, may_stop)

    @property
    def _edges(self) -> PlannedEdges | None:
        if self.planned is None or self.planned <= self.origin:
            return None
        return _planned_edges(self.planned - self.origin, self.every, self.may_stop)

    @property
    def interval(self) -> int:
        """`every`, doubled until `limit` snapshots span the run so far."""
        return self._interval_at(self.step)

    def _interval_at(self, step: int) -> int:
        spans_needed = -(-(step - self.origin) // (self.every * self.limit))
        return self.every << max(spans_needed - 1, 0).bit_length()

    def advance(self, step: int) -> bool:
        """Move to `step`, and say whether a snapshot is due. The counter may jump past a multiple."""
        self.ending = self.final = self.partial = None
        self.final_differs = self.paused = False
        previous, self.step = self.step, step
        if edges := self._edges:
            return edges.is_due(previous - self.origin, step - self.origin)
        interval = self.interval
        return (step - self.origin) // interval > (previous - self.origin) // interval

    def stretch_at(self, step: int) -> int:
        """How far apart the snapshots are written at that step."""
        return edges.gap_at(step - self.origin) if (edges := self._edges) else self._interval_at(step)

    def weigh(self, previous: int, due: bool) -> int:
        """How many steps the present iterate stands for in the sum; 0 if it is passed over."""
        weight, widest = self.unsummed + 1, self.stretch_at(self.step) // _LEAST_SUMMED
        if self.sum_every == GROWING:
            spacing = min(growing_spacing(self.step - self.origin), _power_of_two_within(widest))
            is_summed = self.step // spacing > previous // spacing
        else:
            is_summed = weight >= min(self.sum_every, widest)
        self.unsummed = 0 if due or is_summed else weight
        return 0 if self.unsummed else weight

    def thinned(self, snapshots: list[Snapshot]) -> list[Snapshot]:
        """Those that the spacing keeps at this step, and the newest."""
        if edges := self._edges:
            positions = edges.thinned([snapshot.last - self.origin for snapshot in snapshots])
            return [snapshot for snapshot in snapshots if snapshot.last - self.origin in positions]
        kept, reached, interval = [], 0, self.interval
        for snapshot in snapshots:
            multiple = (snapshot.last - self.origin) // interval
            if multiple > reached or snapshot is snapshots[-1]:
                kept.append(snapshot)
                reached = multiple
        return kept

    def passing(self) -> list[Snapshot]:
        """The snapshots that a run which keeps to its plan will not end with."""
        if (edges := self._edges) is None:
            return []
        wanted = edges.wanted_of([snapshot.last - self.origin for snapshot in self.snapshots])
        return [snapshot for snapshot in self.snapshots if snapshot.last - self.origin not in wanted]

    def add(self, snapshot: Snapshot) -> None:
        """Thinning only forgets files. It spares a mean that no later one includes."""
        snapshots = [*self.snapshots, snapshot]
        kept = self.thinned(snapshots)
        if self.kind == "means":
            means = sorted({*snapshots, *self.joints}, key=lambda mean: mean.last)
            ends = [mean for mean, later in pairwise(means) if mean.first != later.first]
            self.joints = [mean for mean in ends if mean not in kept]
        self.snapshots = kept

    def note_diverged(self, step: int) -> None:
        self.diverged = [*self.diverged, step][:_MOST_DIVERGED]

    def forget_snapshots(self) -> None:
        self.ending = self.partial = self.carry = None
        self.snapshots, self.joints, self.diverged = [], [], []

    def file_name(self, prefix: str, *steps: int, suffix: str = "safetensors") -> str:
        return f"{prefix}-{'-'.join(f'{step:08d}' for step in steps)}-a{self.attempt}.{suffix}"

    @property
    def records(self) -> list[Snapshot]:
        singles = (self.carry, self.partial, self.ending, self.final)
        return [*self.snapshots, *self.joints, *filter(None, singles)]

    @property
    def files(self) -> set[str]:
        return {file for record in self.records for file in record.files} | set(filter(None, [self.base]))

    @property
    def newest_files(self) -> list[str]:
        """Between them they have every entry that has moved."""
        return [record.file for record in (*self.snapshots[-1:], self.carry, self.partial) if record]

    def pin(self) -> dict[str, Any]:
        """What a manifest records so that a checkpoint of this moment can be resumed."""
        needed = replace(self, ending=None, final=None)
        if self.planned is not None:
            # An edge that is thinned after this would be thinned again after resuming.
            needed.snapshots = []
        files = sorted(needed.files)
        return {"attempt": self.attempt, "step": self.step, "files": files, "ledger": self.to_dict()}

    def copy(self) -> "Ledger":
        """The lists are shared, because they are only ever replaced."""
        return replace(self, facts=dict(self.facts))

    def to_dict(self) -> dict[str, Any]:
        content = dict(vars(self))
        content.update({key: content[key] and dict(vars(content[key])) for key in _SINGLES})
        content.update({key: [dict(vars(record)) for record in content[key]] for key in _LISTS})
        return content | {"diverged": list(self.diverged), "facts": dict(self.facts)}

    @classmethod
    def from_dict(cls, content: Any) -> "Ledger":
        """Earlier versions lack some fields, and their defaults describe them."""
        try:
            fields = {**content, "facts": dict(content["facts"])}
            fields.update({key: Snapshot(**content[key]) if content.get(key) else None for key in _SINGLES})
            fields.update({key: [Snapshot(**record) for record in content.get(key, ())] for key in _LISTS})
            if fields.get("sum_every") is None:
                fields["sum_every"] = 1
            ledger = cls(**fields)
            ledger._check()
        except (TypeError, KeyError, ValueError) as error:
            raise ValueError(f"The run's record is damaged: {error}.") from error
        return ledger

    def _check(self) -> None:
        if strays := [name for name in self.files if not OUR_FILE.fullmatch(name)]:
            raise ValueError(f"{strays[0]!r} is not the name of a snapshot file")
        counts = [self.every, self.limit, self.origin, self.step, self.attempt, self.planned or 0]
        counts += [self.sum_every, self.unsummed]
        counts += [n for record in self.records for n in (record.first, record.last, record.attempt)]
        if not all(type(count) is int and count >= 0 for count in (*counts, *self.diverged)):
            raise ValueError("a count is not a whole number")
        if not (self.every and self.limit and self.origin <= self.step):
            raise ValueError("its steps are out of order")
