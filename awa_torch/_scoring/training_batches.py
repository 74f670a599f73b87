"""Batches as training drew them, fetched once and without moving the user's loaders or generators on."""

import copy
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from awa_torch._model.batches import cloned, examples_in, is_plain, moved, size_in_bytes
from awa_torch._model.ranks import Ranks
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.memento import Memento
from awa_torch._store import SCRATCH_PREFIX

_MEMORY_BUDGET = 256 << 20  # further batches wait on disk
_MOST_INDICES = 1_000_000  # a sampler may never end
_USUAL_BATCH_SIZE = 32
# Training's own running statistics, at torch's momentum, amount to about 20 batches.
_ROUGH_SHARE, _FEWEST_ROUGH = 0.25, 512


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


def _draws(loader: DataLoader[Any], count: int, ranks: Ranks) -> list[Any]:
    """Some of an epoch's draws, from all over it: its start may hold one class only."""
    batched = loader.batch_sampler is not None
    sampler = _own_copy(loader.batch_sampler if batched else loader.sampler, loader.dataset)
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
    stack.enter_context(Memento(data=[loader]))
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        itself: Iterable[Any] = loader
        return itself
    drawing: dict[str, Any]
    if isinstance(loader.dataset, IterableDataset):
        drawing = {"batch_size": loader.batch_size, "drop_last": loader.drop_last}
    elif loader.batch_sampler is None:
        drawing = {"batch_size": None, "sampler": _draws(loader, count, ranks)}
    else:
        drawing = {"batch_sampler": _draws(loader, count, ranks)}
    return DataLoader(
        loader.dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        timeout=loader.timeout,
        **drawing,
    )


class TrainingBatches:
    """Whole batches of about `count` examples over all ranks, equally many on each. Making it is a collective."""

    def __init__(
        self, loader: Iterable[Any], count: int, ranks: Ranks, scratch: Path, cleanup: ExitStack
    ) -> None:
        self._scratch, self._cleanup = scratch, cleanup
        self._spool: Path | None = None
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

    def _fetch(self, loader: Iterable[Any], count: int, ranks: Ranks) -> list[Any]:
        several: list[Any] = []
        single: list[Any] = []
        used = 0
        with ExitStack() as stack:
            for batch in _stand_in(loader, count, ranks, stack):
                used += size_in_bytes(batch)
                kept = self._spooled(batch) if used > _MEMORY_BUDGET and is_plain(batch) else cloned(batch)
                (several if examples_in(batch, _USUAL_BATCH_SIZE) > 1 else single).append(kept)
                self._examples += examples_in(batch, _USUAL_BATCH_SIZE)
                if self._examples >= count:
                    break
        # One example left over at the end of an epoch has no variance.
        return several if len(several) >= len(single) else several + single

    def _spooled(self, batch: Any) -> Path:
        if self._spool is None:
            folder = tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=self._scratch)
            self._spool = Path(self._cleanup.enter_context(folder))
        with tempfile.NamedTemporaryFile(dir=self._spool, delete=False) as file:
            torch.save(moved(batch, torch.device("cpu")), file)
        return Path(file.name)

    def suit(self, evaluator: Evaluator) -> None:
        """If the loss cannot take a batch of several loaders, give it those loaders' batches that it can take."""
        if not self._may_need_splitting:
            return
        self._may_need_splitting = False

        def takes(batch: Any) -> bool:
            with suppress(Exception), evaluator.eval_mode(evaluator.model):
                evaluator.ranks.together(partial(evaluator.call, cloned(batch)))
                return True
            return False

        if not takes(first := next(iter(self))):
            keys = list(first) if isinstance(first, Mapping) else range(len(first))
            self._parts = [key for key in keys if takes(first[key])]

    def __iter__(self) -> Iterator[Any]:
        return self._copies(self._batches)

    def some(self) -> Iterator[Any]:
        """Enough for rough statistics, and equally many on each rank."""
        return self._copies(self._batches[: self._rough_count])

    def _copies(self, batches: list[Any]) -> Iterator[Any]:
        """The model may edit its batch in place."""
        for kept in batches:
            batch = torch.load(kept, weights_only=True) if isinstance(kept, Path) else cloned(kept)
            yield from [batch[key] for key in self._parts] or [batch]
