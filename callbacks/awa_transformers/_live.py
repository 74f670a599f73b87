"""Evaluate the running average with each of the Trainer's evaluations, and checkpoint it for its own metrics."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from transformers import Trainer
from transformers.trainer_utils import default_compute_objective

from awa_torch._training import Patches, Run
from awa_transformers._evaluation import AVERAGE_PREFIX, of_average, prefixed
from awa_transformers._internals import SAVE_CHECKPOINT


def goes_by_average(trainer: Trainer) -> bool:
    return prefixed(trainer.args.metric_for_best_model or "").startswith(AVERAGE_PREFIX)


def check_monitor(trainer: Trainer, validate_average: bool) -> None:
    if validate_average and trainer.args.eval_strategy == "no":
        raise ValueError(
            'validate_average=True needs evaluations during training. Set eval_strategy="steps".'
        )
    if goes_by_average(trainer) and not validate_average:
        raise ValueError(
            f"{trainer.args.metric_for_best_model!r} is a metric of the running average, which is not being "
            "evaluated. Pass validate_average=True to AdaptiveWeightedAveraging."
        )


def _objective_of_raw_metrics(metrics: dict[str, float]) -> float:
    return default_compute_objective({n: v for n, v in metrics.items() if not n.startswith(AVERAGE_PREFIX)})


class LiveEvaluation:
    """Ours comes just before the real one, so that every callback's `on_evaluate` finds both sets of metrics."""

    def __init__(self, trainer: Trainer, run: Run) -> None:
        self._trainer, self._run, self._charted = trainer, run, False
        self._values: dict[str, float] = {}

    def attach(self, patches: Patches) -> None:
        trainer, handler = self._trainer, self._trainer.callback_handler
        patches.set(trainer, evaluate=partial(self._evaluate, trainer.evaluate))
        patches.set(trainer, save_model=partial(self._save_model, trainer.save_model))
        patches.set(trainer, **{SAVE_CHECKPOINT: partial(self._save, getattr(trainer, SAVE_CHECKPOINT))})
        patches.set(handler, on_evaluate=partial(self._on_evaluate, handler.on_evaluate))
        if getattr(trainer, "compute_objective", None) is default_compute_objective:  # it adds up all metrics
            patches.set(trainer, compute_objective=_objective_of_raw_metrics)

    def _evaluate(self, evaluate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if args or kwargs.keys() - {"ignore_keys"}:  # of other data, or of one data set among several
            return evaluate(*args, **kwargs)
        if not (values := self._run.validate_average()):
            return evaluate(**kwargs)
        ours = {of_average(name): value for name, value in values.items()}
        Trainer.log(self._trainer, dict(ours))  # an override would add metrics of its own
        if not self._charted:
            tags = {name.replace("_", "/", 1): of_average(name).replace("_", "/", 1) for name in values}
            self._run.chart_together(tags)
            self._charted = True
        self._values = dict(values)
        try:
            return evaluate(**kwargs) | ours
        finally:
            self._values = {}

    def _on_evaluate(
        self, announce: Callable[..., Any], args: Any, state: Any, control: Any, metrics: Any
    ) -> Any:
        """This event comes once for each data set. Ours leave its metrics again, as an override may yet log them."""
        ours = {of_average(name): self._values.pop(name) for name in self._values.keys() & metrics.keys()}
        metrics.update(ours)
        try:
            return announce(args, state, control, metrics)
        finally:
            for name in ours:
                metrics.pop(name, None)

    def _save(self, save: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        state = self._trainer.state
        is_for_average = self._run.host.plan.keeps_averages and state.best_global_step == state.global_step
        with self._run.averaged(as_validated=True) if is_for_average else nullcontext():
            save(*args, **kwargs)

    def _save_model(
        self, save: Callable[..., None], output_dir: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        settings = self._trainer.args
        with (
            nullcontext() if settings.save_only_model else self._run.saving(output_dir or settings.output_dir)
        ):
            save(output_dir, *args, **kwargs)
