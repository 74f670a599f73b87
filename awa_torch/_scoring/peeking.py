"""A first look at held-out data, which leaves it as it was."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import torch

from awa_torch._model.batches import cloned, count_rows, fingerprint
from awa_torch._model.ranks import Ranks
from awa_torch._scoring.examples import IndexedExamples
from awa_torch._scoring.isolation import creating_on, own_randomness
from awa_torch._scoring.loaders import batches_of, is_dealt
from awa_torch._scoring.measure import Sample

EMPTY = "The held-out data is empty, or an iterator that is used up. Pass a DataLoader."


def sample_of(batch: Any, prepared: bool = False) -> Sample:
    return Sample(cloned(batch), 1 if count_rows(batch) == 1 else None, prepared)


def peek(loader: Iterable[Any]) -> tuple[Sample, Iterable[Any]]:
    """The first batch, and a loader that still gives it."""
    if is_dealt(loader):
        examples = IndexedExamples(loader, None, Ranks())
        first = torch.arange(min(len(examples), loader.batch_size or 32), device="cpu")
        for piece in examples.pieces(first)[1]:
            return Sample(piece.batch, piece.size), loader
    else:
        batches = batches_of(loader)
        for batch in batches:
            return sample_of(batch), chain([batch], batches)
    raise ValueError(EMPTY)


def identity(loader: object) -> str | None:
    """Tells a map-style data set from others, in any process. Streams cannot be told apart."""
    if not is_dealt(loader):
        return None
    with own_randomness(0, torch.device("cpu")), creating_on("cpu"):
        examples = IndexedExamples(loader, None, Ranks())
        return f"{len(examples)}-{fingerprint(examples.any_batch())[:16]}" if len(examples) else None
