"""accelerate and Fabric wrap a DataLoader, and shard and pad its examples. We deal from the whole data set."""

from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset, RandomSampler

_WRAPPERS = {"DataLoaderShard", "DataLoaderDispatcher", "_FabricDataLoader"}


def _inside(value: Any, wrapper: str, attribute: str) -> Any:
    return getattr(value, attribute) if type(value).__name__ == wrapper else value


def _whole_batch_sampler(batch_sampler: Any) -> Any:
    batch_sampler = _inside(batch_sampler, "BatchSamplerShard", "batch_sampler")
    sampler = getattr(batch_sampler, "sampler", None)
    if type(batch_sampler) is BatchSampler and type(sampler).__name__ == "SeedableRandomSampler":
        # It counts an epoch each time that it is read.
        shuffled = RandomSampler(sampler.data_source, sampler.replacement, len(sampler))  # type: ignore[union-attr, arg-type]
        return BatchSampler(shuffled, batch_sampler.batch_size, batch_sampler.drop_last)
    return batch_sampler


def plain_loader(loader: Any) -> Any:
    """A DataLoader that gives the batches which `loader` was made from. Any other kind of loader stays as it is."""
    if type(loader).__name__ not in _WRAPPERS:
        return loader
    held = [part for part in vars(loader).values() if isinstance(part, DataLoader)]
    if not held or type(held[0]).__iter__ is not DataLoader.__iter__:
        return loader
    inner = held[0]
    dataset = _inside(inner.dataset, "IterableDatasetShard", "dataset")
    batch_sampler = _whole_batch_sampler(inner.batch_sampler)
    drawing: dict[str, Any] = {"batch_sampler": batch_sampler}
    if isinstance(dataset, IterableDataset):
        drawing = {"batch_size": inner.batch_size, "drop_last": inner.drop_last}
    elif batch_sampler is None:
        drawing = {"batch_size": None, "sampler": _whole_batch_sampler(inner.sampler)}
    elif type(batch_sampler) is BatchSampler:
        drawing = {name: getattr(batch_sampler, name) for name in ("sampler", "batch_size", "drop_last")}
    return DataLoader(
        dataset,
        collate_fn=inner.collate_fn,
        num_workers=inner.num_workers,
        worker_init_fn=inner.worker_init_fn,
        multiprocessing_context=inner.multiprocessing_context,
        **drawing,
    )
