"""A stopped run as the list of snapshots that methods see, ending in the final iterate."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from awa_torch._messages import describe
from awa_torch._model.ranks import Ranks
from awa_torch._store.folder import Manifest
from awa_torch._store.ledger import Ledger, Snapshot
from awa_torch._store.tensor_files import READ_ERRORS, TensorFile, mix_files

# A run this small stays mapped, because opening its files costs more than reading them.
_SMALL_RUN_BYTES = 32 << 20


@dataclass(frozen=True)
class Segment:
    """The mean of `size` iterates, as a combination of files. `shares` add up to `size`."""

    first: int
    last: int
    size: int
    shares: tuple[tuple[TensorFile, int], ...]
    batch: str | None = None

    @classmethod
    def of(cls, file: TensorFile, batch: str | None) -> "Segment":
        return cls(file.first, file.last, file.size, ((file, file.size),), batch)

    def joined(self, later: "Segment") -> "Segment":
        return Segment(
            self.first, later.last, self.size + later.size, self.shares + later.shares, later.batch
        )

    def without_last(self, final: TensorFile) -> "Segment":
        return Segment(self.first, self.last - 1, self.size - 1, (*self.shares, (final, -1)))


class Timeline:
    """Opening is a collective: every rank ends up with the same list."""

    def __init__(self, folder: Path, ranks: Ranks, names: Collection[str]) -> None:
        self.folder, self._names = folder, names
        self.manifest = ranks.together(lambda: Manifest.read(folder))
        self.warnings: list[str] = []
        self.unsaved_batches: dict[str, Any] = {}
        ledger = self.manifest.ledger
        self._problems: dict[str, str] = {}
        self._mixtures: dict[tuple[float, ...], dict[str, Tensor]] = {}
        self.base = self._open(ledger.base) if ledger.base else None
        records = [record for record in (*_thinned(ledger), ledger.partial, ledger.final) if record]
        files = self._open_on_all_ranks(records, ranks)

        # The stored final iterate is returned when asked for, even if it is NaN.
        self.final = files.get(ledger.final.file) if ledger.final else None
        self.ends_with_final = self.final is not None and self.final.finite
        if diverged := [file.last for file in files.values() if not file.finite]:
            steps = ", ".join(map(str, dict.fromkeys(diverged)))
            self.warnings.append(f"Snapshots with NaN or infinite weights were left out (step {steps}).")
        usable = [
            Segment.of(files[r.file], r.batch) for r in records if r.file in files and files[r.file].finite
        ]
        self.segments = _ending_in(usable, self.final if self.ends_with_final else None, ledger)
        self.last = self.final or next((s.shares[-1][0] for s in reversed(self.segments)), None)
        self.varying = list(dict.fromkeys(name for file in files.values() for name in file.shapes))

    def _open(self, name: str) -> TensorFile | None:
        try:
            return TensorFile.open(self.folder / name)
        except FileNotFoundError:
            self._problems[name] = "is missing"
        except READ_ERRORS as error:
            self._problems[name] = f"is truncated or damaged ({describe(error)})"
        return None

    def _open_on_all_ranks(self, records: list[Snapshot], ranks: Ranks) -> dict[str, TensorFile]:
        opened = [file for record in records if (file := self._open(record.file))]
        if self.base is None:
            opened = [file for file in opened if all(name in file.shapes for name in self._names)]
        views = ranks.gather({file.path.name: (file.first, file.size, file.finite) for file in opened})
        self._small = sum(file.path.stat().st_size for file in opened) <= _SMALL_RUN_BYTES
        files = {}
        for file in opened:
            seen = [view.get(file.path.name) for view in views]
            if all(view and view[:2] == (file.first, file.size) for view in seen):
                finite = all(view and view[2] for view in seen)
                files[file.path.name] = replace(file, finite=finite, mapped={} if self._small else None)
        problems = {
            name: problem for found in ranks.gather(self._problems) for name, problem in found.items()
        }
        if problems:
            name, problem = next(iter(problems.items()))
            self.warnings.append(
                f"{len(records) - len(files)} snapshots were left out: {self.folder / name} {problem}."
            )
        return files

    def __len__(self) -> int:
        return len(self.segments)

    def terms(self, weights: Tensor) -> list[tuple[TensorFile, float]]:
        coefficients: dict[TensorFile, float] = defaultdict(float)
        for segment, weight in zip(self.segments, weights.tolist(), strict=True):
            for file, share in segment.shares if weight else ():
                coefficients[file] += weight * share / segment.size
        # The final iterate cancels out of a window that holds both it and the segment cut short of it.
        return [(file, weight) for file, weight in coefficients.items() if abs(weight) > 1e-15]

    def mixture(self, weights: Tensor) -> dict[str, Tensor]:
        """The entries that vary over the run, weighted."""
        key = tuple(weights.tolist())
        mixture = self._mixtures.get(key) or dict(mix_files(self.terms(weights), self.base, self.varying))
        # A winner is needed again in the next round. Only a small model's are worth their memory.
        if (len(self._mixtures) + 1) * sum(
            t.nbytes for t in mixture.values()
        ) <= _SMALL_RUN_BYTES and self._small:
            self._mixtures[key] = mixture
        return mixture

    def whole(self, file: TensorFile) -> dict[str, Tensor]:
        return dict(mix_files([(file, 1.0)], self.base, self.shapes(file)))

    def shapes(self, file: TensorFile) -> dict[str, tuple[int, ...]]:
        return (self.base.shapes if self.base else {}) | file.shapes


def _thinned(ledger: Ledger) -> list[Snapshot]:
    """Iterates at the spacing that leaves room for the final one."""
    if ledger.kind == "means" or ledger.final is None:
        return ledger.snapshots
    return [group[-1] for group in ledger.groups()][: ledger.limit - 1]


def _ending_in(segments: list[Segment], final: TensorFile | None, ledger: Ledger) -> list[Segment]:
    """Give the final iterate a segment of its own, so that the list splits the run without overlap."""
    if final is not None and len(segments) > 1 and segments[-2].last == final.last:
        *earlier, before, alone = segments
        segments = [*earlier, *([before.without_last(final)] if before.size > 1 else []), alone]
    while len(segments) > ledger.limit:
        # Fine steps matter most at the two ends of a run.
        middle = len(segments) // 2
        segments[middle - 1 : middle + 1] = [segments[middle - 1].joined(segments[middle])]
    return segments
