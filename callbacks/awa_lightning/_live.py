"""Validate the running average with each of the Trainer's validations, and checkpoint it for its own metrics."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import lightning.pytorch as pl
import torch

from awa_lightning._internals import log_like_validation, real_loop
from awa_lightning._monitor import returned_name
from awa_lightning._support import AVERAGE_PREFIX, callbacks_of
from awa_torch._training import Patches, Run


def _monitors(trainer: pl.Trainer) -> list[Any]:
    watchers: list[Any] = [*callbacks_of(trainer), *trainer.lr_scheduler_configs]
    return [one for one in watchers if str(getattr(one, "monitor", None)).startswith(AVERAGE_PREFIX)]


def savers_of_averages(trainer: pl.Trainer) -> list[Any]:
    return [watcher for watcher in _monitors(trainer) if hasattr(watcher, "best_k_models")]


def check_monitors(trainer: pl.Trainer, validate_average: bool) -> None:
    if validate_average and not trainer.enable_validation:
        raise ValueError("validate_average=True needs a validation_step and a validation loader. Add them.")
    if not validate_average and (watchers := _monitors(trainer)):
        raise ValueError(
            f"{watchers[0].monitor!r} is a metric of the running average, which is not being validated. Pass "
            "validate_average=True to AdaptiveWeightedAveraging."
        )


class LiveValidation:
    """Ours comes just before the real one, so that whoever is told of the end of that finds both sets of metrics."""

    def __init__(self, trainer: pl.Trainer, run: Run) -> None:
        self._trainer, self._run, self._charted = trainer, run, False

    def __reduce__(self) -> tuple[Any, ...]:
        """A Trainer that is copied or pickled midway leaves the run behind."""
        return LiveValidation, (None, None)

    def attach(self, patches: Patches) -> None:
        trainer = self._trainer
        patches.set(trainer, save_checkpoint=partial(self._save, trainer.save_checkpoint))
        patches.set(real_loop(trainer), run=partial(self._validate, real_loop(trainer).run))
        for saver in savers_of_averages(trainer):
            if saver.save_last == "link":  # the last checkpoint must hold raw weights
                patches.set(saver, save_last=True)

    def _save(self, save: Callable[..., None], filepath: Any, *args: Any, **kwargs: Any) -> None:
        if self._run is None:
            return save(filepath, *args, **kwargs)
        is_for_average = any(filepath in saver.best_k_models for saver in savers_of_averages(self._trainer))
        weights_only = args[0] if args else kwargs.get("weights_only")
        with (
            self._run.averaged(as_validated=True) if is_for_average else nullcontext(),
            nullcontext() if weights_only else self._run.saving(filepath),
        ):
            return save(filepath, *args, **kwargs)

    def _validate(self, validate_raw_weights: Callable[[], Any]) -> Any:
        trainer, run = self._trainer, self._run
        if run is None or run.live is None:
            return validate_raw_weights()
        real_loop(trainer).setup_data()
        run.host.last_epoch = None
        values = {n: v for n, v in run.validate_average().items() if n != returned_name("validation_step")}
        device = trainer.strategy.root_device
        ours = {
            f"{AVERAGE_PREFIX}{name}": torch.tensor(value, device=device) for name, value in values.items()
        }
        trainer.callback_metrics.update(ours)
        log_like_validation(trainer, ours)
        if not self._charted and values and trainer.is_global_zero:
            run.chart_together({name: f"{AVERAGE_PREFIX}{name}" for name in values})
            self._charted = True
        outputs = validate_raw_weights()
        bar, raw = trainer.progress_bar_metrics, trainer.callback_metrics
        for name in values.keys() & raw.keys() & {*bar, run.live.monitor}:
            bar.update({name: float(raw[name]), f"{AVERAGE_PREFIX}{name}": values[name]})
        return outputs
