"""What a loader allows, and loaders of our own that leave the user's untouched. Nothing here iterates one."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from enum import IntEnum
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from awa_torch._evaluation.data.batch_store import Rereadable

# accelerate and Fabric wrap a DataLoader, and shard and pad its examples.
_WRAPPERS = {"DataLoaderShard", "DataLoaderDispatcher", "_FabricDataLoader"}


class Access(IntEnum):
    """How freely a loader can be read. Each level allows what those below it do."""

    ONCE = 0  # an iterator, which a look ahead of time would move on
    STREAM = 1  # it can be started again, but may never end
    WHOLE = 2  # it ends by itself
    REBUILD = 3  # a loader of our own gives the same batches, even while training reads this one
    INDEX = 4  # we can fetch the examples of our choice
    SPLIT = 5  # and they are separate examples, unlike the parts of one whole graph


def _is_combined(loader: object) -> bool:
    """Lightning's CombinedLoader."""
    return hasattr(loader, "flattened")


def _is_stock(loader: object, *ways_of_fetching: str) -> bool:
    """A subclass of DataLoader may fetch its batches in any way."""
    return isinstance(loader, DataLoader) and all(
        getattr(type(loader), name) is getattr(DataLoader, name) for name in ("__iter__", *ways_of_fetching)
    )


def access_to(loader: Any) -> Access:
    if _is_combined(loader):
        return Access.WHOLE
    if not isinstance(loader, DataLoader):
        return Access.ONCE if isinstance(loader, Iterator | Rereadable) else Access.STREAM
    if isinstance(loader.dataset, IterableDataset):
        return Access.STREAM
    if not _is_stock(loader):
        return Access.WHOLE
    if loader.batch_sampler is None or not _is_stock(loader, "_auto_collation", "_index_sampler"):
        return Access.REBUILD
    return Access.INDEX if isinstance(loader.dataset, Sized) and len(loader.dataset) == 1 else Access.SPLIT


def check_loader(loader: object, name: str) -> None:
    is_dataset = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
    if is_dataset or isinstance(loader, str | Tensor) or not isinstance(loader, Iterable):
        raise TypeError(
            f"{name} must yield batches, and this {type(loader).__name__} does not. Pass a DataLoader."
        )


def rereadable(loader: Any) -> Any:
    """Every finish reads the held-out data again. Something with a length starts again by itself."""
    runs_out = isinstance(loader, Iterator) and not (isinstance(loader, Sized) or _is_combined(loader))
    return Rereadable(loader) if runs_out else loader


def rebuilt(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    """A loader of our own that makes its batches as `loader` does. The `changes` say how it draws them."""
    # A data set that is read in workers may open files there, or rely on their set-up.
    same = ("dataset", "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "timeout")
    return DataLoader(**{name: getattr(loader, name) for name in same} | changes)


def redrawn(loader: Any, sampler_for: Callable[[Any], Any], dataset: Any = None) -> Any:
    """The loader rebuilt, with `sampler_for(its own sampler)`. One that cannot be rebuilt is returned as it is."""
    if not _is_stock(loader):
        return loader
    dataset = loader.dataset if dataset is None else dataset
    if isinstance(dataset, IterableDataset):
        return rebuilt(loader, dataset=dataset, batch_size=loader.batch_size, drop_last=loader.drop_last)
    if loader.batch_sampler is None:
        return rebuilt(loader, batch_size=None, sampler=sampler_for(loader.sampler))
    batches = sampler_for(loader.batch_sampler)
    if type(batches) is BatchSampler:  # spelled out, so that the loader has a batch_size
        return rebuilt(
            loader, sampler=batches.sampler, batch_size=batches.batch_size, drop_last=batches.drop_last
        )
    return rebuilt(loader, batch_sampler=batches)


def _inside(value: Any, wrapper: str, attribute: str) -> Any:
    return getattr(value, attribute) if type(value).__name__ == wrapper else value


def _unsharded(batch_sampler: Any) -> Any:
    batch_sampler = _inside(batch_sampler, "BatchSamplerShard", "batch_sampler")
    sampler: Any = getattr(batch_sampler, "sampler", None)
    if type(batch_sampler) is BatchSampler and type(sampler).__name__ == "SeedableRandomSampler":
        # It counts an epoch each time that it is read.
        shuffled = RandomSampler(sampler.data_source, sampler.replacement, len(sampler))
        return BatchSampler(shuffled, batch_sampler.batch_size, batch_sampler.drop_last)
    return batch_sampler


def unwrapped(loader: Any) -> Any:
    """The whole data set's loader, from inside a wrapper. Any other loader stays as it is."""
    parts = vars(loader).values() if type(loader).__name__ in _WRAPPERS else ()
    inner = next((part for part in parts if _is_stock(part)), None)
    if inner is None:
        return loader
    return redrawn(inner, _unsharded, _inside(inner.dataset, "IterableDatasetShard", "dataset"))


def with_fresh_workers(loader: Any) -> Any:
    """Persistent workers would carry their random state from one pass to the next."""
    if not getattr(loader, "persistent_workers", False):
        return loader
    twin = copy.copy(loader)
    vars(twin).update(persistent_workers=False, _iterator=None)
    return twin


def parts_of(loader: object) -> list[Any]:
    """The loaders inside one of Lightning's CombinedLoaders, or else the loader itself."""
    return list(getattr(loader, "flattened", [loader]))


def batches_of(loader: Iterable[Any]) -> Iterator[Any]:
    """A CombinedLoader yields each batch with two indices."""
    return (item[0] for item in loader) if _is_combined(loader) else iter(loader)


def sampler_of(loader: object) -> Any:
    """The sampler of single indices, if batches are plain runs of it."""
    if isinstance(loader, DataLoader) and type(loader.batch_sampler) is BatchSampler:
        return loader.batch_sampler.sampler
    return None


def known_indices(loader: DataLoader[Any]) -> Sequence[Any] | None:
    """The indices that the loader draws from, over all ranks, where its sampler is a standard one."""
    sampler = sampler_of(loader)
    if type(sampler) in (SequentialSampler, RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, DistributedSampler) and sampler.dataset is loader.dataset:
        return range(len(loader.dataset))  # type: ignore[arg-type]
    if type(sampler) is WeightedRandomSampler:
        return range(len(sampler.weights))
    listed = sampler.indices if type(sampler) is SubsetRandomSampler else sampler
    if isinstance(listed, list | tuple | range | np.ndarray) or hasattr(listed, "tolist"):
        return list(dict.fromkeys(listed.tolist() if hasattr(listed, "tolist") else listed))
    return None
