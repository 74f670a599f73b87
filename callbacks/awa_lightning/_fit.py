"""One call of `Trainer.fit`, from its first step to its result."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from awa_lightning import _data
from awa_lightning._bridge import as_in_validation, evaluator_of, job_of, ranks_of
from awa_torch import Result
from awa_torch._messages import describe, warn
from awa_torch._model.batches import cloned
from awa_torch._model.state import ModelState
from awa_torch._run.logs import log_curves
from awa_torch._run.options import Settings
from awa_torch._run.stored import Job, StoredRun
from awa_torch._scoring.evaluator import LossFailedError
from awa_torch._scoring.loaders import is_indexed
from awa_torch._scoring.preflight import can_peek, check_loss
from awa_torch._store.disk import check_disk
from awa_torch._store.recording import Recording


def _most_snapshots(trainer: pl.Trainer, settings: Settings) -> int:
    epochs = math.inf if trainer.max_epochs in (None, -1) else trainer.max_epochs or 0
    steps = min(
        math.inf if trainer.max_steps == -1 else trainer.max_steps, trainer.num_training_batches * epochs
    )
    return math.ceil(min(settings.max_snapshots, steps / (settings.every_n_steps or 1)))


class Fit:
    """Making one runs every check that can be run before the first step."""

    def __init__(
        self,
        trainer: pl.Trainer,
        module: pl.LightningModule,
        settings: Settings,
        dirpath: Path,
        saved: Mapping[str, Any] | None,
    ) -> None:
        self._trainer, self._module, self._settings = trainer, module, settings
        self._state, self._ranks = ModelState(module), ranks_of(trainer, module)
        self._batch: Any = None
        self._first_batch = True
        facts = _data.plan_scoring(trainer, settings)
        self._scores_training_batches = facts.get("source") == "stream"
        self._loss_checked = not (facts or settings.holdout is not None or trainer.enable_validation)
        self._check_loss(None)

        self.announcement = "awa: resumed."
        if saved is None:
            count = _most_snapshots(trainer, settings)
            self.announcement = check_disk(dirpath, self._state, settings.main.snapshots, count, self._ranks)
        checkpoint = Path(trainer.ckpt_path) if trainer.ckpt_path else None
        self.recording = Recording(
            self._state, settings, self._ranks, dirpath, trainer.global_step, saved, checkpoint
        )
        known = self.recording.ledger.facts
        if known.pop("source", None) != facts.get("source") and self.recording.resumed and facts:
            facts.setdefault("lapse", "the run was resumed with its data loaded in another way")
        known.update(facts)

    def _loader_to_try(self) -> Any:
        """Only a loader that can be read now without changing what it gives later."""
        if self._settings.holdout is not None:
            return self._settings.holdout if can_peek(self._settings.holdout) else None
        if _data.split_sampler(self._trainer.train_dataloader) and not self._trainer.enable_validation:
            return self._trainer.train_dataloader
        validation = _data.validation_loader(self._trainer)
        return validation if is_indexed(validation) and not self._scores_training_batches else None

    def _check_loss(self, training_batch: Any) -> None:
        """Lazy layers must be left for training to initialise, so this may have to wait for a batch."""
        if self._loss_checked or self._state.uninitialised:
            return
        loader = self._loader_to_try()
        if loader is None and training_batch is None:
            return
        self._loss_checked = True
        evaluator, bounded = (
            evaluator_of(self._trainer, self._module, self._settings),
            self._settings.needs_bounded_loss,
        )
        with as_in_validation(self._trainer, self._module):
            if loader is not None:
                check_loss(evaluator, bounded, loader)
                return
            try:
                check_loss(replace(evaluator, prepare=lambda batch: batch), bounded, batch=training_batch)
            except LossFailedError as error:
                if self._scores_training_batches:
                    raise
                # The held-out batches may have another form, so this proves nothing.
                warn(
                    f"The held-out data cannot be tried before training, so a training batch stood in. {error}"
                )

    def before_batch(self, batch: Any, index: int) -> None:
        self._check_loss(batch)
        _data.note_batch(self._trainer, self.recording.ledger.facts, index, self._first_batch)
        self._first_batch = False
        if self._scores_training_batches and self._ranks.leads:
            self._batch = cloned(batch)

    def after_batch(self, curves_every: int | None) -> None:
        previous, step = self.recording.ledger.step, self._trainer.global_step
        self.recording.step(step, self._batch)
        if curves_every and step // curves_every > previous // curves_every:
            self._log_curves(step)

    def _job(self, training: Any) -> Job:
        sources = _data.find_sources(self._trainer, self._settings, training, self.recording.unsaved_batches)
        return job_of(self._trainer, self._module, self._settings, sources)

    def _stored(self) -> StoredRun:
        return StoredRun(self.recording.run_dir, self._state, self._ranks)

    def _log_curves(self, step: int) -> None:
        training = self._trainer.train_dataloader
        # Starting a training stream again could reset the one that is being trained on.
        job = replace(self._job(training if is_indexed(training) else None), progress=False)
        if job.sources.holdout is None and self._trainer.enable_validation:
            return  # Lightning has not loaded the validation data yet
        try:
            with as_in_validation(self._trainer, self._module):
                result = self._stored().preview(job, self.recording)
            if self._ranks.leads:
                log_curves(self._trainer.loggers, result, step)
        except Exception as error:
            warn(f"The curves could not be measured ({describe(error)}). Training goes on.")

    def finish(self) -> Result:
        """Never raises an ordinary error: the user's script must go on to use or save its weights."""
        stored, training = self._stored(), _data.training_loader(self._trainer)
        with as_in_validation(self._trainer, self._module):
            try:
                if self._settings.holdout is None:
                    _data.request_validation_loader(self._trainer)
                return stored.finish_recording(self._job(training), self.recording)
            except Exception as error:
                self.recording.close()
                return stored.keep_trained_weights(self._job(training), self._trainer.global_step, error)

    def interrupt(self) -> None:
        if self.recording.open:
            self.recording.step(self._trainer.global_step, self._batch)
        self.recording.close()
