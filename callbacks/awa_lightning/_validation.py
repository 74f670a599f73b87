"""Run the Trainer's own validation loop, with all that measures and nothing that saves, stops or reports."""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import Tensor

from awa_lightning._internals import logged_so_far, run_loop, stand_in_loop
from awa_lightning._monitor import returned_name
from awa_lightning._namespaces import lightning_classes, overrides
from awa_lightning._support import callbacks_of
from awa_torch._training import (
    Host,
    LoggedMetrics,
    Options,
    Patches,
)

_STARTING_HOOKS = [f"on_validation_{moment}" for moment in ("start", "epoch_start", "batch_start")]
_MEASURING_HOOKS = [*_STARTING_HOOKS, "on_validation_batch_end", "on_validation_epoch_end"]
_ONLOOKERS = re.compile("Checkpoint|EarlyStop|Prun|ProgressBar|Timer|Throughput|DeviceStats")


def takes_part(callback: pl.Callback) -> bool:
    """One that is only told of the end of a validation acts on its outcome: it saves, prunes or uploads."""
    looks_on = any(_ONLOOKERS.search(kind.__name__) for kind in type(callback).__mro__)
    steers = isinstance(callback, Options) or getattr(callback, "monitor", None)
    return not (looks_on or steers) and any(overrides(callback, hook) for hook in _MEASURING_HOOKS)


def step_name(module: pl.LightningModule) -> str:
    return "validation_step" if overrides(module, "validation_step") else "training_step"


def call_step(module: pl.LightningModule, name: str, batch: Any, *indices: int) -> Any:
    """Pass as many of the `indices` as the step takes."""
    step = getattr(module, name)
    parameters = inspect.signature(step).parameters.values()
    takes_any = any(parameter.kind == parameter.VAR_POSITIONAL for parameter in parameters)
    count = sum(parameter.kind == parameter.POSITIONAL_OR_KEYWORD for parameter in parameters)
    return step(batch, *(indices if takes_any else indices[: count - 1]))


def returned_loss(output: Any) -> Any:
    if hasattr(output, "get"):
        output = next((output.get(key) for key in ("loss", "val_loss") if output.get(key) is not None), None)
    is_tensor = isinstance(output, Tensor) and output.numel() == 1 and output.is_floating_point()
    return output if is_tensor or isinstance(output, float) else None


class MetricRecorder:
    """Takes down one validation, be it ours or the Trainer's own."""

    def __init__(self, module: pl.LightningModule) -> None:
        self._logged, self._returned = LoggedMetrics(), returned_name(step_name(module))
        self._values: dict[str, list[tuple[int, Any, float]]] = defaultdict(list)
        self._size, self._lengths = 0, set[int]()
        self.steps = 0

    def before_step(self, batch: Any) -> None:
        self.steps, self._size = self.steps + 1, 1
        if not isinstance(batch, Iterator):  # a step may fetch its own batches
            self._size = self._logged.record_batch(batch)
            self._logged.examples += self._size
            self._lengths = (
                {len(p) for p in batch if isinstance(p, list | tuple)}
                if isinstance(batch, list | tuple)
                else set()
            )

    def record(self, name: str, value: Any, weight: float = 0) -> None:
        if weight in self._lengths:  # a batch of lists, whose size the module has declared
            self._logged.examples += int(weight) - self._size
            self._size = int(weight)
        # A tensor that the module goes on to edit in place must count as it is now.
        kept = Tensor.clone(Tensor.detach(value)) if isinstance(value, Tensor) else value
        self._values[name].append((self.steps, kept, weight or self._size))

    def after_step(self, output: Any, dataloader_idx: int) -> None:
        if dataloader_idx == 0 and (loss := returned_loss(output)) is not None:
            self.record(self._returned, loss)

    def logged(
        self, trainer: pl.Trainer, values: Mapping[str, Any], gather: Callable[[Any], list[Any]]
    ) -> LoggedMetrics:
        logged = self._logged
        for name, steps in self._values.items():
            logged.steps[name] = [(number, float(value), float(weight)) for number, value, weight in steps]
        for name, value in values.items():
            with suppress(TypeError, ValueError, RuntimeError):
                logged.values[name] = float(value)
        if any(returned := gather(logged.steps[self._returned])):
            logged.record_mean(self._returned, returned)
        for name, metric in logged_so_far(trainer).items():
            if (higher := getattr(metric, "higher_is_better", None)) is not None:
                logged.directions[name] = "max" if higher else "min"
        return logged


def _hold_back(trainer: pl.Trainer, host: Host) -> None:
    for callback in callbacks_of(trainer):
        if not takes_part(callback):
            host.patches.silence(callback, *_MEASURING_HOOKS, "on_validation_end")
    for optimizer in host.optimizers:
        if hasattr(optimizer, "train"):  # a schedule-free one would move the candidate
            host.patches.silence(optimizer, "train")


def hold_back_scalars(trainer: pl.Trainer, patches: Patches) -> None:
    """Modules also write straight to their logger."""
    for logger in trainer.loggers:
        patches.silence(logger, "log_metrics")
        if "TensorBoardLogger" in lightning_classes(logger):
            patches.silence(logger.experiment, "add_scalar", "add_scalars")  # type: ignore[attr-defined]


def _suspects(trainer: pl.Trainer) -> str:
    starters = [*filter(takes_part, callbacks_of(trainer)), trainer.lightning_module]
    names = [type(one).__name__ for one in starters if any(overrides(one, hook) for hook in _STARTING_HOOKS)]
    return " or ".join(names) or type(trainer.lightning_module).__name__


def _training_step(
    module: pl.LightningModule, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
) -> Any:
    return call_step(module, "training_step", batch, batch_idx)


def validate(
    trainer: pl.Trainer,
    host: Host,
    loader: Any,
    place: int,
    most_batches: int | None,
    at_first_batch: Callable[[], None],
) -> LoggedMetrics:
    """A `loader` takes the place of the Trainer's loader number `place`."""
    module, patches = trainer.lightning_module, host.patches
    recorder, suspects = MetricRecorder(module), _suspects(trainer)
    real_step = trainer.strategy.validation_step
    failure = host.ranks.shared_failure()

    def step(batch: Any, *indices: int) -> Any:
        recorder.before_step(batch)
        if recorder.steps == 1:
            at_first_batch()
        output = failure.attempt(real_step, batch, *indices)
        recorder.after_step(output, indices[1] if len(indices) > 1 else 0)
        return output

    with patches.scope():
        with failure:
            _hold_back(trainer, host)
            patches.set(trainer.strategy, validation_step=step)
            if step_name(module) == "training_step":
                patches.set(module, validation_step=partial(_training_step, module))
            stand_in_loop(trainer, host, loader, place, most_batches)
            values = run_loop(trainer, patches, recorder.record, failure.check)
        logged = recorder.logged(trainer, values, host.ranks.gather)
    logged.suspects = suspects
    return logged
