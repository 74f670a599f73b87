"""Run a loss over chosen examples, sharing the work between ranks."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from awa_torch._messages import describe
from awa_torch._model.batches import cloned, moved
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._scoring.examples import (
    DEFAULT_STREAM_LIMIT,
    Examples,
    IndexedExamples,
    Piece,
    StreamedExamples,
)
from awa_torch._scoring.isolation import evaluating
from awa_torch._scoring.loaders import is_indexed
from awa_torch.losses import _LossFn

_SHAPE_REMEDY = 'It must return one loss for each example: use reduction="none" and reduce other dimensions.'


class LossFailedError(ValueError):
    """The loss function raised."""


@dataclass
class Evaluator:
    """`prepare` takes a batch from a loader to the model; `context` wraps each call of the loss."""

    model: nn.Module
    loss_fn: _LossFn
    ranks: Ranks
    prepare: Callable[[Any], Any]
    context: Callable[[], AbstractContextManager[Any]] = nullcontext
    bar: "tqdm[Any] | None" = None
    _models_scored: int = 0

    def for_training_batches(self) -> "Evaluator":
        """These were taken on their way into the model, so the transfer hooks have already run."""
        return replace(self, prepare=partial(moved, device=ModelState(self.model).device))

    def open(self, loader: Iterable[Any], limit: int | None, scratch: Path | None = None) -> Examples:
        if is_indexed(loader):
            return IndexedExamples(loader, limit, self.ranks)
        return StreamedExamples(loader, limit or DEFAULT_STREAM_LIMIT, self.ranks, self.count_losses, scratch)

    def call(self, batch: Any) -> Any:
        batch = self.prepare(batch)
        try:
            with self.context():
                return self.loss_fn(self.model, batch)
        except Exception as error:
            raise LossFailedError(
                f"The loss failed on a batch with {describe(error).rstrip('.')}. "
                "Pass a loss_fn(module, batch) that returns the loss of each example."
            ) from error

    def batch_losses(self, batch: Any, size: int | None) -> Tensor:
        losses = self.call(batch)
        if not isinstance(losses, Tensor):
            raise ValueError(f"loss_fn returned a {type(losses).__name__}, not a tensor. {_SHAPE_REMEDY}")
        count = len(losses) if losses.ndim else 1
        if losses.numel() != count or size not in (None, count) or (losses.ndim == 0 and size != 1):
            examples = "a batch" if size is None else f"{size} examples"
            raise ValueError(f"loss_fn returned shape {tuple(losses.shape)} for {examples}. {_SHAPE_REMEDY}")
        return losses.detach().reshape(-1).cpu().double()

    def count_losses(self, batch: Any) -> int:
        with evaluating(self.model):
            losses = self.call(batch)
        # A loss of the wrong shape is reported when it is scored, by which time the size is known.
        return len(losses) if isinstance(losses, Tensor) and losses.ndim else 1

    def visit(
        self, examples: Examples, numbers: Tensor, use: Callable[[Piece], None], lockstep: bool
    ) -> None:
        """Pass this rank's batches to `use`. In lockstep every rank makes the same number of forward passes."""
        count, pieces = examples.pieces(numbers)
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
        if self.bar is not None:
            self._models_scored += 1
            self.bar.set_description(f"awa: scoring model {self._models_scored}", refresh=False)
            self.bar.reset(total=len(numbers))

        def score(piece: Piece) -> None:
            losses = self.batch_losses(piece.batch, piece.size)
            found.append((piece.places, losses if piece.rows is None else losses[piece.rows]))
            if self.bar is not None:
                self.bar.update(min(len(piece.places) * self.ranks.size, len(numbers) - self.bar.n))

        with evaluating(self.model):
            self.visit(examples, numbers, score, lockstep=self.ranks.sharded)
        losses = torch.empty(len(numbers), dtype=torch.float64)
        for places, values in chain.from_iterable(self.ranks.gather(found)):
            losses[places] = values
        return losses
