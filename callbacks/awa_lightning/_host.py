"""What a Trainer knows: its plan, loaders, devices, precision, batch hooks and checkpoints."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities import CombinedLoader

from awa_lightning._namespaces import lightning_classes, overrides
from awa_lightning._split import split_sampler
from awa_lightning._support import callbacks_of
from awa_torch._seam import Data, Host, Plan, may_repeat_examples


def _is_collection(loaders: object) -> bool:
    return isinstance(loaders, list | tuple | Mapping)


class TrainerHost(Host):
    prints_result = True

    def __init__(
        self, trainer: pl.Trainer, module: pl.LightningModule, training: Iterable[Any] | None = None
    ) -> None:
        super().__init__(module, trainer.world_size > 1)
        self._trainer, self._module, self._training = trainer, module, training
        self._stops_early = any(
            "EarlyStopping" in lightning_classes(other) for other in callbacks_of(trainer)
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
        steps = math.inf if trainer.max_steps == -1 else trainer.max_steps
        return Plan(
            step=trainer.global_step,
            last_step=min(steps, trainer.num_training_batches * epochs),
            checkpoint=Path(trainer.ckpt_path) if trainer.ckpt_path else None,
            validates=trainer.enable_validation,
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

    def data(self) -> Data:
        trainer = self._trainer
        training: Any = trainer.train_dataloader if self._training is None else self._training
        if self._training is None and _is_collection(training):
            training = CombinedLoader(training, "min_size")
        validation: Any = trainer.val_dataloaders if trainer.enable_validation else None
        while _is_collection(validation):
            validation = next(
                iter(validation.values() if isinstance(validation, Mapping) else validation), None
            )
        limit, batch_size = None, getattr(validation, "batch_size", None)
        limited = isinstance(trainer.limit_val_batches, int) or trainer.limit_val_batches < 1
        if limited and batch_size and trainer.num_val_batches:
            limit = int(trainer.num_val_batches[0] * batch_size * trainer.world_size)
        plateau = any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs)
        steering = "EarlyStopping" if self._stops_early else "ReduceLROnPlateau" if plateau else None
        sampler = split_sampler(training)
        remedy = "callback.finish(model, train_data=...) recomputes them on a loader of your choice."
        return Data(training, sampler.second_half if sampler else None, validation, limit, steering, remedy)

    def load_validation_data(self) -> None:
        if self._trainer.enable_validation and self._trainer.val_dataloaders is None:
            with self.validating():
                self._trainer.fit_loop.epoch_loop.val_loop.setup_data()

    def prepare(self, batch: Any) -> Any:
        datamodule: Any = getattr(self._trainer, "datamodule", None)
        hooks = datamodule if overrides(datamodule, "on_before_batch_transfer") else self._module
        batch = hooks.on_before_batch_transfer(self._trainer.precision_plugin.convert_input(batch), 0)
        return self._trainer.strategy.batch_to_device(batch)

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
            yield
        finally:
            trainer.state.stage = stage
            if device != root:
                module.to(device)

    def save(self, stem: Path) -> Path:
        """Weights only, so that nobody resumes an optimizer from averaged weights by accident."""
        path = stem.with_suffix(".ckpt")
        try:
            self._trainer.save_checkpoint(path, weights_only=True)
        except Exception:
            self._trainer.strategy.barrier()  # the one that save_checkpoint did not reach
            raise
        return path
