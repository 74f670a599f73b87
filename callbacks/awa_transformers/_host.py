"""What a Trainer knows: its plan, data, evaluation, TensorBoard folder and way of saving."""

import copy
import math
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from accelerate.utils import save_fsdp_model
from torch import nn
from torch.utils.data import IterableDataset
from transformers import EarlyStoppingCallback, PreTrainedModel, Trainer, set_seed

from awa_torch._training import (
    BestCheckpoint,
    Data,
    Forward,
    Handover,
    Host,
    LoggedMetrics,
    Plan,
    SavedState,
    Settings,
    UnmeasurableError,
    sandbox,
    unwrapped,
)
from awa_transformers._evaluation import (
    AVERAGE_PREFIX,
    Mode,
    TrainerEvaluation,
    direction,
    metric_named,
    metrics_in,
    monitored_metric,
    of_any_model,
    prefixed,
)
from awa_transformers._internals import LOAD_BEST, SAVE_CHECKPOINT, trial_of
from awa_transformers._live import goes_by_average
from awa_transformers._reporting import Integrations


def refuse_unsupported(trainer: Trainer) -> None:
    kind = trainer.accelerator.distributed_type.value
    parallelism = getattr(trainer.accelerator, "parallelism_config", None)
    zero = trainer.accelerator.state.deepspeed_plugin.deepspeed_config if kind == "DEEPSPEED" else {}
    found = {
        "tensor, context or sequence parallelism": (parallelism and parallelism.non_data_parallel_size > 1)
        or (getattr(trainer.model, "tp_size", None) or 1) > 1
        or zero.get("tensor_parallel", {}).get("autotp_size", 0) > 1,
        kind: kind not in ("NO", "FSDP", "DEEPSPEED") and not kind.startswith("MULTI_"),
    }
    if name := next((name for name, in_use in found.items() if in_use), None):
        raise ValueError(
            f"AdaptiveWeightedAveraging does not work with {name}. Use DDP, FSDP or ZeRO; or leave it out, and run "
            "awa-average on the checkpoints."
        )


def prepare_for_soup(trainer: Trainer) -> None:
    """A search with Optuna drops the model after each trial, so it is built again as for the first."""
    if trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled:
        raise ValueError(
            "A soup cannot be made under FSDP or DeepSpeed. Run the command awa-average on the runs' folder, with "
            "--evaluate-command."
        )
    if trainer.model is None:
        with sandbox():
            set_seed(trainer.args.seed)
            trainer.model = trainer.call_model_init()
    if trainer.model_wrapped is None or trainer.model not in trainer.model_wrapped.modules():
        trainer.model_wrapped = trainer.model
        if trainer.place_model_on_device and getattr(trainer.model, "hf_device_map", None) is None:
            trainer.model.to(trainer.args.device)


def _overrides(trainer: Trainer, *methods: str) -> bool:
    return any(not getattr(trainer, name).__module__.startswith("transformers.") for name in methods)


class _TrainerForward(Forward):
    def __init__(self, trainer: Trainer, model: nn.Module) -> None:
        super().__init__(model)
        self._trainer = trainer

    def steps(self) -> list[Callable[[Any], None]]:
        return [self._predict]

    def _predict(self, batch: Any) -> None:
        self._trainer.prediction_step(self._trainer.model_wrapped, batch, prediction_loss_only=True)


