"""Refuse, before any training, the set-ups in which averaging would go silently wrong."""

from contextlib import suppress
from typing import Any, Literal, TypeAlias

import lightning.pytorch as pl
from torch import nn

from awa_lightning._internals import check_internals
from awa_lightning._namespaces import lightning_classes

Mode: TypeAlias = Literal["min", "max"]
AVERAGE_PREFIX = "awa/"
_ENGINES = ("FSDPStrategy", "DeepSpeedStrategy")
_STRATEGIES = ("SingleDeviceStrategy", "DDPStrategy", "ModelParallelStrategy", *_ENGINES)
_AVERAGERS = {"StochasticWeightAveraging", "WeightAveraging"}


def callbacks_of(trainer: pl.Trainer) -> list[pl.Callback]:
    callbacks: list[pl.Callback] = trainer.callbacks  # type: ignore[attr-defined]
    return callbacks


def watched_names(trainer: pl.Trainer) -> dict[str, Mode]:
    """What checkpointing and early stopping monitor, in that order, with its direction."""
    watchers: list[Any] = [
        callback
        for kind in ("ModelCheckpoint", "EarlyStopping")
        for callback in callbacks_of(trainer)
        if kind in lightning_classes(callback)
    ]
    return {
        watcher.monitor.removeprefix(AVERAGE_PREFIX): watcher.mode for watcher in watchers if watcher.monitor
    }


def wrapper_of(module: pl.LightningModule) -> nn.Module | None:
    """What FSDP1 or DeepSpeed has put around the module. A pass must go through it."""
    with suppress(RuntimeError, AttributeError):  # it has no Trainer
        strategy = module.trainer.strategy
        if lightning_classes(strategy)[0] in _ENGINES and strategy.lightning_module is module:
            return None if strategy.model is module else strategy.model
    return None


def refuse_unsupported(trainer: pl.Trainer, ours: pl.Callback) -> None:
    check_internals(trainer)
    strategy: Any = trainer.strategy
    # The nearest class decides: XLA's strategies derive from DDP's and from the single device's.
    family = lightning_classes(strategy)[0]
    if family not in _STRATEGIES:
        raise ValueError(
            f"AdaptiveWeightedAveraging does not support {type(strategy).__name__}. Use one device, DDP, "
            "FSDPStrategy, DeepSpeedStrategy, or FSDP2 through ModelParallelStrategy."
        )
    if family == "ModelParallelStrategy" and strategy.device_mesh["tensor_parallel"].size() > 1:
        raise ValueError(
            "AdaptiveWeightedAveraging does not support tensor parallelism. Use ModelParallelStrategy("
            f"data_parallel_size={trainer.world_size}, tensor_parallel_size=1)."
        )
    for other in callbacks_of(trainer):
        if other is not ours and (
            isinstance(other, type(ours)) or _AVERAGERS & set(lightning_classes(other))
        ):
            raise ValueError(
                f"AdaptiveWeightedAveraging cannot run beside {type(other).__name__}: both replace the model's "
                'weights. Remove one; compare=["ema", "tail"] measures such averages in the same run.'
            )
