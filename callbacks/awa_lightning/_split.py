"""The paper's split of the training data, for runs of any number of epochs."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset


def _rank_and_count() -> tuple[int, int]:
    """Asked at each use, since the loader is made before the processes are."""
    return (
        (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)
    )


class SecondHalfSampler(DistributedSampler[int]):
    """It shares each epoch between ranks itself; the base class only tells Lightning not to wrap it."""

    def __init__(self, dataset: Any, epochs: int, seed: int) -> None:
        super().__init__(dataset, num_replicas=1, rank=0, seed=seed)
        self._epochs, self._size = epochs, len(dataset)
        order = torch.randperm(self._size, generator=torch.Generator().manual_seed(seed))
        self._first, self._second = order.tensor_split(2)
        # Workers prefetch before set_epoch, so the epoch being served can differ from the Trainer's.
        self._serving = 0

    @property
    def second_half(self) -> list[int]:
        return self._second.tolist()

    def _withheld_draws(self, epoch: int) -> int:
        """How many leading draws of the epoch come from the first half alone."""
        if 2 * epoch + 1 == self._epochs:
            return len(self._first)
        return self._size if 2 * epoch < self._epochs else 0

    def released(self, epoch: int, draws: int) -> bool:
        """Whether any rank's first `draws` examples of the epoch may come from the second half."""
        _, ranks = _rank_and_count()
        return min(draws, len(self)) * ranks > self._withheld_draws(max(epoch, self._serving))

    def _order(self, epoch: int) -> Tensor:
        generator = torch.Generator().manual_seed(self.seed + 1 + epoch)
        withheld = self._withheld_draws(epoch)
        if withheld == 0:
            return torch.randperm(self._size, generator=generator)
        halves = (self._first, self._first if withheld == self._size else self._second)
        return torch.cat([half[torch.randperm(len(half), generator=generator)] for half in halves])

    def __iter__(self) -> Iterator[int]:
        self._serving = self.epoch
        rank, ranks = _rank_and_count()
        yield from self._order(self.epoch)[rank::ranks][: len(self)].tolist()

    def __len__(self) -> int:
        return self._size // _rank_and_count()[1]


def split_sampler(loader: object) -> SecondHalfSampler | None:
    sampler = getattr(loader, "sampler", None)
    return sampler if isinstance(sampler, SecondHalfSampler) else None


def still_withheld(loader: Any, epoch: int, batch_index: int) -> bool:
    sampler = split_sampler(loader)
    return sampler is not None and not sampler.released(epoch, (batch_index + 1) * loader.batch_size)


def withhold_second_half(
    dataset: Dataset[Any], epochs: int, *, batch_size: int = 1, seed: int = 0, **loader_options: Any
) -> DataLoader[Any]:
    """A shuffled training loader that keeps a random half of `dataset` back for the first half of training.

    online_to_batch scores the early snapshots on that half, so no data is lost to a held-out set. Every
    epoch is as long as the data set: early ones pass over the first half twice, late ones over everything.

    Args:
        dataset: A map-style data set.
        epochs: The Trainer's `max_epochs`.
        batch_size: As for DataLoader, like the `loader_options`.
        seed: Fixes the halves and the order.
    """
    if isinstance(epochs, bool) or not isinstance(epochs, Integral) or epochs < 1:
        raise ValueError(f"epochs must be a whole number of at least 1, not {epochs!r}.")
    if (
        isinstance(dataset, IterableDataset | DataLoader)
        or not hasattr(dataset, "__len__")
        or len(dataset) < 2
    ):
        raise ValueError("withhold_second_half needs a map-style data set of at least two examples.")
    if clashing := {"shuffle", "sampler", "batch_sampler"} & set(loader_options):
        raise ValueError(f"withhold_second_half shuffles and samples by itself; leave out {clashing.pop()}.")
    sampler = SecondHalfSampler(dataset, epochs, seed)
    return DataLoader(dataset, batch_size=batch_size, sampler=sampler, **loader_options)
