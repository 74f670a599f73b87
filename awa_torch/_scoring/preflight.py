"""Try the loss before training, leaving no trace in the model, the data or the random generators."""

from typing import Any

import torch

from awa_torch._model.batches import cloned, count_rows
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.examples import IndexedExamples
from awa_torch._scoring.isolation import buffers_preserved, evaluating, own_randomness
from awa_torch._scoring.loaders import is_indexed
from awa_torch.methods._base import check_bounded


def _first_batch(loader: Any) -> tuple[Any, int | None]:
    if is_indexed(loader):
        examples = IndexedExamples(loader, loader.batch_size or 32, Ranks())
        for piece in examples.pieces(torch.arange(len(examples)))[1]:
            return piece.batch, piece.size
    else:
        for batch in loader:
            return batch, None
    raise ValueError("The held-out data is empty. Pass a loader with at least one example.")


def check_loss(evaluator: Evaluator, bounded: bool, loader: Any = None, batch: Any = None) -> None:
    """Score `batch`, or else a batch of `loader`. A collective."""
    model, ranks = evaluator.model, evaluator.ranks

    def score(batch: Any, size: int | None) -> None:
        if size is None and count_rows(batch) == 1:
            size = 1
        losses = evaluator.batch_losses(cloned(batch), size)
        if bounded:
            check_bounded(losses)

    with own_randomness(0, ModelState(model).device), buffers_preserved(model), evaluating(model):
        found = ranks.together(lambda: _first_batch(loader) if batch is None else (batch, None))
        ranks.together(lambda: score(*found))