class TrainerHost(Host):
    def __init__(self, trainer: Trainer, monitor: str | None, training: Iterable[Any] | None = None) -> None:
        assert trainer.model is not None
        super().__init__(trainer.model, distributed=trainer.args.world_size > 1)
        self._trainer, others = trainer, trainer.callback_handler.callbacks
        self.forward = _TrainerForward(trainer, self.state.model)
        self.optimizers = [] if trainer.optimizer is None else [trainer.optimizer]
        self.loggers = [integrations] if (integrations := Integrations(trainer)).exist else []
        self.ignore_keys: list[str] | None = None
        self.holds_best_checkpoint = False
        self.name = trainer.state.trial_name or trial_of(trainer) or trainer.args.run_name

        self._dataset, datasets = metric_named(trainer, monitor)[1], trainer.eval_dataset
        self._validation: Any = None
        with sandbox():  # preparing a loader can draw a seed
            if datasets is not None:
                self._validation = unwrapped(trainer.get_eval_dataloader(self._dataset))
            elif getattr(trainer, "evaluator", None):
                self._validation = []  # its evaluation has data of its own
            if training is None and trainer.train_dataset is not None:
                training = trainer.get_train_dataloader()
        # Each loader gets a copy of its data set, which would hide that the two are one.
        same = (datasets[self._dataset] if self._dataset else datasets) is trainer.train_dataset  # type: ignore[index]
        self._training = self._validation if same else unwrapped(training)
        self.plan = Plan(
            step=trainer.state.global_step,
            last_step=trainer.state.max_steps,
            stops_early=any("EarlyStop" in cls.__name__ for c in others for cls in type(c).__mro__),
            checkpoints_kept=(trainer.args.save_total_limit or math.inf) + 1,  # the best is spared
            has_closing_hooks=True,
            can_validate=True,
            validates=self._validation is not None,
            keeps_averages=goes_by_average(trainer),
            shows_progress=not trainer.args.disable_tqdm,
        )

    def check_metric(self, settings: Settings) -> None:
        """Refuse what is known to fail without running an evaluation."""
        trainer, name = self._trainer, metric_named(self._trainer, settings.monitor)[0]
        if self._validation is None and settings.holdout is None:
            settings.require_holdout(False, self.data().validation_remedy)
        if settings.loss_fn is not None:
            return
        direction(trainer, name, settings.mode)
        if name.endswith("_loss") and hasattr(trainer, "reward_funcs"):
            raise UnmeasurableError(
                f'The loss of {type(trainer).__name__} is no measure of quality. Pass monitor="eval_reward".'
            )
        adds_metrics = trainer.compute_metrics or _overrides(trainer, "evaluate", "evaluation_loop", "log")
        if not (name.endswith("_loss") or adds_metrics):
            raise UnmeasurableError(
                f"There is no compute_metrics to give {name!r}, and a metric that a callback adds is out of reach. "
                'Pass monitor="eval_loss" to score by the loss instead.'
            )

    def stops_short(self, step: int) -> bool:
        others = self._trainer.callback_handler.callbacks
        stoppers = [other for other in others if isinstance(other, EarlyStoppingCallback)]
        stopped_early = any(s.early_stopping_patience_counter >= s.early_stopping_patience for s in stoppers)
        return super().stops_short(step) and not stopped_early

    def first_streamed_batch(self) -> Any:
        """Held-out data that is no stream can be tried out without this."""
        loader: Any = self._validation
        if not isinstance(getattr(loader, "dataset", None), IterableDataset):
            return None
        with sandbox():
            return next(iter(loader), None)

    def data(self, load: bool = False) -> Data:
        scheduler = type(self._trainer.lr_scheduler).__name__
        adaptive = scheduler if scheduler in ("ReduceLROnPlateau", "GreedyLR") else None
        steering = "EarlyStoppingCallback" if self.plan.stops_early else adaptive
        return Data(self._training, validation=self._validation, steering=steering)

    def validate(
        self, loader: Any, most_batches: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        evaluation = TrainerEvaluation(self._trainer, self, at_first_batch)
        return evaluation.run(loader, self._dataset, most_batches, self.ignore_keys)

    def monitored_metric(self, logged: LoggedMetrics, settings: Settings) -> tuple[str, Mode]:
        return monitored_metric(self._trainer, logged, settings.monitor, settings.mode)

    def validation_loss(self, logged: LoggedMetrics) -> str | None:
        is_a_surrogate = hasattr(self._trainer, "reward_funcs")
        return None if is_a_surrogate else f"eval_{self._dataset}_loss" if self._dataset else "eval_loss"

    def saved_state(self, data: Iterable[object] = (), buffers: bool = True) -> SavedState:
        """Subclasses of the Trainer gather metrics for their next log as they compute a loss."""
        trainer = self._trainer
        holders = [self.state.model, trainer, trainer.accelerator.gradient_state, *self.optimizers]
        held_out = (
            trainer.eval_dataset.values()
            if isinstance(trainer.eval_dataset, dict)
            else [trainer.eval_dataset]
        )
        data = [*data, trainer.data_collator, *held_out]
        return SavedState(
            *holders, data=data, left_alone=[trainer.callback_handler, trainer.train_dataset], buffers=buffers
        )

    def savers(self) -> list[tuple[object, str]]:
        return [(self._trainer, "save_model"), (self._trainer, SAVE_CHECKPOINT)]

    def best_checkpoint(self) -> BestCheckpoint | None:
        args, state = self._trainer.args, self._trainer.state
        if not (state.best_model_checkpoint and args.metric_for_best_model):
            return None
        step = int(state.best_model_checkpoint.rpartition("-")[2])
        # The first entry of a step is the raw weights'. The result's may follow at the last one.
        values = metrics_in(*(logs for logs in reversed(state.log_history) if logs.get("step") == step))
        if state.best_global_step == step and state.best_metric is not None:
            values[prefixed(args.metric_for_best_model)] = state.best_metric
        averaged = goes_by_average(self._trainer)
        values = {of_any_model(n): v for n, v in values.items() if n.startswith(AVERAGE_PREFIX) == averaged}
        mode: Mode = "max" if args.greater_is_better else "min"
        monitor = of_any_model(args.metric_for_best_model)
        return BestCheckpoint(
            state.best_model_checkpoint, monitor, mode, values, step, self.holds_best_checkpoint
        )

    def read_checkpoint(self, path: str) -> dict[str, Any] | None:
        """Many models are saved under other keys than their own, which only from_pretrained translates back."""
        model = self.state.model
        if not isinstance(model, PreTrainedModel) or getattr(model, "peft_config", None):
            return None
        dtype = max(
            (p.dtype for p in model.parameters() if p.is_floating_point()), key=lambda one: one.itemsize
        )
        family: Any = type(model)
        try:
            saved, report = family.from_pretrained(
                Path(path).absolute(),
                config=copy.deepcopy(model.config),
                dtype=dtype,
                local_files_only=True,
                output_loading_info=True,
            )
        except Exception:  # a subclass may need arguments of its own
            return None
        return {key: value for key, value in saved.state_dict().items() if key not in report["missing_keys"]}

    def read_folder(self, path: str) -> dict[str, Any] | None:
        return self.read_checkpoint(path)

    def loader_of(self, best: BestCheckpoint) -> Callable[[], None]:
        """The Trainer's own way, which knows adapters and its subclasses' formats."""
        trainer, folder = self._trainer, Path(best.path)
        # Where it finds no weights, it only logs that.
        if not any(file for pattern in ("*.safetensors", "*model*.bin") for file in folder.rglob(pattern)):
            raise FileNotFoundError("its weights are missing")
        if any(
            config.peft_type == "ADALORA" for config in getattr(trainer.model, "peft_config", {}).values()
        ):
            raise ValueError("loading it would resize AdaLoRA's layers")
        if trainer.is_deepspeed_enabled:
            raise ValueError("loading it would replace DeepSpeed's state")

        def load() -> None:
            model = self.state.model
            modes = {module: module.training for module in model.modules()}
            trainable = {parameter: parameter.requires_grad for parameter in model.parameters()}
            try:
                getattr(type(trainer), LOAD_BEST)(trainer)
            finally:  # loading an adapter sets these
                for module, is_training in modes.items():
                    module.training = is_training
                for parameter, trains in trainable.items():
                    parameter.requires_grad_(trains)

        return load

    def save(self, stem: Path) -> Path | None:
        if not (hasattr(self.state.model, "save_pretrained") or self.ranks.sharded):
            return super().save(stem)
        trainer, scratch = self._trainer, stem.with_name(f"{stem.name}.partial")
        fsdp = trainer.accelerator.state.fsdp_plugin if trainer.is_fsdp_enabled else None
        write = partial(trainer.save_model, str(scratch))
        if fsdp and "FULL" not in str(fsdp.state_dict_type):  # save_model then writes nothing
            write = partial(save_fsdp_model, fsdp, trainer.accelerator, trainer.model, str(scratch))

        def put_in_place() -> None:
            shutil.rmtree(stem, ignore_errors=True)
            scratch.rename(stem)

        with self.patches.scope():
            self.patches.set(trainer.args, push_to_hub=False)
            self.ranks.together(write)
        self.ranks.from_leader(put_in_place)
        return stem

    def _results_values(self, handover: Handover) -> dict[str, float]:
        """Those of the Trainer's own evaluation, where a model card or a search could otherwise take raw ones."""
        trainer = self._trainer
        if handover.values and not getattr(trainer, "evaluator", None):
            return {name: value for name, value in handover.values.items() if math.isfinite(value)}
        if self._validation is None or not (
            metrics_in(*trainer.state.log_history) or hasattr(trainer, "evaluator")
        ):
            return {}
        # An evaluator also writes its latest metrics into the model's card.
        with suppress(Exception), sandbox(self):
            return self.validate(None, None, lambda: None).values
        return {}

    def hand_over(self, handover: Handover) -> list[str]:
        trainer, args = self._trainer, self._trainer.args
        if values := self._results_values(handover):
            Trainer.log(trainer, values)  # an override would add metrics of its own
        # A search for hyperparameters then evaluates the model that it is handed.
        vars(trainer)["objective"] = None
        notes: list[str] = []
        if handover.is_soup:
            return notes
        if handover.best and handover.is_best:
            handover.result_files.append(handover.best.path)
        names = {folder.name for folder in Path(args.output_dir or "").glob("checkpoint-*")}
        names -= {Path(path).name for path in handover.result_files}
        handover.raw_files.extend(sorted(names, key=lambda name: (len(name), name)))
        if handover.raw_files and goes_by_average(trainer):
            notes.append("Those of the Trainer's checkpoints that were once its best hold running averages.")
        if args.push_to_hub:
            notes.append(
                "What was pushed during training holds raw weights; push_to_hub() uploads the result."
            )
        return notes
