"""Batches as training drew them, fetched once and without moving the user's loaders or generators on."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from awa_torch._evaluation.data.batch_store import BatchStore
from awa_torch._evaluation.data.loaders import redrawn
from awa_torch._evaluation.runner import LossRunner
from awa_torch._model.batches import cloned, examples_in
from awa_torch._model.kinds.kind import NoTrainingDataError
from awa_torch._model.ranks import Ranks
from awa_torch._model.sandbox.saved_state import SavedState

_MEMORY_BUDGET = 256 << 20  # further batches wait on disk
_MOST_INDICES = 1_000_000  # a sampler may never end
_USUAL_BATCH_SIZE = 32
# Training's own running statistics, at torch's momentum, amount to about 20 batches.
_ROUGH_SHARE, _FEWEST_ROUGH = 0.25, 512
_FORWARD_FAILED = "{}; forward= takes a function (model, batch) that runs the model on a batch of train_data"


def _own_copy(sampler: Any, dataset: Any) -> Any:
    """A sampler may count epochs or hold generators of any kind. The data itself is not copied."""
    shared = {}
    while dataset is not None and id(dataset) not in shared:
        shared[id(dataset)] = dataset
        dataset = getattr(dataset, "dataset", None)
    try:
        return copy.deepcopy(sampler, shared)
    except Exception:
        return sampler


def _draws(loader: DataLoader[Any], count: int, ranks: Ranks, sampler: Any) -> list[Any]:
    """Some of an epoch's draws, from all over it: its start may hold one class only."""
    batched = loader.batch_sampler is not None
    sampler = _own_copy(sampler, loader.dataset)
    most = _MOST_INDICES // (loader.batch_size or _USUAL_BATCH_SIZE)
    epoch = [list(draw) if batched else draw for draw in islice(sampler, most)]
    order = torch.randperm(len(epoch), device="cpu").roll(ranks.rank * len(epoch) // ranks.size)
    chosen = []
    for place in order.tolist():
        chosen.append(epoch[place])
        count -= len(epoch[place]) if batched else 1
        if count <= 0:
            break
    return chosen


def _loaders_in(collection: object) -> list[Any]:
    parts = list(collection.values()) if isinstance(collection, Mapping) else collection
    if isinstance(parts, list | tuple) and all(isinstance(part, DataLoader) for part in parts):
        return list(parts)
    return []


def _stand_in(loader: Any, count: int, ranks: Ranks, stack: ExitStack) -> Iterable[Any]:
    """An iterable of our own that gives such batches as `loader` does, or failing that `loader` itself."""
    if hasattr(loader, "flattened") and hasattr(loader, "iterables"):  # Lightning's CombinedLoader
        combined = copy.copy(loader)
        combined.flattened = [_stand_in(part, count, ranks, stack) for part in loader.flattened]
        # It gives each batch with two indices.
        return (batch for batch, *_ in combined)
    if parts := _loaders_in(loader):
        together = zip(*(_stand_in(part, count, ranks, stack) for part in parts), strict=False)
        return (
            dict(zip(loader, b, strict=True)) if isinstance(loader, Mapping) else list(b) for b in together
        )
    stack.enter_context(SavedState(data=[loader]))
    batches: Iterable[Any] = redrawn(loader, partial(_draws, loader, count, ranks))
    return batches


class TrainingBatches:
    """Whole batches of about `count` examples over all ranks, equally many on each. Making it is a collective."""

    def __init__(
        self, loader: Iterable[Any], count: int, ranks: Ranks, scratch: Path, cleanup: ExitStack
    ) -> None:
        self._store = cleanup.enter_context(closing(BatchStore(_MEMORY_BUDGET, scratch)))
        self._may_need_splitting = bool(_loaders_in(getattr(loader, "iterables", loader)))
        self._parts: list[Any] = []
        self._examples = 0
        batches = ranks.together(lambda: self._fetch(loader, -(-count // ranks.size), ranks))
        self._batches = batches[: min(ranks.gather(len(batches)))]
        if not self._batches:
            raise ValueError("the training data gave no examples")
        fetched = sum(ranks.gather(self._examples))
        self._rough_count = math.ceil(
            len(self._batches) * max(_ROUGH_SHARE, _FEWEST_ROUGH / min(count, fetched))
        )

    def _fetch(self, loader: Iterable[Any], count: int, ranks: Ranks) -> list[int]:
        """Returns the numbers of the batches to use."""
        several: list[int] = []
        single: list[int] = []
        with ExitStack() as stack:
            for number, batch in enumerate(_stand_in(loader, count, ranks, stack)):
                self._store.append(batch)
                (several if examples_in(batch, _USUAL_BATCH_SIZE) > 1 else single).append(number)
                self._examples += examples_in(batch, _USUAL_BATCH_SIZE)
                if self._examples >= count:
                    break
        # One example left over at the end of an epoch has no variance.
        return several if len(several) >= len(single) else several + single

    def _suit(self, runner: LossRunner) -> None:
        """If the loss cannot take a batch of several loaders, give it those loaders' batches that it can take."""
        if not self._may_need_splitting:
            return
        self._may_need_splitting = False

        def takes(batch: Any) -> bool:
            with suppress(Exception), runner.forward.eval_mode():
                runner.ranks.together(partial(runner.call, cloned(batch)))
                return True
            return False

        if not takes(first := next(iter(self))):
            keys = list(first) if isinstance(first, Mapping) else range(len(first))
            self._parts = [key for key in keys if takes(first[key])]

    def passes(self, runner: LossRunner, rough: bool) -> Callable[[], None]:
        """A call that runs the model on the batches, or on enough of them for `rough` statistics."""
        self._suit(runner)

        def run() -> None:
            with runner.forward.eval_mode():
                for batch in self._copies(self._batches[: self._rough_count] if rough else self._batches):
                    runner.ranks.together(partial(runner.call, batch))

        return run

    def __iter__(self) -> Iterator[Any]:
        return self._copies(self._batches)

    def _copies(self, numbers: list[int]) -> Iterator[Any]:
        for batch in (self._store[number] for number in numbers):
            yield from [batch[key] for key in self._parts] or [batch]


class TrainingData:
    """Batches of `loader`, fetched when they are first needed. Without a loader, `lack` says why there is none."""

    def __init__(
        self, loader: Any, lack: str, count: int, runner: LossRunner, scratch: Path, cleanup: ExitStack
    ) -> None:
        self._loader, self._lack, self._runner = loader, lack, runner
        self._fetch = cache(partial(TrainingBatches, loader, count, runner.ranks, scratch, cleanup))
        self.passes = self._passes if count else None
        self.one_pass = self._one_pass if count and loader is not None else None

    def _passes(self, rough: bool) -> Callable[[], None]:
        if self._loader is None:
            raise NoTrainingDataError(self._lack)
        return self._fetch().passes(self._for_statistics, rough)

    @cached_property
    def _for_statistics(self) -> LossRunner:
        runner = self._runner
        forward = runner.forward.for_statistics(runner.loss_fn)
        return runner if forward is None else replace(runner, loss_fn=forward, failure=_FORWARD_FAILED)

    def _one_pass(self) -> Any:
        return self._runner.call(next(iter(self._fetch())))
