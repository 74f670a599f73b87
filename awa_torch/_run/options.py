"""The options that the callback and the plain loop share, checked once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch.utils.data import Dataset, IterableDataset

from awa_torch import losses, methods
from awa_torch._checks import check_count, check_option
from awa_torch.methods import Method

ROWS = ("final", "uniform", "adaptive")


def check_loader(loader: object, name: str) -> None:
    is_dataset = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
    if is_dataset or isinstance(loader, str | torch.Tensor) or not isinstance(loader, Iterable):
        raise TypeError(
            f"{name} must yield batches, and this {type(loader).__name__} does not. Pass a DataLoader."
        )


@dataclass(frozen=True)
class Settings:
    loss_fn: losses._LossFn | None
    method: str | Method
    combine: str
    holdout: Iterable[Any] | None
    max_snapshots: int
    every_n_steps: int | None
    seed: int
    compare: Sequence[str | Method]
    report_fraction: float | None
    max_holdout_examples: int | None
    batchnorm_examples: int
    sum_device: str | torch.device | None

    def __post_init__(self) -> None:
        if self.loss_fn is not None and not callable(self.loss_fn):
            raise TypeError(f"loss_fn must be a function (module, batch) -> losses, not {self.loss_fn!r}.")
        if self.holdout is not None:
            check_loader(self.holdout, "holdout")
        check_option(self.combine, "combine", ["average", "select"])
        check_count(self.max_snapshots, "max_snapshots", 2)
        check_count(self.seed, "seed", 0)
        check_count(self.batchnorm_examples, "batchnorm_examples", 0)
        for name in ("every_n_steps", "max_holdout_examples"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        if self.report_fraction is not None and not 0 <= self.report_fraction < 1:
            raise ValueError(f"report_fraction must lie in [0, 1), not {self.report_fraction}.")
        if self.sum_device is not None:
            torch.device(self.sum_device)
        _ = self.main, self.rivals

    @cached_property
    def main(self) -> Method:
        return methods._resolve(self.method)

    @cached_property
    def rivals(self) -> dict[str, Method]:
        """The compared methods by row label. A second method of one name gets a number."""
        rivals: dict[str, Method] = {}
        for method in map(
            methods._resolve, [self.compare] if isinstance(self.compare, str) else self.compare
        ):
            if not isinstance(method, methods.Final | methods.Uniform):
                labels = (method.name, *(f"{method.name}_{number}" for number in range(2, len(rivals) + 3)))
                rivals[next(label for label in labels if label not in (*rivals, *ROWS))] = method
        return rivals

    @property
    def loss(self) -> losses._LossFn:
        return losses.zero_one if self.loss_fn is None else self.loss_fn

    @property
    def needs_bounded_loss(self) -> bool:
        return any(method.needs_bounded_loss for method in (self.main, *self.rivals.values()))

    def overridden(self, **changes: Any) -> "Settings":
        return replace(self, **{name: value for name, value in changes.items() if value is not None})
