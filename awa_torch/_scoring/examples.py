"""Number the examples of any loader, so that chosen ones can be fetched without holding them all."""

import random
import tempfile
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from awa_torch._model.batches import cloned, count_rows, fingerprint, is_plain, size_in_bytes, take_rows
from awa_torch._model.ranks import Ranks
from awa_torch._scoring.loaders import known_indices, sampler_of
from awa_torch._store.files import SCRATCH_PREFIX

DEFAULT_STREAM_LIMIT = 10_000
# Batches beyond this many bytes are fetched again, or for a stream spooled to disk.
MEMORY_BUDGET = 64 << 20
_MOST_SAMPLED_INDICES = 1_000_000


class Piece(NamedTuple):
    """A batch of `size` examples, of which `rows` (None for all) fill `places` in the request."""

    batch: Any
    size: int
    places: Tensor
    rows: Tensor | None = None


class Examples(ABC):
    """Examples numbered across all ranks. Each is served by one rank only, so none is counted twice."""

    def __init__(self, count: int, shared: bool, ranks: Ranks) -> None:
        self._ranks, self._shared, self._count = ranks, shared, count
        counts = [count] if shared else ranks.gather(count)
        self._offset = 0 if shared else sum(counts[: ranks.rank])
        self._total = sum(counts)

    def __len__(self) -> int:
        return self._total

    def pieces(self, numbers: Tensor) -> tuple[int, Iterator[Piece]]:
        """How many batches this rank has for the request, and the batches."""
        if self._shared:
            places = torch.arange(len(numbers))[self._ranks.rank :: self._ranks.size]
        else:
            places = ((numbers >= self._offset) & (numbers < self._offset + self._count)).nonzero().flatten()
        return self._fetch(numbers[places] - self._offset, places)

    def close(self) -> None:  # noqa: B027
        """Free any files."""

    def any_batch(self) -> Any:
        if self._count == 0:
            raise ValueError(
                f"Rank {self._ranks.rank} has no held-out example; a sharded model needs one on each."
            )
        first = torch.zeros(1, dtype=torch.long)
        return next(self._fetch(first, first)[1]).batch

    @abstractmethod
    def _fetch(self, own: Tensor, places: Tensor) -> tuple[int, Iterator[Piece]]: ...


def _sampled_batches(loader: DataLoader[Any]) -> list[list[Any]]:
    sampler = sampler_of(loader) or loader.batch_sampler
    generator = getattr(sampler, "generator", None)
    state = generator.get_state() if isinstance(generator, torch.Generator) else None
    most = _MOST_SAMPLED_INDICES // (loader.batch_size or 32)
    batches = [list(batch) for batch in islice(loader.batch_sampler or (), most)]
    if generator is not None and state is not None:
        generator.set_state(state)
    return batches


