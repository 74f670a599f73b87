"""Run a module's own validation on batches of our choosing, and find the figure to score it by."""

import inspect
import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import Tensor
from torchmetrics import Metric

from awa_lightning._namespaces import overrides
from awa_lightning._overhearing import Logged
from awa_lightning._support import watched_names
from awa_torch._seam import (
    Batches,
    LossFailedError,
    Measure,
    Memento,
    Mode,
    Ranks,
    Sample,
    UnmeasurableError,
    cloned,
    describe,
    mode_of,
    weighted_mean,
)

_RETURNED = ""  # the name of what the step returns
_USUAL_LOSS = re.compile(
    r"(val|valid|validation|eval|dev)[_/]loss|loss[_/](val|valid|validation)|loss", re.IGNORECASE
)
_REDUCTIONS: dict[str, Callable[[list[float]], float]] = {"sum": sum, "max": max, "min": min}
LOADER_SUFFIX = re.compile(r"/dataloader_idx_(\d+)$")


@dataclass(frozen=True)
class _Manner:
    # Many modules draw pictures or samples on batch 0, which thousands of small epochs should not repeat.
    first_index: int = 1
    # This hook is where modules swap other weights in, so it runs only for those that fail without it.
    with_start_hook: bool = False
    with_epoch_end: bool = False


_MANNERS = (_Manner(), _Manner(0), _Manner(0, with_start_hook=True))


@dataclass
class _Epoch:
    in_steps: dict[str, list[Logged]] = field(default_factory=lambda: defaultdict(list))
    at_end: dict[str, list[Logged]] = field(default_factory=lambda: defaultdict(list))
    failure_at_end: Exception | None = None

    def figure(self, name: str) -> float | None:
        """As Lightning would reduce it over the epoch."""
        if not (entries := self.in_steps.get(name) or self.at_end.get(name)):
            return None
        if isinstance(entries[-1].value, Metric):
            return float(entries[-1].value.compute())
        reduction = str(getattr(entries[-1].reduce_fx, "__name__", entries[-1].reduce_fx))
        values = [(float(entry.value), entry.batch_size or 0) for entry in entries]
        if reduction in _REDUCTIONS:
            return _REDUCTIONS[reduction]([value for value, size in values if size] or [0.0])
        return weighted_mean(values)

    def metric(self, name: str) -> Metric | None:
        entries = self.in_steps.get(name) or self.at_end.get(name)
        return entries[-1].value if entries and isinstance(entries[-1].value, Metric) else None


def _returned_loss(output: Any) -> Any:
    if hasattr(output, "get"):
        output = next((output.get(key) for key in ("loss", "val_loss") if output.get(key) is not None), None)
    is_number = isinstance(output, float) or (
        isinstance(output, Tensor) and output.numel() == 1 and output.is_floating_point()
    )
    return output if is_number else None


def _only_loss(names: list[str]) -> str | None:
    narrowings: list[Callable[[str], object]] = [
        _USUAL_LOSS.fullmatch,
        lambda name: name.lower().endswith("loss"),
        lambda name: "loss" in name.lower(),
        lambda name: mode_of(name) == "min",
    ]
    found = next((found for fits in narrowings if (found := list(filter(fits, names)))), [])
    return found[0] if len(found) == 1 else None


