"""What can be learned about a DataLoader without iterating it."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeGuard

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

_WAYS_OF_FETCHING = ("__iter__", "_auto_collation", "_index_sampler")


def check_loader(loader: object, name: str) -> None:
    is_dataset = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
    if is_dataset or isinstance(loader, str | Tensor) or not isinstance(loader, Iterable):
        raise TypeError(
            f"{name} must yield batches, and this {type(loader).__name__} does not. Pass a DataLoader."
        )


def can_peek(loader: object) -> bool:
    """An iterator would lose the batch that we looked at."""
    return isinstance(loader, DataLoader) or hasattr(loader, "flattened") or not hasattr(loader, "__next__")


def is_indexed(loader: object) -> TypeGuard[DataLoader[Any]]:
    """Whether we can fetch chosen examples ourselves and get the batches that the loader would give."""
    return (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and loader.batch_sampler is not None
        # A subclass may fetch its batches in any way.
        and all(getattr(type(loader), name) is getattr(DataLoader, name) for name in _WAYS_OF_FETCHING)
    )


def can_read_beside_training(loader: object) -> bool:
    """A map-style data set can be read by a loader of our own. Starting a stream again might reset it."""
    is_plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    return is_plain and not isinstance(getattr(loader, "dataset", None), IterableDataset)


def can_split(loader: object) -> TypeGuard[DataLoader[Any]]:
    """A data set of one item, such as a whole graph, can only hold its examples inside that item."""
    if not is_indexed(loader):
        return False
    return not (hasattr(loader.dataset, "__len__") and len(loader.dataset) == 1)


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
    return (item[0] for item in loader) if hasattr(loader, "flattened") else iter(loader)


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


def may_repeat_examples(loader: object) -> bool:
    sampler = sampler_of(loader)
    if isinstance(sampler, DistributedSampler) and sampler.dataset is not getattr(loader, "dataset", None):
        return True  # it wraps a sampler that we cannot see
    oversampled = isinstance(sampler, RandomSampler) and len(sampler) > len(sampler.data_source)
    return oversampled or bool(getattr(sampler, "replacement", False))
