"""Catch what a module logs while we run it, and send nothing on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import lightning.pytorch as pl
from lightning.pytorch.loggers.logger import DummyLogger

from awa_lightning._namespaces import namespace_of


class Logged(NamedTuple):
    name: str
    value: Any
    batch_size: float | None
    reduce_fx: Any


class _MuteLogger(DummyLogger):
    """Modules also write straight to their logger, and ask it where its files go."""

    def __init__(self, real: Any) -> None:
        super().__init__()
        self._real = real

    name = property(lambda self: self._real.name)
    version = property(lambda self: self._real.version)
    save_dir = property(lambda self: self._real.save_dir)
    log_dir = property(lambda self: self._real.log_dir)


@contextmanager
def overhearing(trainer: pl.Trainer, module: pl.LightningModule, heard: list[Logged]) -> Iterator[None]:
    """`log` is replaced on Lightning's class, where calls from `log_dict`, overrides and inner modules all end up."""
    base, ours = namespace_of(module).LightningModule, {id(part) for part in module.modules()}
    real_log, loggers = base.log, trainer.loggers

    def note(
        name: str, value: Any, prog_bar: Any = None, logger: Any = None, on_step: Any = None, on_epoch: Any = None,
        reduce_fx: Any = "mean", enable_graph: Any = None, sync_dist: Any = None, sync_dist_group: Any = None,
        add_dataloader_idx: Any = None, batch_size: Any = None, *_: Any, **__: Any,
    ) -> None:  # fmt: skip
        heard.append(Logged(name, value, None if batch_size is None else float(batch_size), reduce_fx))

    def log(self: pl.LightningModule, *args: Any, **kwargs: Any) -> None:
        note(*args, **kwargs) if id(self) in ours else real_log(self, *args, **kwargs)

    base.log, trainer.loggers = log, [_MuteLogger(logger) for logger in loggers]
    try:
        yield
    finally:
        base.log, trainer.loggers = real_log, loggers
        heard.clear()
