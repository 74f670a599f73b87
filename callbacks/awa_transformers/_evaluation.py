"""Run a Trainer's own evaluation on batches of our choosing.

Its `evaluation_loop` would report to other callbacks, and needs batches of one size on all ranks.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from transformers import EvalPrediction, Trainer
from transformers.trainer_pt_utils import EvalLoopContainer

from awa_torch._seam import (
    Batches,
    LossFailedError,
    Measure,
    Mode,
    Ranks,
    Sample,
    UnmeasurableError,
    cloned,
    describe,
    mode_of,
    moved,
    weighted_mean,
)

_BY_LOSS = 'Pass monitor="eval_loss" to score by the loss instead.'


def figure_named(trainer: Trainer, monitor: str | None) -> tuple[str, str | None, str]:
    """The figure's name in the Trainer's logs, the name of its data set if there are several, and its own."""
    name = (monitor or trainer.args.metric_for_best_model or "loss").removeprefix("eval_")
    if not isinstance(trainer.eval_dataset, dict):
        return f"eval_{name}", None, name
    named = [key for key in trainer.eval_dataset if name.startswith(f"{key}_")]
    dataset = max(named, key=len) if named else next(iter(trainer.eval_dataset))
    name = name.removeprefix(f"{dataset}_")
    return f"eval_{dataset}_{name}", dataset, name


class Evaluation:
    def __init__(self, trainer: Trainer, ranks: Ranks) -> None:
        self._trainer, self._ranks = trainer, ranks

    def _predict(self, batch: Any, loss_only: bool) -> tuple[Any, Any, Any]:
        trainer, generation = self._trainer, {}
        if getattr(trainer.args, "predict_with_generate", False):
            settings = {
                name: getattr(trainer.args, f"generation_{name}") for name in ("max_length", "num_beams")
            }
            generation = {name: value for name, value in settings.items() if value is not None}
        return trainer.prediction_step(trainer.model, batch, loss_only, **generation)  # type: ignore[arg-type]

    def _batch_loss(self, model: Any, batch: Any) -> Any:
        return self._predict(batch, loss_only=True)[0]

    def _loss(self, batches: Batches, whole: bool) -> float | None:
        losses = [(float(self._batch_loss(None, batch)), size) for batch, size in batches]
        if whole and self._trainer.args.logging_nan_inf_filter:
            losses = [(loss, size) for loss, size in losses if math.isfinite(loss)] or losses
        return weighted_mean(losses)

    def _outputs(self, batches: Batches) -> Iterator[dict[str, Any]]:
        """The fields of an `EvalPrediction`, for each batch."""
        trainer, args = self._trainer, self._trainer.args
        for batch, size in batches:
            loss, logits, labels = self._predict(cloned(batch), loss_only=False)
            if trainer.preprocess_logits_for_metrics is not None:
                logits = trainer.preprocess_logits_for_metrics(logits, labels)
            outputs = {"predictions": logits, "label_ids": labels}
            if "inputs" in args.include_for_metrics:
                main = getattr(trainer.model, "main_input_name", "input_ids")
                outputs["inputs"] = batch if args.batch_eval_metrics else batch[main]
            if "loss" in args.include_for_metrics:
                outputs["losses"] = loss.repeat(size)
            if size:
                yield moved(outputs, torch.device("cpu"))

    def _metrics(self, outputs: list[dict[str, Any]]) -> dict[str, Any]:
        args, compute = self._trainer.args, self._trainer.compute_metrics
        assert compute is not None
        if args.batch_eval_metrics:
            for left, fields in zip(reversed(range(len(outputs))), outputs, strict=True):
                metrics = compute(EvalPrediction(**moved(fields, args.device)), compute_result=not left)  # type: ignore[call-arg]
        else:
            joined = {name: EvalLoopContainer(args.eval_do_concat_batches) for name in outputs[0]}
            for fields in outputs:
                for name, value in fields.items():
                    joined[name].add(value)
            metrics = compute(EvalPrediction(**{name: part.get_arrays() for name, part in joined.items()}))
        return {name.removeprefix("eval_"): value for name, value in metrics.items()}

    def _pooled_outputs(self, batches: Batches) -> list[dict[str, Any]]:
        own = self._ranks.together(lambda: list(self._outputs(batches)))
        return [outputs for part in self._ranks.gather(own) for outputs in part]

    def _metric(self, name: str, batches: Batches, whole: bool) -> float:
        outputs = self._pooled_outputs(batches)
        try:
            return float(self._metrics(outputs)[name])
        except Exception:
            if whole:
                raise
            return math.nan  # as an AUROC may be, on a sample of one class

    def measure(self, monitor: str | None, mode: Mode | None, sample: Sample) -> Measure:
        args, batches = self._trainer.args, [(sample.batch, sample.size or 1)]
        logged, _, name = figure_named(self._trainer, monitor)
        if mode is None and args.metric_for_best_model and logged == figure_named(self._trainer, None)[0]:
            mode = "max" if args.greater_is_better else "min"
        if (mode := mode or mode_of(name)) is None:
            raise UnmeasurableError(
                f'Is a lower or a higher {logged!r} better? Pass mode="min" or mode="max".'
            )
        if name == "loss":
            if self._batch_loss(None, cloned(sample.batch)) is None:
                raise UnmeasurableError(
                    "The Trainer's evaluation gives no loss, as it finds no labels in the held-out batches. Add them, "
                    "name them in TrainingArguments(label_names=...), or pass loss_fn=(model, batch) -> loss."
                )
            return Measure(logged, self._batch_loss, mode, self._loss, own=True)
        if self._trainer.compute_metrics is None:
            raise UnmeasurableError(f"There is no compute_metrics to give {logged!r}. {_BY_LOSS}")
        try:
            metrics = self._metrics(self._pooled_outputs(batches))
        except Exception as error:
            problem = f"compute_metrics must work on a sample, and failed on one with {describe(error).rstrip('.')}."
            raise LossFailedError(f"{problem} {_BY_LOSS}") from error
        if name not in metrics:
            raise UnmeasurableError(
                f"compute_metrics gives {', '.join(map(repr, metrics))}, and no {name!r}. Pass one of them as "
                'monitor, or monitor="eval_loss".'
            )
        return Measure(logged, self._batch_loss, mode, partial(self._metric, name), pooled=True, own=True)
