"""`lightning.pytorch` and `pytorch_lightning` are two copies of the same classes; we serve both."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

import lightning.pytorch as pl

if TYPE_CHECKING or find_spec("pytorch_lightning") is None:
    Callback = pl.Callback
else:
    import pytorch_lightning

    class Callback(pl.Callback, pytorch_lightning.Callback):
        pass


def _is_lightnings(owner: object) -> bool:
    return getattr(owner, "__module__", "").startswith(("lightning.", "pytorch_lightning."))


def lightning_classes(instance: object) -> list[str]:
    """The names of Lightning's own classes that `instance` derives from, nearest first."""
    return [cls.__name__ for cls in type(instance).__mro__ if _is_lightnings(cls)]


def overrides(instance: object, hook: str) -> bool:
    return instance is not None and not _is_lightnings(getattr(instance, hook))


def bare_trainer(module: pl.LightningModule) -> pl.Trainer:
    """A Trainer of the module's own namespace, on the module's device, that does nothing by itself."""
    namespace = pl if isinstance(module, pl.LightningModule) else import_module("pytorch_lightning")
    device = module.device
    trainer: pl.Trainer = namespace.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        logger=False,
        enable_checkpointing=False,
    )
    return trainer
