"""Number the examples of any loader, so that chosen ones can be fetched without holding them all."""

import random
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from awa_torch._evaluation.data.batch_store import BatchStore
from awa_torch._evaluation.data.loaders import (
    Access,
    access_to,
    batches_of,
    known_indices,
    rebuilt,
    sampler_of,
)
from awa_torch._model.batches import cloned, count_rows, fingerprint, size_in_bytes, take_rows
from awa_torch._model.ranks import Ranks
from awa_torch._model.sandbox import sandbox
from awa_torch._model.sandbox.defaults import (
    own_defaults,
)

DEFAULT_STREAM_LIMIT = 10_000
# Batches beyond this many bytes are fetched again, or for a stream spooled to disk.
MEMORY_BUDGET = 64 << 20
_MOST_SAMPLED_INDICES = 1_000_000
EMPTY = "The held-out data is empty, or an iterator that is used up. Pass a DataLoader."


class Sample(NamedTuple):
    """One batch to try a loss on. A `prepared` one has been through the host's transfer hooks."""

    batch: Any
    size: int | None = None
    prepared: bool = False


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
        places = self._places(numbers)
        return self._fetch(numbers[places] - self._offset, places)

    @abstractmethod
    def batches(self, only: Sequence[int] | None = None) -> tuple[int, Iterator[Any]]:
        """This rank's batches, or those with the numbers in `only`, and first how many they are."""

    def _places(self, numbers: Tensor) -> Tensor:
        """The places in a request that this rank serves."""
        if self._shared:
            return torch.arange(len(numbers))[self._ranks.rank :: self._ranks.size]
        return ((numbers >= self._offset) & (numbers < self._offset + self._count)).nonzero().flatten()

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
        self,
        loader: DataLoader[Any],
        limit: int | None,
        ranks: Ranks,
        only: Sequence[Any] | None = None,
    ) -> None:
        """Beyond `limit`, take a random sample."""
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
        self._cached: tuple[list[Any], list[Piece]] | None = None
        self._batch_size: int = loader.batch_size or getattr(loader.batch_sampler, "batch_size", 1)
        super().__init__(len(indices), shared, ranks)

    def _same_on_all_ranks(self, ranks: Ranks) -> bool:
        """Unless ranks plainly hold different data, take it as the same: that can only waste examples."""
        dataset: Any = self._loader.dataset

        def look() -> tuple[int, str | None]:
            size = len(dataset) if hasattr(dataset, "__len__") else 0
            prints = {fingerprint(batch) for batch in self._own_loader([[0]] * 3)} if size else set()
            return size, prints.pop() if len(prints) == 1 else None

        sizes, prints = zip(*ranks.gather(ranks.together(look)), strict=True)
        return len(set(sizes)) == 1 and (None in prints or len(set(prints)) == 1)

    def _selections(self, own: Sequence[int], size: int) -> list[list[int]]:
        """Positions in `own`, a batch at a time."""
        if self._group is None:
            return [list(range(start, min(start + size, len(own)))) for start in range(0, len(own), size)]
        grouped = defaultdict(list)
        for position, number in enumerate(own):
            grouped[self._group[self._indices[number]]].append(position)
        return list(grouped.values())

    def batches(self, only: Sequence[int] | None = None) -> tuple[int, Iterator[Any]]:
        places = self._places(torch.arange(len(self), device="cpu"))
        count, pieces = self._fetch(places - self._offset, places, only)
        return count, (piece.batch for piece in pieces)

    def _fetch(
        self, own: Tensor, places: Tensor, only: Sequence[int] | None = None
    ) -> tuple[int, Iterator[Piece]]:
        selections: list[Any] = [
            slice(at, at + self._batch_size) for at in range(0, len(own), self._batch_size)
        ]
        if self._group is not None:
            selections = self._selections(own.tolist(), self._batch_size)
        if only is not None:
            selections = [selections[number] for number in only]
        return len(selections), self._read([(own[chosen].tolist(), places[chosen]) for chosen in selections])

    def _read(self, wanted: list[tuple[list[int], Tensor]]) -> Iterator[Piece]:
        """Contenders are scored one after another on the same examples, so the last request is kept."""
        request = [(numbers, places.tolist()) for numbers, places in wanted]
        if self._cached is not None and self._cached[0] == request:
            yield from (piece._replace(batch=cloned(piece.batch)) for piece in self._cached[1])
        elif wanted:
            batches = self._own_loader([[self._indices[n] for n in numbers] for numbers, _ in wanted])
            pieces = (Piece(b, len(places), places) for b, (_, places) in zip(batches, wanted, strict=True))
            yield from self._keeping(request, pieces)

    def _keeping(self, request: list[Any], pieces: Iterator[Piece]) -> Iterator[Piece]:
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
        workers = min(self._loader.num_workers, -(-len(index_lists) // 4))
        return rebuilt(self._loader, batch_sampler=index_lists, num_workers=workers)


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
        self._batches = BatchStore(MEMORY_BUDGET, scratch)
        self._sizes: list[int] = []
        self._cuttable: list[bool] = []
        self.cut_short = False
        prints = ranks.together(lambda: self._read(stream, limit, count_losses, ranks))
        seen = ranks.gather(prints)
        self._starts = torch.tensor(list(accumulate(self._sizes, initial=0)))
        shared = all(other == prints for other in seen)
        super().__init__(sum(self._sizes), shared, ranks)

    def _read(
        self, stream: Iterable[Any], limit: int | None, count_losses: Callable[[Any], int], ranks: Ranks
    ) -> list[str]:
        prints, total = [], 0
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
            self._batches.append(batch)
            self._sizes.append(size)
            self._cuttable.append(rows is not None and rows_are_examples)
            total += max(size, 1)
            if limit is not None and total >= limit:
                self.cut_short = True
                break
        return prints

    def batches(self, only: Sequence[int] | None = None) -> tuple[int, Iterator[Any]]:
        """They are not cut, so ranks that share a stream all get each of them."""
        sources = range(len(self._batches)) if only is None else only
        return len(sources), (self._batches[source] for source in sources)

    def numbers_of(self, batch: int) -> Tensor:
        return torch.arange(int(self._starts[batch]), int(self._starts[batch + 1]))

    def _fetch(self, own: Tensor, places: Tensor) -> tuple[int, Iterator[Piece]]:
        sources = torch.searchsorted(self._starts, own, right=True) - 1
        wanted = sources.unique().tolist()

        def piece(source: int) -> Piece:
            chosen = sources == source
            rows, batch = own[chosen] - self._starts[source], self._batches[source]
            if self._cuttable[source]:
                return Piece(take_rows(batch, rows), len(rows), places[chosen])
            return Piece(batch, self._sizes[source], places[chosen], rows)

        return len(wanted), map(piece, wanted)

    def close(self) -> None:
        self._batches.close()


class Replay:
    """Examples as a loader, which gives the same batches each time and equally many on every rank."""

    def __init__(
        self, examples: Examples, ranks: Ranks, prepared: bool = False, only: Sequence[int] | None = None
    ) -> None:
        self._examples, self.prepared, self._only = examples, prepared, only
        self._count = min(ranks.gather(examples.batches(only)[0]))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        """A host reads it under the user's default device."""
        with own_defaults():
            batches = self._examples.batches(self._only)[1]
        for _ in range(self._count):
            with own_defaults():
                batch = next(batches)
            yield batch


def sample_of(batch: Any, prepared: bool = False) -> Sample:
    return Sample(cloned(batch), 1 if count_rows(batch) == 1 else None, prepared)


def first_batch(loader: Any) -> tuple[Sample, Iterable[Any]]:
    """The first batch, and a loader that still gives it."""
    if access_to(loader) is Access.SPLIT:
        examples = IndexedExamples(loader, None, Ranks())
        first = torch.arange(min(len(examples), loader.batch_size or 32), device="cpu")
        for piece in examples.pieces(first)[1]:
            return Sample(piece.batch, piece.size), loader
    else:
        batches = batches_of(loader)
        for batch in batches:
            return sample_of(batch), chain([batch], batches)
    raise ValueError(EMPTY)


def identity(loader: Any) -> str | None:
    """Tells a map-style data set from others, in any process. Streams cannot be told apart."""
    if access_to(loader) < Access.SPLIT:
        return None
    with sandbox(data=[loader]):
        examples = IndexedExamples(loader, None, Ranks())
        return f"{len(examples)}-{fingerprint(examples.any_batch())[:16]}" if len(examples) else None
