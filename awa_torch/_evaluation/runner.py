"""Run a loss over chosen examples, sharing the work between ranks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from awa_torch._evaluation.data.examples import (
    DEFAULT_STREAM_LIMIT,
    Examples,
    IndexedExamples,
    Piece,
    StreamedExamples,
)
from awa_torch._evaluation.data.loaders import Access, access_to, batches_of
from awa_torch._evaluation.forward import Forward
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._messages import describe
from awa_torch._model.batches import cloned, examples_in
from awa_torch._model.ranks import Ranks
from awa_torch._model.sandbox.defaults import (
    derived_seed,
    own_defaults,
    reseed,
    users_defaults,
)
from awa_torch._model.state import ModelState
from awa_torch.losses import _LossFn

T = TypeVar("T")

SHAPE_REMEDY = 'It must return one loss for each example (use reduction="none"), or one number for the batch.'
_LOSS_FAILED = (
    "The loss failed on a batch with {}. Pass a loss_fn(module, batch) that returns the loss of each example."
)


class LossFailedError(ValueError):
    """The loss function raised."""


@dataclass
class LossRunner:
    """Runs a model as its host would.

    Attributes:
        prepared: The batches were taken on their way into the model, so the transfer hooks have already run.
        per_example: The loss gives one value for each example.
        failure: The message if the loss raises, with a place for what it raised.
    """

    forward: Forward
    loss_fn: _LossFn
    ranks: Ranks
    prepared: bool = False
    per_example: bool = True
    seed: int = 0
    bar: "tqdm[Any] | None" = None
    failure: str = _LOSS_FAILED

    def for_training_batches(self) -> "LossRunner":
        return replace(self, prepared=True)

    def prepare(self, batch: Any) -> Any:
        return self.forward.to_device(batch) if self.prepared else self.forward.prepare(batch)

    def open(self, loader: Any, limit: int | None, scratch: Path | None = None) -> Examples:
        if access_to(loader) is Access.SPLIT:
            return IndexedExamples(loader, limit, self.ranks)
        return StreamedExamples(
            batches_of(loader), limit or DEFAULT_STREAM_LIMIT, self.ranks, self.count_losses, scratch
        )

    def call(self, batch: Any) -> Any:
        with users_defaults():
            batch = self.prepare(batch)
            try:
                return self.forward.call(self.loss_fn, batch)
            except Exception as error:
                raise LossFailedError(self.failure.format(describe(error).rstrip("."))) from error

    def batch_losses(self, batch: Any, size: int | None) -> Tensor:
        return checked_losses(self.call(batch), size)

    def count_losses(self, batch: Any) -> int:
        """How many examples a stream's batch holds."""
        if not self.per_example:
            return examples_in(batch)
        with self.forward.eval_mode():
            losses = self.call(batch)
        # A loss of the wrong shape is reported when it is scored, by which time the size is known.
        return len(losses) if isinstance(losses, Tensor) and losses.ndim else 1

    def paired(self, items: Iterator[T], keys: Iterable[object]) -> Iterator[T]:
        """Fetch and use each item under the seed of its key, so that every model meets the same random numbers."""
        device = ModelState(self.forward.model).device
        for key in keys:
            seed = derived_seed(self.seed, self.ranks.rank, key)
            reseed(seed, device)
            with own_defaults():
                item = next(items)
            reseed(seed + 1, device)
            yield item
        next(items, None)

    def advance(self, examples: int) -> None:
        if self.bar is not None:
            self.bar.total = max(self.bar.total or 0, self.bar.n + examples)
            self.bar.update(examples)

    def visit(
        self, examples: Examples, numbers: Tensor, use: Callable[[Piece], None], lockstep: bool
    ) -> None:
        """Pass this rank's batches to `use`. In lockstep every rank makes the same number of forward passes."""
        count, pieces = examples.pieces(numbers)
        pieces = self.paired(pieces, [(numbers[:1].tolist(), place) for place in range(count)])
        if not lockstep or self.ranks.size == 1:

            def use_all() -> None:
                for piece in pieces:
                    use(piece)

            self.ranks.together(use_all)
            return
        counts = self.ranks.gather(count)
        filler = self.ranks.together(lambda: examples.any_batch() if count < max(counts) else None)
        for _ in range(max(counts)):
            piece = self.ranks.together(lambda: next(pieces, None))
            self.ranks.together(partial(use, piece) if piece else partial(self.call, cloned(filler)))

    def losses(self, examples: Examples, numbers: Tensor) -> Tensor:
        """The float64 loss of each example, the same on every rank."""
        found: list[tuple[Tensor, Tensor]] = []

        def score(piece: Piece) -> None:
            losses = self.batch_losses(piece.batch, piece.size)
            found.append((piece.places, losses if piece.rows is None else losses[piece.rows]))
            self.advance(len(piece.places))

        with self.forward.eval_mode():
            self.visit(examples, numbers, score, lockstep=self.ranks.sharded)
        self.advance(len(numbers) - sum(len(places) for places, _ in found))
        losses = torch.empty(len(numbers), dtype=torch.float64, device="cpu")
        for places, values in chain.from_iterable(self.ranks.gather(found)):
            losses[places] = values
        return losses

    def validate(
        self, name: str, loader: Iterable[Any], most: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        """A loss that gives one number for a batch is a validation of its own, over the loader's batches."""
        logged, ranks, batches = LoggedMetrics(), self.ranks, islice(batches_of(loader), most)
        with self.forward.eval_mode():
            for number in count():
                batch = ranks.together(lambda: next(batches, None))
                if any(ranks.gather(batch is None)):
                    break
                if number == 0:
                    logged.first_batch = self.prepare(cloned(batch))
                size = examples_in(batch)
                logged.steps[name].append((number, float(ranks.together(partial(self.call, batch))), size))
                logged.examples += size
        logged.record_mean(name, ranks.gather(logged.steps[name]))
        return logged


def checked_losses(losses: object, size: int | None) -> Tensor:
    if not isinstance(losses, Tensor):
        raise ValueError(f"loss_fn returned a {type(losses).__name__}, not a tensor. {SHAPE_REMEDY}")
    count = len(losses) if losses.ndim else 1
    if losses.numel() != count or size not in (None, count) or (losses.ndim == 0 and size != 1):
        examples = "a batch" if size is None else f"{size} examples"
        raise ValueError(f"loss_fn returned shape {tuple(losses.shape)} for {examples}. {SHAPE_REMEDY}")
    return losses.detach().reshape(-1).cpu().double()
