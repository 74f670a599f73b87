"""Finish a run with a data module that the Trainer does not have."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities import CombinedLoader

from awa_lightning._namespaces import overrides
from awa_torch._training import Patches


@contextmanager
def using(datamodule: Any, trainer: pl.Trainer) -> Iterator[None]:
    """Set it up as `fit` would. Afterwards the Trainer has its own again."""
    with (patches := Patches()).scope():
        if datamodule is not None and datamodule is not getattr(trainer, "datamodule", None):
            if not hasattr(datamodule, "on_after_batch_transfer"):
                raise TypeError(
                    f"datamodule must be a LightningDataModule, not a {type(datamodule).__name__}."
                )
            patches.set(trainer, datamodule=datamodule)
            patches.set(datamodule, trainer=trainer)
            if trainer.local_rank == 0:
                datamodule.prepare_data()
            trainer.strategy.barrier()
            datamodule.setup("fit")
        yield


def loader_from(datamodule: Any, stage: str) -> Any:
    """Of several validation loaders, the first."""
    if not overrides(datamodule, f"{stage}_dataloader"):
        return None
    loaders = getattr(datamodule, f"{stage}_dataloader")()
    if not isinstance(loaders, list | tuple | dict):
        return loaders
    return (
        CombinedLoader(loaders, "max_size_cycle")
        if stage == "train"
        else CombinedLoader(loaders).flattened[0]
    )
