"""Run a Trainer's own `evaluate`, overrides and all, without any callback being told of it."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, Literal, TypeAlias

from accelerate.data_loader import DataLoaderShard
from torch.utils.data import DataLoader, IterableDataset
from transformers import Trainer
from transformers.trainer_pt_utils import find_batch_size

from awa_torch._training import Host, LoggedMetrics, UnmeasurableError, mode_of

Mode: TypeAlias = Literal["min", "max"]
AVERAGE_PREFIX = "eval_awa_"
_SPEEDS = ("_runtime", "_per_second", "_model_preparation_time")


def metrics_in(*logs: Mapping[str, Any]) -> dict[str, float]:
    return {
        name: float(value)
        for entry in logs
        for name, value in entry.items()
        if name.startswith("eval_") and not name.endswith(_SPEEDS) and hasattr(value, "__float__")
        if math.prod(getattr(value, "shape", ())) == 1
    }


def prefixed(name: str) -> str:
    return f"eval_{name.removeprefix('eval_')}"


def of_average(name: str) -> str:
    return name.replace("eval_", AVERAGE_PREFIX, 1)


def of_any_model(name: str) -> str:
    return prefixed(name).replace(AVERAGE_PREFIX, "eval_", 1)


def metric_named(trainer: Trainer, monitor: str | None) -> tuple[str, str | None]:
    """The metric's name in the Trainer's logs, and that of its data set if there are several."""
    name = of_any_model(monitor or trainer.args.metric_for_best_model or "loss").removeprefix("eval_")
    if name == "loss" and hasattr(trainer, "reward_funcs") and not monitor:
        name = "reward"  # a policy's loss is a surrogate, which says nothing of its quality
    if not isinstance(trainer.eval_dataset, dict):
        return f"eval_{name}", None
    named = [key for key in trainer.eval_dataset if name.startswith(f"{key}_")]
    dataset = max(named, key=len) if named else next(iter(trainer.eval_dataset))
    return f"eval_{name}" if named or name != "loss" else f"eval_{dataset}_loss", dataset


def direction(trainer: Trainer, name: str, mode: Mode | None) -> Mode:
    best = trainer.args.metric_for_best_model
    if mode is None and best and name in (of_any_model(best), metric_named(trainer, best)[0]):
        mode = "max" if trainer.args.greater_is_better else "min"
    dataset = metric_named(trainer, name)[1]
    if (mode := mode or mode_of(name.removeprefix(f"eval_{dataset}_"))) is None:
        raise UnmeasurableError(
            f'Is a lower or a higher {name!r} better? Pass mode="min" or mode="max" with monitor.'
        )
    return mode


def monitored_metric(
    trainer: Trainer, logged: LoggedMetrics, monitor: str | None, mode: Mode | None
) -> tuple[str, Mode]:
    name, dataset = metric_named(trainer, monitor)
    for form in (name, name.replace("eval_", f"eval_{dataset}_", 1)):
        if form in logged.values:
            return form, direction(trainer, name, mode)
    evaluator: Any = getattr(trainer, "evaluator", None)  # that of sentence-transformers
    primary = prefixed(getattr(evaluator, "primary_metric", None) or "")
    if not monitor and not trainer.args.metric_for_best_model and primary in logged.values:
        return primary, "max" if evaluator.greater_is_better else "min"
    lone = next(iter(logged.values)) if len(logged.values) == 1 else ""
    if not monitor and not trainer.args.metric_for_best_model and (stated := mode_of(lone)):
        return lone, stated
    remedy = "Pass one of them as monitor. A metric that a callback adds is out of reach."
    if name.endswith("_loss") and not logged.values:
        remedy = (
            "It finds no labels in the held-out batches. Add them, name them in TrainingArguments(label_names=...), "
            "or pass loss_fn=(model, batch) -> loss."
        )
    given = ", ".join(map(repr, logged.values)) or "no metric"
    raise UnmeasurableError(f"The Trainer's evaluation gives {given}, and no {name!r}. {remedy}")


class _Batches(IterableDataset[Any]):
    def __init__(self, loader: Iterable[Any], most: int | None) -> None:
        self._loader, self._most = loader, most

    def __iter__(self) -> Iterator[Any]:
        return islice(self._loader, self._most)


def _as_is(loader: Iterable[Any], most: int | None) -> DataLoader[Any]:
    """This rank's batches, in a loader that tells the Trainer when the last one has come."""
    return DataLoaderShard(_Batches(loader, most), batch_size=None, collate_fn=lambda batch: batch)  # type: ignore[no-any-return]


