"""A stopped run as the list of snapshots that methods see, ending in the final iterate."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from awa_torch._messages import describe
from awa_torch._model.ranks import Ranks
from awa_torch._storage.format.ledger import Snapshot
from awa_torch._storage.format.manifest import Manifest
from awa_torch._storage.format.tensors import READ_ERRORS, TensorFile
from awa_torch._storage.reading.mixtures import mix_files
from awa_torch._storage.reading.segments import Segment, ending_in, joined_at, of_means

# A run this small stays in memory, because opening its files costs more than reading them.
_SMALL_RUN_BYTES = 32 << 20


class Timeline:
    """Opening is a collective: every rank ends up with the same list."""

    def __init__(
        self,
        folder: Path,
        ranks: Ranks,
        names: Collection[str],
        manifest: Manifest | None = None,
        final_only: bool = False,
        open_file: Callable[[str], TensorFile] | None = None,
    ) -> None:
        """With `final_only`, a run that has its final iterate spares the reading of its snapshots.

        `open_file` is for an export, which reads a run that may be in use, and offers every edge that is stored.
        """
        self.folder, self._names = folder, names
        self.manifest = manifest or ranks.together(lambda: Manifest.read(folder))
        self.warnings: list[str] = []
        self.unsaved_batches: dict[str, Any] = {}
        ledger = self.manifest.ledger
        self._problems: dict[str, str] = {}
        self._opened: dict[str, TensorFile] = {}
        self._mixtures: dict[tuple[float, ...], dict[str, Tensor]] = {}
        sizes = (path.stat().st_size for name in ledger.files if (path := folder / name).exists())
        self._small = open_file is None and sum(sizes) <= _SMALL_RUN_BYTES
        self._open_file = open_file
        self.base = self._open(ledger.base) if ledger.base else None
        self.fingerprints = self.base.fingerprints if self.base else {}
        means = ledger.kind == "means"
        records: list[Snapshot] = []
        if not (final_only and all(ranks.gather(ledger.final is not None))):
            records = self._means_records() if means else self._iterates_records()
        everything = [*records, *filter(None, [ledger.final])]
        files = self._open_all(everything)
        self._warn(ranks, len(everything) - len(files), [f.last for f in files.values() if not f.finite])

        # The stored final iterate is returned when asked for, even if it is NaN.
        final = files.get(ledger.final.file) if ledger.final else None
        views = ranks.gather((final is not None, final is not None and final.finite, ledger.final_differs))
        self.final = final if all(view[0] for view in views) else None
        self.ends_with_final = all(view[1] for view in views)
        # Whether the final weights are no iterate, so that means of iterates must leave them out.
        self._final_apart = means and self.ends_with_final and any(view[2] for view in views)
        usable = [(files[r.file], r.batch) for r in records if r.file in files and files[r.file].finite]
        if means:
            segments = self._between_edges([file for file, _ in usable], ranks)
        else:
            segments = [Segment.of(file, batch) for file, batch in usable]
        spans = ranks.gather({(segment.last, segment.size) for segment in segments})
        segments = [s for s in segments if all((s.last, s.size) in found for found in spans)]
        ending = Segment.of(final, ledger.final.batch) if final and ledger.final else None
        limit = len(segments) + 1 if open_file else ledger.limit
        self.segments = ending_in(
            segments, ending if self.ends_with_final else None, not self._final_apart, limit
        )
        self.last = self.final or (self.segments[-1].file if self.segments else None)
        self.varying = list(dict.fromkeys(name for file in files.values() for name in file.shapes))

    def _iterates_records(self) -> list[Snapshot]:
        """At the spacing that leaves room for the final one."""
        ledger = self.manifest.ledger
        return ledger.thinned(ledger.snapshots)[: ledger.limit - 1] if ledger.final else ledger.snapshots

    def _means_records(self) -> list[Snapshot]:
        """The ending includes the running sum, and as a rule the mean that this follows on from."""
        ledger = self.manifest.ledger
        tail = [ledger.carry, ledger.partial]
        if (ending := ledger.ending) and self._open(ending.file):
            tail = [ledger.carry if ledger.carry and ledger.carry.first != ending.first else None, ending]
        records = dict.fromkeys([*ledger.snapshots, *ledger.joints, *filter(None, tail)])
        return sorted(records, key=lambda record: record.last)

    def _between_edges(self, files: Sequence[TensorFile], ranks: Ranks) -> list[Segment]:
        """A file that is no snapshot, or that some rank lacks, is no edge."""
        ledger = self.manifest.ledger
        segments = of_means(files, ledger.diverged)
        lasts = [segment.last for segment in segments]
        edges = {snapshot.last for snapshot in ledger.snapshots}.intersection(lasts).union(lasts[-1:])
        return joined_at(segments, set.intersection(*ranks.gather(edges)))

    def _open(self, name: str) -> TensorFile | None:
        try:
            if name not in self._opened:
                self._opened[name] = (
                    self._open_file(name)
                    if self._open_file
                    else TensorFile.open(self.folder / name, kept=self._small).checked()
                )
            return self._opened[name]
        except FileNotFoundError:
            self._problems[name] = "is missing"
        except READ_ERRORS as error:
            self._problems[name] = f"is truncated or damaged ({describe(error)})"
        return None

    def _open_all(self, records: Sequence[Snapshot]) -> dict[str, TensorFile]:
        opened = [file for record in records if (file := self._open(record.file))]
        if self.base and not all(map(self._is_complete, opened)):
            self._problems[self.base.path.name] = "was lost, and could be rebuilt only in part"
        return {file.path.name: file for file in opened if self._is_complete(file)}

    def _is_complete(self, file: TensorFile) -> bool:
        """Whether it and what is left of the base make a whole model."""
        if self.base is not None and self.base.whole:
            return self.base.trimmed.keys() <= file.shapes.keys()
        return not set(self._names).difference(self.shapes(file), self.fingerprints)

    def _warn(self, ranks: Ranks, lost: int, diverged: list[int]) -> None:
        views = ranks.gather((self._problems, lost, [*self.manifest.ledger.diverged, *diverged]))
        if problems := [problem for view in views for problem in view[0].items()]:
            (name, problem), count = problems[0], max(view[1] for view in views)
            self.warnings.append(f"{count} snapshots were left out: {self.folder / name} {problem}.")
        if steps := ", ".join(map(str, sorted({step for view in views for step in view[2]}))):
            self.warnings.append(f"Snapshots with NaN or infinite weights were left out (step {steps}).")

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def progress(self) -> list[float]:
        """For each segment, the share of the run that was done at its middle."""
        origin, end = self.segments[0].first - 1, self.segments[-1].last
        return [((s.first + s.last) / 2 - origin) / (end - origin) for s in self.segments]

    def is_one_iterate(self, weights: Tensor) -> bool:
        used = weights.nonzero().flatten().tolist()
        return len(used) == 1 and self.segments[used[0]].size == 1

    def _shares(self, weights: Tensor) -> list[float]:
        shares: list[float] = weights.tolist()
        if self._final_apart and len(shares) > 1 and shares[-1]:
            *iterates, final = shares
            if math.isclose(iterates[-1] / self.segments[-2].size, final, rel_tol=1e-9):
                return [*(share / (1 - final) for share in iterates), 0.0]
        return shares

    def terms(self, weights: Tensor) -> list[tuple[TensorFile, float]]:
        return _terms(self.segments, self._shares(weights))

    def mixture(self, weights: Tensor, names: Collection[str] | None = None) -> dict[str, Tensor]:
        """The entries that vary over the run, weighted: at least those named, and by default all."""
        key = tuple(weights.tolist())
        if key in self._mixtures:
            return self._mixtures[key]
        shares = self._shares(weights)
        heaviest = self.segments[max(range(len(shares)), key=lambda place: (shares[place], place))]
        mixture = dict(mix_files(self.terms(weights), self.base, names or self.varying, heaviest.file))
        # A winner is needed again in the next round. Only a small model's are worth their memory.
        size = sum(tensor.nbytes for tensor in mixture.values())
        if self._small and not names and (len(self._mixtures) + 1) * size <= _SMALL_RUN_BYTES:
            self._mixtures[key] = mixture
        return mixture

    def whole(self, file: TensorFile) -> dict[str, Tensor]:
        """A stored model. Where the newest snapshot stands in for the final iterate, that snapshot."""
        return dict(self.stream(file))

    def stream(self, file: TensorFile) -> Iterator[tuple[str, Tensor]]:
        """`whole`, a few entries at a time."""
        if not self._is_complete(file):
            raise OSError(" ".join([f"{file.path} lacks tensors that the base should hold.", *self.warnings]))
        stands_in = file is self.last and self.final is None
        terms = _terms(self.segments[-1:], [1.0]) if stands_in else [(file, 1.0)]
        return mix_files(terms, self.base, self.shapes(file), file)

    def completed(self, average: TensorFile) -> dict[str, Tensor]:
        """A stored running average, with the first values of the entries that only began to move after it."""
        earlier = [segment.file for segment in self.segments if segment.last <= average.last]
        late = set(self.varying).difference(average.shapes, *(file.shapes for file in earlier))
        first = self.base.read(late & self.base.shapes.keys()) if self.base else iter(())
        return dict(first) | dict(average.read(average.shapes))

    def shapes(self, file: TensorFile) -> dict[str, tuple[int, ...]]:
        return (self.base.shapes if self.base else {}) | file.shapes


def _terms(segments: Sequence[Segment], weights: Sequence[float]) -> list[tuple[TensorFile, float]]:
    parts: dict[TensorFile, list[float]] = defaultdict(list)
    for segment, weight in zip(segments, weights, strict=True):
        for file, share in segment.shares if weight else ():
            parts[file].append(weight * share / segment.size)
    # Within a window the files cancel, all but those at its two edges.
    return [(file, sum(p)) for file, p in parts.items() if abs(sum(p)) > 1e-12 * sum(map(abs, p))]