class IndexedExamples(Examples):
    """A map-style data set, read through loaders of our own so that the user's is left untouched."""

    def __init__(
        self, loader: DataLoader[Any], limit: int | None, ranks: Ranks, only: Sequence[Any] | None = None
    ) -> None:
        self._loader = loader
        shared = ranks.size == 1 or self._same_on_all_ranks(ranks)
        indices = known_indices(loader) if only is None else only
        # A custom batch sampler may group examples of one shape, so its groups are never mixed.
        self._group: dict[Any, int] | None = None
        if not isinstance(indices, range):
            own = _sampled_batches(loader) if indices is None else [list(indices)]
            batches = [batch for part in ranks.gather(own) for batch in part] if shared else own
            group = {index: number for number, batch in enumerate(batches) for index in batch}
            indices, self._group = list(group), None if sampler_of(loader) is not None else group
        if limit is not None and len(indices) > (kept := limit if shared else -(-limit // ranks.size)):
            indices = random.sample(indices, kept)
        self._indices = indices
        self._cached: tuple[Tensor, list[Piece]] | None = None
        super().__init__(len(indices), shared, ranks)

    def _same_on_all_ranks(self, ranks: Ranks) -> bool:
        """Unless ranks plainly hold different data, take it as the same: that can only waste examples."""
        dataset: Any = self._loader.dataset

        def look() -> tuple[int, str | None]:
            size = len(dataset) if hasattr(dataset, "__len__") else 0
            prints = {fingerprint(dataset[0]) for _ in range(3 if size else 0)}
            return size, prints.pop() if len(prints) == 1 else None

        sizes, prints = zip(*ranks.gather(ranks.together(look)), strict=True)
        return len(set(sizes)) == 1 and (None in prints or len(set(prints)) == 1)

    def _fetch(self, own: Tensor, places: Tensor) -> tuple[int, Iterator[Piece]]:
        """Contenders are scored one after another on the same fold, so the last request is kept."""
        if self._cached is not None and torch.equal(self._cached[0], torch.stack([own, places])):
            kept = self._cached[1]
            return len(kept), (piece._replace(batch=cloned(piece.batch)) for piece in kept)
        indices = [self._indices[number] for number in own.tolist()]
        if self._group is None:
            size = self._loader.batch_size or self._loader.batch_sampler.batch_size  # type: ignore[union-attr]
            runs = [range(start, min(start + size, len(own))) for start in range(0, len(own), size)]
            selections: list[Sequence[int]] = list(runs)
        else:
            grouped = defaultdict(list)
            for position, index in enumerate(indices):
                grouped[self._group[index]].append(position)
            selections = list(grouped.values())
        batches = self._own_loader([[indices[position] for position in chosen] for chosen in selections])
        pieces = (
            Piece(batch, len(chosen), places[list(chosen)])
            for batch, chosen in zip(batches, selections, strict=True)
        )
        return len(selections), self._keeping(torch.stack([own, places]), pieces)

    def _keeping(self, request: Tensor, pieces: Iterator[Piece]) -> Iterator[Piece]:
        self._cached, kept, used = None, [], 0
        for piece in pieces:
            used += size_in_bytes(piece.batch)
            if used <= MEMORY_BUDGET:
                kept.append(piece._replace(batch=cloned(piece.batch)))
            else:
                kept.clear()
            yield piece
        if used <= MEMORY_BUDGET:
            self._cached = request, kept

    def _own_loader(self, index_lists: list[list[Any]]) -> DataLoader[Any]:
        loader = self._loader
        # Starting workers costs more than a short request saves.
        workers = loader.num_workers if len(index_lists) > 4 * loader.num_workers else 0
        return DataLoader(
            loader.dataset,
            batch_sampler=index_lists,
            collate_fn=loader.collate_fn,
            num_workers=workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context if workers else None,
        )


class StreamedExamples(Examples):
    """The first `limit` examples of any iterable. It is read once, as it may never repeat or never end."""

    def __init__(
        self,
        stream: Iterable[Any],
        limit: int | None,
        ranks: Ranks,
        count_losses: Callable[[Any], int],
        scratch: Path | None = None,
    ) -> None:
        self._batches: list[Any] = []
        self._sizes: list[int] = []
        self._cuttable: list[bool] = []
        self._spool: tempfile.TemporaryDirectory[str] | None = None
        self.cut_short = False
        prints = ranks.together(lambda: self._read(stream, limit, count_losses, scratch, ranks))
        seen = ranks.gather(prints)
        self._starts = torch.tensor(list(accumulate(self._sizes, initial=0)))
        shared = all(other == prints for other in seen)
        super().__init__(sum(self._sizes), shared, ranks)

    def _read(
        self,
        stream: Iterable[Any],
        limit: int | None,
        count_losses: Callable[[Any], int],
        scratch: Path | None,
        ranks: Ranks,
    ) -> list[str]:
        prints, used, total = [], 0, 0
        rows_are_examples = True
        for batch in stream:
            rows = count_rows(batch)
            # A sharded forward pass is a collective, and the ranks' streams may differ in length.
            if not self._batches and not ranks.sharded:
                rows_are_examples = rows == count_losses(cloned(batch))
            if rows is None and ranks.sharded:
                raise ValueError(
                    "With a sharded model, streamed batches must be tensors with a row an example."
                )
            size = rows if rows is not None and rows_are_examples else count_losses(cloned(batch))
            if ranks.size > 1:
                prints.append(fingerprint(batch))
            used += size_in_bytes(batch)
            self._batches.append(self._keep(cloned(batch), scratch if used > MEMORY_BUDGET else None))
            self._sizes.append(size)
            self._cuttable.append(rows is not None and rows_are_examples)
            total += max(size, 1)
            if limit is not None and total >= limit:
                self.cut_short = True
                break
        return prints

    def _keep(self, batch: Any, scratch: Path | None) -> Any:
        if scratch is None or not is_plain(batch):
            return batch
        self._spool = self._spool or tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=scratch)
        path = Path(self._spool.name) / f"{len(self._batches)}.pt"
        torch.save(batch, path)
        return path

    def numbers_of(self, batch: int) -> Tensor:
        return torch.arange(int(self._starts[batch]), int(self._starts[batch + 1]))

    def _fetch(self, own: Tensor, places: Tensor) -> tuple[int, Iterator[Piece]]:
        sources = torch.searchsorted(self._starts, own, right=True) - 1
        wanted = sources.unique().tolist()

        def piece(source: int) -> Piece:
            chosen = sources == source
            rows, batch = own[chosen] - self._starts[source], self._batches[source]
            if isinstance(batch, Path):
                batch = torch.load(batch, weights_only=True, mmap=True)
            if self._cuttable[source]:
                return Piece(take_rows(batch, rows), len(rows), places[chosen])
            return Piece(cloned(batch), self._sizes[source], places[chosen], rows)

        return len(wanted), map(piece, wanted)

    def close(self) -> None:
        if self._spool is not None:
            self._spool.cleanup()
