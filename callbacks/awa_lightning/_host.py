"""What a Trainer knows: its plan, loaders, devices, precision, batch hooks and checkpoints."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from awa_lightning._best import is_ours, save_checkpoint, savers_of_best, writes_another_format
from awa_lightning._namespaces import overrides
from awa_lightning._overhearing import Logged, overhearing
from awa_lightning._split import split_sampler
from awa_lightning._support import callbacks_of
from awa_lightning._validation import LOADER_SUFFIX, Validation
from awa_torch._seam import Data, Host, Measure, Mode, Plan, Sample, Settings, may_repeat_examples

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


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


class TrainerHost(Host):
    prints_result = validates_itself = has_closing_hooks = True

    def __init__(
        self,
        trainer: pl.Trainer,
        module: pl.LightningModule,
        monitor: str | None,
        training: Iterable[Any] | None = None,
    ) -> None:
        super().__init__(module, trainer.world_size > 1)
        self._trainer, self._module, self._training = trainer, module, training
        self._loader_number = int(suffix[1]) if (suffix := LOADER_SUFFIX.search(monitor or "")) else 0
        self._heard: list[Logged] = []
        self._validation = Validation(trainer, module, self._heard, self.ranks, self._dataloader_idx)
        self._stops_early = any(
            "EarlyStopping" in cls.__name__ for other in callbacks_of(trainer) for cls in type(other).__mro__
        )
        bar = trainer.progress_bar_callback
        self.shows_progress = bar is not None and getattr(bar, "is_enabled", True)
        self.keep_final_because = (
            "this is a fast_dev_run" if getattr(trainer, "fast_dev_run", False) else None
        )
        self.loggers = trainer.loggers

    def plan(self) -> Plan:
        trainer = self._trainer
        epochs = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs or 0
        each = trainer.num_training_batches
        each = each if math.isinf(each) else math.ceil(each / trainer.accumulate_grad_batches)
        steps = math.inf if trainer.max_steps == -1 else trainer.max_steps
        return Plan(
            step=trainer.global_step,
            last_step=min(steps, each * epochs),
            checkpoint=Path(trainer.ckpt_path) if trainer.ckpt_path else None,
            validates=self._validates,
            streams=True,
            one_pass=self._one_pass(),
            stops_early=self._stops_early,
        )

    def _one_pass(self) -> bool | None:
        trainer, loader = self._trainer, self._trainer.train_dataloader
        if trainer.current_epoch > 0 or _is_collection(loader) or may_repeat_examples(loader):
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

    def _dataloader_idx(self) -> int | None:
        """What the step is told of its loader. Lightning says nothing where there is one, or one of all combined."""
        kinds = [p.kind for p in inspect.signature(self._module.validation_step).parameters.values()]
        takes_it = len(kinds) > 2 or inspect.Parameter.VAR_POSITIONAL in kinds
        takes_it |= "dataloader_idx" in inspect.signature(self._module.validation_step).parameters
        return (
            self._loader_number if takes_it and len(_flattened(self._trainer.val_dataloaders)) > 1 else None
        )

    def _validation_loader(self) -> Any:
        given = self._trainer.val_dataloaders if self._validates else None
        loaders = _flattened(given)
        if len(loaders) > 1 and self._dataloader_idx() is None:
            return CombinedLoader(given, "min_size")
        if loaders and self._loader_number >= len(loaders):
            raise ValueError(
                f"monitor names validation loader {self._loader_number}, and there are only {len(loaders)}."
            )
        return loaders[self._loader_number] if loaders else None

    def data(self) -> Data:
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
            batch_hooks=any(overrides(getattr(trainer, "datamodule", None), hook) for hook in _BATCH_HOOKS),
            steering="EarlyStopping" if self._stops_early else "ReduceLROnPlateau" if plateau else None,
            training_remedy="callback.finish(model, train_data=...) recomputes them on a loader of your choice.",
        )

    def load_validation_data(self) -> None:
        if self._trainer.enable_validation and self._trainer.val_dataloaders is None:
            with self.validating():
                self._trainer.fit_loop.epoch_loop.val_loop.setup_data()

    def prepare(self, batch: Any) -> Any:
        trainer, number = self._trainer, self._loader_number
        datamodule: Any = getattr(trainer, "datamodule", None)
        before, transfer, after = (
            getattr(datamodule if overrides(datamodule, hook) else self._module, hook)
            for hook in _BATCH_HOOKS
        )
        batch = before(trainer.precision_plugin.convert_input(batch), number)
        return after(transfer(batch, trainer.strategy.root_device, number), number)

    def own_measure(self, monitor: str | None, mode: Mode | None, sample: Sample) -> Measure:
        return self._validation.measure(monitor, mode, sample)

    def may_edit_frozen_weights(self, module: nn.Module) -> bool:
        # A training step may update a momentum encoder.
        return self._validation.uses_training_step or super().may_edit_frozen_weights(module)

    @contextmanager
    def eval_mode(self, model: nn.Module) -> Iterator[None]:
        module, wrapper = self._module, self._trainer.model or model
        was_training = wrapper.training
        with super().eval_mode(model):
            if overrides(module, "on_validation_model_eval"):
                module.on_validation_model_eval()
            try:
                yield
            finally:
                if overrides(module, "on_validation_model_train"):
                    module.on_validation_model_train()
                self._heard.clear()
                if wrapper is not model:
                    wrapper.training = was_training

    def precision(self) -> AbstractContextManager[Any]:
        return self._trainer.precision_plugin.val_step_context()

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Batch hooks ask the Trainer whether to augment; and once a fit is over the model is on the CPU."""
        trainer, module = self._trainer, self._module
        stage, device, root = trainer.state.stage, module.device, trainer.strategy.root_device
        trainer.validating = True
        if device != root:
            module.to(root)
        try:
            with overhearing(trainer, module, self._heard):
                yield
        finally:
            trainer.state.stage = stage
            if device != root:
                module.to(device)

    def save(self, stem: Path) -> Path:
        """Weights only, so that nobody resumes an optimizer from averaged weights by accident."""
        save_checkpoint(self._trainer, stem.with_suffix(".ckpt"), weights_only=True)
        return stem.with_suffix(".ckpt")

    def notes(self, settings: Settings) -> list[str]:
        raw = [
            s for s in savers_of_best(self._trainer) if s.best_model_path and not is_ours(s.best_model_path)
        ]
        if any(map(writes_another_format, raw)):
            return [
                f"{type(raw[0]).__name__} has a format of its own, so its best checkpoint holds raw weights."
            ]
        if raw and not settings.becomes_best:
            return [
                "The Trainer's best checkpoint holds raw weights; as_best=True would make it this result."
            ]
        return []
