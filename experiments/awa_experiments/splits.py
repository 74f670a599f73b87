"""Split a data set for one seed, and serve its parts in batches."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from awa_experiments.config import Data
from awa_experiments.datasets import Table


class Splits(NamedTuple):
    train: Table
    holdout: Table
    test: Table


def with_label_noise(table: Table, share: float, generator: torch.Generator) -> Table:
    redrawn = torch.rand(table.size, generator=generator) < share
    return Table(
        table.inputs,
        torch.where(redrawn, torch.randint(10, (table.size,), generator=generator), table.targets),
    )


def split(data: Data, pool: Table, test: Table, seed: int) -> Splits:
    generator = torch.Generator().manual_seed(seed)
    pool = pool.take(torch.randperm(pool.size, generator=generator))
    if data.development:
        pool, test = pool.take(slice(pool.size // 6, None)), pool.take(slice(pool.size // 6))
    if data.holdout >= pool.size:
        raise ValueError(
            f"data.holdout is {data.holdout}, but {data.name} has {pool.size} examples. Lower it."
        )
    if data.label_noise:
        pool = with_label_noise(pool, data.label_noise, generator)
    train = pool.take(slice(data.holdout, None)).take(slice(data.train))
    return Splits(train, pool.take(slice(data.holdout)), test.take(slice(data.test)))


class _Rows(Dataset[Any]):
    """Fetches a whole batch with one indexing operation."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __len__(self) -> int:
        return self._table.size

    def __getitem__(self, index: int) -> Any:
        return self._table.inputs[index], self._table.targets[index]

    def __getitems__(self, indices: list[int]) -> Any:
        return tuple(self._table.take(torch.tensor(indices)))


def _as_fetched(batch: Any) -> Any:
    return batch


def loader(
    table: Table, batch_size: int | None = None, sampler: Sampler[int] | None = None
) -> DataLoader[Any]:
    batch_size = batch_size or (500 if table.inputs.is_floating_point() else 100)
    return DataLoader(_Rows(table), batch_size, sampler=sampler, collate_fn=_as_fetched)


class Reshuffling(Sampler[int]):
    """Pass after shuffled pass over the data, cut into epochs of `draws` examples."""

    def __init__(self, size: int, draws: int, seed: int) -> None:
        self._draws = draws
        self._stream = self._passes(size, torch.Generator().manual_seed(seed))

    @staticmethod
    def _passes(size: int, generator: torch.Generator) -> Iterator[int]:
        while True:
            yield from torch.randperm(size, generator=generator).tolist()

    def __iter__(self) -> Iterator[int]:
        return islice(self._stream, self._draws)

    def __len__(self) -> int:
        return self._draws
