"""Which steps a run keeps, and in which files. No I/O happens here.

The spacing is a function of the step alone, never of the planned length. So a run that is stopped early,
extended or resumed has the same snapshots as one that went straight to the same step.
"""

import re
from dataclasses import dataclass, field
from typing import Any

OUR_FILE = re.compile(r"(base|step|mean|sum|final|batch)-\d+(-\d+)?-a\d+\.(safetensors|pt)")


@dataclass(frozen=True)
class Snapshot:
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
    kind: str  # "iterates" or "means"
    every: int
    limit: int
    origin: int  # the step count when recording began
    step: int
    attempt: int = 0
    base: str | None = None
    snapshots: list[Snapshot] = field(default_factory=list)
    partial: Snapshot | None = None  # the running sum since the last snapshot, if saved at this step
    final: Snapshot | None = None  # the iterate at this step, if saved
    facts: dict[str, Any] = field(default_factory=dict)  # what training has revealed about the data

    @property
    def interval(self) -> int:
        """`every`, doubled until `limit` snapshots span the run so far."""
        spans_needed = -(-(self.step - self.origin) // (self.every * self.limit))
        return self.every << max(spans_needed - 1, 0).bit_length()

    def advance(self, step: int) -> bool:
        """Move to `step`, and say whether a snapshot is due. The counter may jump past a multiple."""
        previous, self.step = self.step, step
        self.partial = self.final = None
        interval = self.interval
        return (step - self.origin) // interval > (previous - self.origin) // interval

    def groups(self) -> list[list[Snapshot]]:
        """The snapshots, grouped so that each group ends at a multiple of the interval or at the last one."""
        groups: list[list[Snapshot]] = [[]]
        reached, interval = 0, self.interval
        for snapshot in self.snapshots:
            groups[-1].append(snapshot)
            if (multiple := (snapshot.last - self.origin) // interval) > reached:
                reached = multiple
                groups.append([])
        return [group for group in groups if group]

    def file_name(self, prefix: str, *steps: int, suffix: str = "safetensors") -> str:
        return f"{prefix}-{'-'.join(f'{step:08d}' for step in steps)}-a{self.attempt}.{suffix}"

    @property
    def files(self) -> set[str]:
        held = [snapshot for snapshot in (*self.snapshots, self.partial, self.final) if snapshot]
        return {file for snapshot in held for file in snapshot.files} | ({self.base} if self.base else set())

    def pin(self) -> dict[str, Any]:
        """What a manifest records to keep the present files safe from thinning."""
        return {"attempt": self.attempt, "step": self.step, "files": sorted(self.files)}

    def to_dict(self) -> dict[str, Any]:
        ends = {"partial": self.partial, "final": self.final}
        return {
            **vars(self),
            **{key: end and dict(vars(end)) for key, end in ends.items()},
            "snapshots": [dict(vars(snapshot)) for snapshot in self.snapshots],
            "facts": dict(self.facts),
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Ledger":
        ends = {key: content[key] and Snapshot(**content[key]) for key in ("partial", "final")}
        snapshots = [Snapshot(**snapshot) for snapshot in content["snapshots"]]
        fields: dict[str, Any] = {**content, **ends, "snapshots": snapshots, "facts": dict(content["facts"])}
        ledger = cls(**fields)
        if strays := [name for name in ledger.files if not OUR_FILE.fullmatch(name)]:
            raise ValueError(
                f"The run's record is damaged: {strays[0]!r} is not the name of a snapshot file."
            )
        return ledger
