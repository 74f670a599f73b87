"""What a Trainer knows: its plan, loaders, devices, precision, batch hooks and checkpoints."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DistributedSampler, RandomSampler

from awa_lightning._best import (
    best_checkpoint,
    hand_over,
    point_to_soup,
    save_checkpoint,
    saves_in_background,
    wait_for_checkpoints,
)
from awa_lightning._forward import BATCH_HOOKS, ModuleForward
from awa_lightning._internals import real_loop, runs_loaders_in_turn
from awa_lightning._live import savers_of_averages
from awa_lightning._monitor import loader_of, monitored_metric, validation_loss
from awa_lightning._namespaces import overrides
from awa_lightning._split import split_sampler
from awa_lightning._support import AVERAGE_PREFIX, Mode, callbacks_of, watched_names, wrapper_of
from awa_lightning._validation import (
    hold_back_scalars,
    step_name,
    takes_part,
    validate,
)
from awa_torch._training import (
    BestCheckpoint,
    Data,
    Handover,
    Host,
    LoggedMetrics,
    Patches,
    Plan,
    SavedState,
    Settings,
)

_NO_STEP = (
    "This module has no validation_step to score it by, and its training_step moves the weights. Add "
    'one that returns a loss, or pass a method that scores nothing, such as method="ema".'
)
_VALIDATION_REMEDY = (
    "give the Trainer a validation loader. The paper's rule can score on training data instead: for one pass over it, "
    'pass method="online_to_batch", and for several epochs, load it with awa_lightning.withhold_second_half'
)


def _is_collection(loaders: object) -> bool:
    return isinstance(loaders, list | tuple | Mapping)


def _flattened(loaders: Any) -> list[Any]:
    if not _is_collection(loaders):
        return [] if loaders is None else [loaders]
    return [
        part
        for item in (loaders.values() if isinstance(loaders, Mapping) else loaders)
        for part in _flattened(item)
    ]


def _may_repeat_examples(loader: object) -> bool:
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if isinstance(sampler, DistributedSampler) and sampler.dataset is not getattr(loader, "dataset", None):
        return True  # it wraps a sampler that we cannot see
    oversampled = isinstance(sampler, RandomSampler) and len(sampler) > len(sampler.data_source)
    return oversampled or bool(getattr(sampler, "replacement", False))


def _files_kept_by(saver: object) -> float:
    best: int = getattr(saver, "save_top_k", 1)
    return (math.inf if best == -1 else best) + bool(getattr(saver, "save_last", False))


class TrainerHost(Host):
    def __init__(
        self,
        trainer: pl.Trainer,
        module: pl.LightningModule,
        monitor: str | None,
        training: Iterable[Any] | None = None,
    ) -> None:
        super().__init__(module, wrapper_of(module), trainer.world_size > 1)
        self._trainer, self._module, self._training = trainer, module, training
        self._loader_number = loader_of(monitor or next(iter(watched_names(trainer)), ""))
        self.forward = ModuleForward(trainer, module, self._loader_number)
        self.loggers, self.optimizers = trainer.loggers, trainer.optimizers
        self.last_epoch = max(trainer.current_epoch - 1, 0)  # for runs that did not store it
        self.can_resume_from_result: Callable[[], bool] = lambda: True
        classes = [cls for other in callbacks_of(trainer) for cls in type(other).__mro__]
        bar = trainer.progress_bar_callback
        self.plan = Plan(
            step=trainer.global_step,
            stops_early=any("EarlyStopping" in cls.__name__ for cls in classes),
            has_closing_hooks=True,
            can_validate=bool(self.forward.steps()),
            why_not_validate="" if self.forward.steps() else _NO_STEP,
            keeps_averages=bool(savers_of_averages(trainer)),
            keep_final_because="this is a fast_dev_run" if getattr(trainer, "fast_dev_run", False) else None,
            shows_progress=bar is not None and getattr(bar, "is_enabled", True),
        )

    def plan_fit(self) -> None:
        """Add what is known only once a fit has its loaders."""
        trainer = self._trainer
        if (version := getattr(trainer.logger, "version", None)) is not None:
            self.name = f"version_{version}" if isinstance(version, int) else str(version)
        epochs = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs or 0
        each = trainer.num_training_batches
        each = each if math.isinf(each) else math.ceil(each / trainer.accumulate_grad_batches)
        steps = math.inf if trainer.max_steps == -1 else trainer.max_steps
        self.plan = replace(
            self.plan,
            last_step=min(steps, each * epochs),
            saves_in_background=saves_in_background(trainer),
            checkpoint=Path(trainer.ckpt_path) if trainer.ckpt_path else None,
            checkpoints_kept=sum(map(_files_kept_by, trainer.checkpoint_callbacks)),
            validates=self._validates,
            streams=True,
            one_pass=self._one_pass(),
        )

    def stops_short(self, step: int) -> bool:
        """By the Trainer's own limits, as under manual optimisation a batch may take any number of steps."""
        trainer = self._trainer
        reasons = [getattr(callback, "stopping_reason", None) for callback in callbacks_of(trainer)]
        stopped_early = any(getattr(reason, "name", "NOT_STOPPED") != "NOT_STOPPED" for reason in reasons)
        epochs = trainer.max_epochs or 0
        is_through = 0 < trainer.max_steps <= trainer.global_step or (
            0 < epochs <= trainer.current_epoch + trainer.interrupted and trainer.is_last_batch
        )
        return (trainer.should_stop or trainer.interrupted) and not (is_through or stopped_early)

    def _one_pass(self) -> bool | None:
        trainer, loader = self._trainer, self._trainer.train_dataloader
        if trainer.current_epoch > 0 or _is_collection(loader) or _may_repeat_examples(loader):
            return False
        if trainer.max_epochs == 1:
            return True
        if math.isinf(trainer.num_training_batches):
            return None if trainer.max_epochs in (None, -1) or trainer.max_steps != -1 else False
        return 0 < trainer.max_steps * trainer.accumulate_grad_batches <= trainer.num_training_batches

    @property
    def _validates(self) -> bool:
        """Some libraries give an empty loader where the user gave none."""
        trainer = self._trainer
        return trainer.enable_validation and (trainer.val_dataloaders is None or any(trainer.num_val_batches))

    def _validation_loader(self) -> Any:
        given = self._trainer.val_dataloaders if self._validates else None
        loaders = _flattened(given)
        if len(loaders) > 1 and not runs_loaders_in_turn(self._trainer):
            return CombinedLoader(given, "min_size")
        if loaders and self._loader_number >= len(loaders):
            raise ValueError(
                f"monitor names validation loader {self._loader_number}, and there are only {len(loaders)}."
            )
        return loaders[self._loader_number] if loaders else None

    def data(self, load: bool = False) -> Data:
        if load and self._trainer.enable_validation and self._trainer.val_dataloaders is None:
            with self.validating():
                real_loop(self._trainer).setup_data()
        trainer, validation = self._trainer, self._validation_loader()
        training: Any = trainer.train_dataloader if self._training is None else self._training
        if self._training is None and _is_collection(training):
            training = CombinedLoader(training, "max_size_cycle")
        steps = None
        if validation is not None and (
            isinstance(trainer.limit_val_batches, int) or trainer.limit_val_batches < 1
        ):
            steps = int(trainer.num_val_batches[self._loader_number])
        batch_size = getattr(validation, "batch_size", None)
        plateau = any(
            c.reduce_on_plateau or isinstance(c.scheduler, ReduceLROnPlateau)
            for c in trainer.lr_scheduler_configs
        )
        sampler = split_sampler(training)
        return Data(
            training=training,
            second_half=sampler.second_half if sampler else None,
            validation=validation,
            validation_limit=steps * batch_size * trainer.world_size if steps and batch_size else None,
            validation_batches=steps,
            batch_hooks=any(overrides(getattr(trainer, "datamodule", None), hook) for hook in BATCH_HOOKS),
            steering="EarlyStopping" if self.plan.stops_early else "ReduceLROnPlateau" if plateau else None,
            validation_remedy=_VALIDATION_REMEDY,
            training_remedy="callback.finish(model, train_data=...) recomputes them on a loader of your choice.",
        )

    def validate(
        self, loader: Any, most_batches: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        return validate(self._trainer, self, loader, self._loader_number, most_batches, at_first_batch)

    def monitored_metric(self, logged: LoggedMetrics, settings: Settings) -> tuple[str, Mode]:
        watched = watched_names(self._trainer)
        monitor = settings.monitor and settings.monitor.removeprefix(AVERAGE_PREFIX)
        return monitored_metric(logged, monitor, settings.mode, watched, step_name(self._module))

    def validation_loss(self, logged: LoggedMetrics) -> str | None:
        return validation_loss(logged, self._loader_number, step_name(self._module))

    def saved_state(self, data: Iterable[object] = (), buffers: bool = True) -> SavedState:
        trainer = self._trainer
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        holders = [trainer.model, self._module, *filter(takes_part, callbacks_of(trainer)), *schedulers]
        data = [*data, *_flattened(trainer.val_dataloaders), getattr(trainer, "datamodule", None)]
        return SavedState(
            *holders, *self.optimizers, data=data, left_alone=[trainer, *trainer.loggers], buffers=buffers
        )

    def savers(self) -> list[tuple[object, str]]:
        return [(self._trainer, "save_checkpoint")]

    def wait_for_checkpoints(self) -> None:
        wait_for_checkpoints(self._trainer)

    def best_checkpoint(self) -> BestCheckpoint | None:
        self.wait_for_checkpoints()
        return best_checkpoint(self._trainer)

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Batch hooks ask the Trainer whether to augment; and once a fit is over the model is on the CPU."""
        trainer, module = self._trainer, self._module
        stage, device, root = trainer.state.stage, module.device, trainer.strategy.root_device
        trainer.validating = True
        if device != root:
            module.to(root)
        try:
            with self.patches.scope():
                hold_back_scalars(trainer, self.patches)
                yield
        finally:
            trainer.state.stage = stage
            if device != root:
                module.to(device)

    def save(self, stem: Path) -> Path:
        """Weights only, so that nobody resumes an optimizer from averaged weights by accident."""
        save_checkpoint(self._trainer, stem.with_suffix(".ckpt"), weights_only=True)
        return stem.with_suffix(".ckpt")

    def _log(self, values: Mapping[str, float], to_loggers: bool) -> None:
        """Sweeps rank their trials by the Trainer's last values, so those must be the result's."""
        trainer = self._trainer
        known = {
            name: torch.tensor(value) for name, value in values.items() if name in trainer.callback_metrics
        }
        loggable = {name: value for name, value in known.items() if name in trainer.logged_metrics}
        trainer.callback_metrics.update(known)
        trainer.logged_metrics.update(loggable)
        trainer.progress_bar_metrics.update(
            {n: values[n] for n in known.keys() & trainer.progress_bar_metrics.keys()}
        )
        for logger in trainer.loggers if loggable and to_loggers else ():
            logger.log_metrics({name: values[name] for name in loggable}, step=trainer.global_step)
            logger.save()

    def hand_over(self, handover: Handover) -> list[str]:
        with self.patches.lifted(), (patches := Patches()).scope():
            patches.set(
                self._trainer.state, stage=None
            )  # or reading the metrics would ask a loop for its own
            # The loggers may be a trial's, whose own score must stand.
            self._log(handover.values, to_loggers=not handover.is_soup)
        if handover.is_soup:
            return point_to_soup(self._trainer, handover)
        return hand_over(self._trainer, handover, self.can_resume_from_result())
