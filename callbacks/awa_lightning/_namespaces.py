"""`lightning.pytorch` and `pytorch_lightning` are two copies of the same classes; we serve both."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lightning_utilities.core import rank_zero


def _callback_bases() -> tuple[type, ...]:
    """Whichever copy is imported last takes over the logger of both, so the user's choice is put back."""
    names = [name for name in ("pytorch_lightning", "lightning.pytorch") if find_spec(name.partition(".")[0])]
    users_log = rank_zero.log if any(name in sys.modules for name in names) else None
    bases = tuple(import_module(name).Callback for name in names)
    rank_zero.log = users_log or rank_zero.log
    return bases[::-1]


if TYPE_CHECKING:
    import lightning.pytorch as pl

    Callback = pl.Callback
else:

    class Callback(*_callback_bases()):
        pass


def _is_lightnings(owner: object) -> bool:
    home = getattr(owner, "__module__", "")
    return home.startswith(("lightning.", "pytorch_lightning.")) and ".demos." not in home


def lightning_classes(instance: object) -> list[str]:
    """The names of Lightning's own classes that `instance` derives from, nearest first."""
    return [cls.__name__ for cls in type(instance).__mro__ if _is_lightnings(cls)]


def overrides(instance: object, hook: str) -> bool:
    return instance is not None and not _is_lightnings(getattr(instance, hook))


def namespace_of(module: object) -> Any:
    namespace = import_module("lightning.pytorch")
    return namespace if isinstance(module, namespace.LightningModule) else import_module("pytorch_lightning")


def bare_trainer(module: pl.LightningModule) -> pl.Trainer:
    """A Trainer of the module's own namespace, on the module's device, that does nothing by itself."""
    device = module.device
    trainer: pl.Trainer = namespace_of(module).Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        logger=False,
        enable_checkpointing=False,
    )
    return trainer