class TrainerEvaluation:
    """One whole evaluation. A `holdout` takes the place of the data set named `dataset`, or of the only one."""

    def __init__(self, trainer: Trainer, host: Host, at_first_batch: Callable[[], None]) -> None:
        self._trainer, self._host, self._at_first_batch = trainer, host, at_first_batch
        self._logged, self._failure = (
            LoggedMetrics(suspects=type(trainer).__name__),
            host.ranks.shared_failure(),
        )
        self._real_step, self._real_loop = trainer.prediction_step, trainer.evaluation_loop
        self._prefix, self._steps = "eval", 0

    def _loop(self, *args: Any, **kwargs: Any) -> Any:
        self._prefix = kwargs.get("metric_key_prefix", "eval")
        return self._real_loop(*args, **kwargs)

    def _step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        trainer, logged = self._trainer, self._logged
        self._steps += 1
        if self._steps == 1:
            logged.record_batch(inputs)
            self._at_first_batch()
        size = find_batch_size(inputs) or 0
        outputs = self._failure.attempt(self._real_step, model, inputs, *args, **kwargs)
        self._failure.check()
        if outputs[0] is None:
            logged.examples += size
            return outputs
        # As the Trainer will: once for each example of the step, but for the padding and what is not finite.
        losses = trainer.gather_function(outputs[0].repeat(trainer.args.eval_batch_size)).float()
        if self._host.ranks.leads:
            logged.examples += len(losses)
            losses = losses[losses.isfinite()] if trainer.args.logging_nan_inf_filter else losses
            logged.steps[f"{self._prefix}_loss"].append((self._steps, float(losses.mean()), len(losses)))
        return outputs

    def _give_data(self, holdout: Any, dataset: str | None, most_batches: int | None) -> dict[str, Any]:
        """Returns the arguments for `evaluate`."""
        trainer, patches, real_loader = self._trainer, self._host.patches, self._trainer.get_eval_dataloader

        def get_loader(*args: Any, **kwargs: Any) -> Any:
            if not isinstance(holdout, DataLoader | None):
                return _as_is(holdout, most_batches)
            loader = real_loader(*args, **kwargs) if holdout is None else trainer.accelerator.prepare(holdout)
            return loader if most_batches is None else _as_is(loader, most_batches)

        patches.set(trainer, get_eval_dataloader=get_loader)
        patches.set(trainer.args, dataloader_persistent_workers=False)
        if holdout is None:
            return {}
        if size := getattr(holdout, "batch_size", None):
            patches.set(trainer.args, per_device_eval_batch_size=max(size // max(trainer.args.n_gpu, 1), 1))
        given = {"eval_dataset": getattr(holdout, "dataset", holdout)}
        return given | ({"metric_key_prefix": f"eval_{dataset}"} if dataset else {})

    def run(
        self, holdout: Any, dataset: str | None, most_batches: int | None, ignore_keys: Any
    ) -> LoggedMetrics:
        trainer, patches = self._trainer, self._host.patches
        history: list[dict[str, Any]] = []  # some metrics are only logged, as trl's are
        with patches.scope(), self._failure:
            patches.set(trainer, prediction_step=self._step, evaluation_loop=self._loop)
            # Outside training, bf16_full_eval would cast the model for good.
            patches.set(trainer, is_in_train=True, control=copy.copy(trainer.control))
            patches.set(trainer.state, log_history=history)
            patches.set(trainer.callback_handler, callbacks=[], eval_dataloader=None)
            arguments = self._give_data(holdout, dataset, most_batches)
            returned = trainer.evaluate(**arguments, **({"ignore_keys": ignore_keys} if ignore_keys else {}))
        self._logged.values = metrics_in(*history, returned or {})
        return self._logged