class Validation:
    """A module with no `validation_step` is measured by its `training_step`, in eval mode."""

    def __init__(
        self,
        trainer: pl.Trainer,
        module: pl.LightningModule,
        heard: list[Logged],
        ranks: Ranks,
        loader: Callable[[], int | None],
    ) -> None:
        self._trainer, self._module, self._heard, self._ranks, self._loader = (
            trainer,
            module,
            heard,
            ranks,
            loader,
        )
        self.uses_training_step = not overrides(module, "validation_step")
        self._step_name = "training_step" if self.uses_training_step else "validation_step"

    def _step(self, batch: Any, index: int) -> Any:
        module, step = self._module, getattr(self._module, self._step_name)
        parameters = list(inspect.signature(step).parameters.values())
        takes_index = len(parameters) > 1 or parameters[0].kind == parameters[0].VAR_POSITIONAL
        loader = [] if self.uses_training_step or (number := self._loader()) is None else [number]
        if not self.uses_training_step:
            module.on_validation_batch_start(batch, index, *loader)
        with self._trainer.precision_plugin.val_step_context():
            output = step(batch, *[index] * takes_index, *loader)
        if not self.uses_training_step:
            module.on_validation_batch_end(output, batch, index, *loader)
        return output

    def _collect(self, into: dict[str, list[Logged]], size: int) -> None:
        for entry in self._heard:
            # A tensor that the module goes on to edit in place must count as it is now.
            value = entry.value.detach().clone() if isinstance(entry.value, Tensor) else entry.value
            into[entry.name].append(
                entry._replace(value=value, batch_size=size and (entry.batch_size or size))
            )
        self._heard.clear()

    def _epoch(self, batches: Batches, manner: _Manner) -> _Epoch:
        module, epoch = self._module, _Epoch()
        for metric in module.modules():
            if isinstance(metric, Metric):
                metric.reset()
        if manner.with_start_hook:
            module.on_validation_start()
        module.on_validation_epoch_start()
        self._heard.clear()
        for index, (batch, size) in enumerate(batches, manner.first_index):
            if (loss := _returned_loss(self._step(batch, index))) is not None:
                self._heard.append(Logged(_RETURNED, loss, None, "mean"))
            self._collect(epoch.in_steps, size)
        if manner.with_epoch_end:
            try:
                module.on_validation_epoch_end()
            except Exception as error:
                epoch.failure_at_end = error  # as an AUROC may, on a sample of one class
            self._collect(epoch.at_end, 1)
        return epoch

    def _of_unit(self, name: str, manner: _Manner, batches: Batches, whole: bool) -> float | None:
        epoch = self._epoch(batches, replace(manner, first_index=0) if whole else manner)
        if whole and epoch.failure_at_end:
            raise epoch.failure_at_end
        return epoch.figure(name)

    def _forward(self, manner: _Manner, module: Any, batch: Any) -> Any:
        """Run the model and return what the step returns, leaving only buffers changed."""
        memento = Memento(module, buffer_values=False)
        try:
            return self._epoch([(batch, 1)], replace(manner, with_epoch_end=False)).figure(_RETURNED)
        finally:
            memento.restore()

    def measure(self, monitor: str | None, mode: Mode | None, sample: Sample) -> Measure:
        self._refuse_steps_that_we_cannot_call()
        watched = watched_names(self._trainer)
        failure: Exception | None = None
        seen: list[str] = []
        for manner in _MANNERS[: 2 + overrides(self._module, "on_validation_start")]:
            for attempt in (manner, replace(manner, with_epoch_end=True)):
                memento = Memento(self._module)
                try:
                    epoch = self._epoch([(cloned(sample.batch), sample.size or 1)], attempt)
                    names = list(
                        dict.fromkeys(
                            n for part in self._ranks.gather([*epoch.in_steps, *epoch.at_end]) for n in part
                        )
                    )
                    if found := self._pick(epoch, names, monitor, watched, attempt.with_epoch_end):
                        return self._as_measure(*found, mode or watched.get(found[1]), epoch, manner)
                    seen, failure = [name for name in names if name], epoch.failure_at_end
                except UnmeasurableError:
                    raise
                except Exception as error:
                    failure = error
                    break
                finally:
                    memento.restore()
        raise self._refusal(monitor, seen, failure) from failure

    def _refuse_steps_that_we_cannot_call(self) -> None:
        if self.uses_training_step and not self._module.automatic_optimization:
            raise UnmeasurableError(
                "This module has no validation_step to score it by, and its training_step moves the weights. Add "
                'one that returns a loss, or pass a method that scores nothing, such as method="ema".'
            )
        if "dataloader_iter" in inspect.signature(getattr(self._module, self._step_name)).parameters:
            raise UnmeasurableError(
                f"This {self._step_name} takes dataloader_iter, so it cannot be given a batch. Pass "
                'method="race" and loss_fn=(module, batch) -> loss.'
            )

    def _pick(
        self, epoch: _Epoch, names: list[str], monitor: str | None, watched: dict[str, Mode], ended: bool
    ) -> tuple[str, str] | None:
        """The figure's name as it is logged, and as the user knows it. None may call for the epoch's end."""
        for known in [monitor] if monitor else watched:
            if (suffix := LOADER_SUFFIX.search(known)) and int(suffix[1]) != (self._loader() or 0):
                continue
            plain = LOADER_SUFFIX.sub("", known)
            if logged := next(
                (name for name in (known, plain, plain.removesuffix("_epoch")) if name in names), None
            ):
                return logged, known
            if not ended:
                return None
        if monitor:
            return None
        logged = self._loss_among(epoch, names)
        return None if logged is None else (logged, logged or f"{self._step_name}'s loss")

    def _loss_among(self, epoch: _Epoch, names: list[str]) -> str | None:
        logged, returned = [name for name in names if name], epoch.figure(_RETURNED)
        only = _only_loss(logged)
        if returned is None or math.isnan(returned) or (only and _USUAL_LOSS.fullmatch(only)):
            return only
        twins = [
            name
            for name in epoch.in_steps
            if name and epoch.metric(name) is None and epoch.figure(name) == returned
        ]
        losses = [name for name in twins if mode_of(name) == "min"]
        if twins and not losses:
            # It returns something that it also logs, and that is not named as a loss: an accuracy, perhaps.
            return only
        return (_only_loss(losses) or losses[0]) if losses else _RETURNED

    def _as_measure(
        self, logged: str, known: str, mode: Mode | None, epoch: _Epoch, manner: _Manner
    ) -> Measure:
        metric, at_end = (
            epoch.metric(logged),
            any(self._ranks.gather(logged in epoch.at_end and logged not in epoch.in_steps)),
        )
        if (
            mode is None
            and "loss" not in known.lower()
            and metric is not None
            and metric.higher_is_better is not None
        ):
            mode = "max" if metric.higher_is_better else "min"
        if (mode := mode or mode_of(known)) is None:
            raise UnmeasurableError(
                f'Is a lower or a higher {known!r} better? Pass mode="min" or mode="max" with monitor.'
            )
        manner = replace(manner, with_epoch_end=at_end)
        pooled = at_end or metric is not None
        return Measure(
            known,
            partial(self._forward, manner),
            mode,
            partial(self._of_unit, logged, manner),
            pooled,
            own=True,
        )

    def _refusal(self, monitor: str | None, seen: list[str], failure: Exception | None) -> ValueError:
        step = self._step_name
        if failure is not None and not seen:
            return LossFailedError(
                f"Scoring by {step} failed on a batch with {describe(failure).rstrip('.')}. Pass holdout= batches "
                'that it can take, or method="race" and loss_fn=(module, batch) -> loss.'
            )
        also = f" (on_validation_epoch_end failed on one batch with {describe(failure)})" if failure else ""
        if not seen:
            return UnmeasurableError(
                f"There is nothing to score by: {step} logs nothing and returns no loss. End it with "
                'self.log("val_loss", loss), or pass a method that scores nothing, such as method="ema".'
            )
        problem = (
            f"Validation does not log {monitor!r}"
            if monitor
            else "Validation logs no single loss to score by"
        )
        example = _only_loss(seen) or seen[0]
        return UnmeasurableError(
            f"{problem}. It logs {', '.join(map(repr, seen))}{also}. Pass one of them with its direction, as in "
            f"monitor={example!r}, mode={mode_of(example) or 'min'!r}."
        )
