"""The callback, which maps Lightning's hooks onto the flow in awa_torch."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch as pl
from torch import Tensor

from awa_lightning._bridge import as_in_validation, job_of, ranks_of
from awa_lightning._data import find_sources, training_loader
from awa_lightning._fit import Fit
from awa_lightning._handoff import Handoff
from awa_lightning._namespaces import Callback, bare_trainer
from awa_lightning._support import refuse_unsupported
from awa_torch import Result
from awa_torch._checks import check_count
from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._run.logs import log_result
from awa_torch._run.options import Settings
from awa_torch._run.stored import StoredRun
from awa_torch._scoring.preflight import can_peek
from awa_torch._store.disk import local_dirpath
from awa_torch._store.folder import find_run_dir
from awa_torch._store.recording import check_saved_state
from awa_torch.methods import Method


class AdaptiveWeightedAveraging(Callback):
    """Snapshot the model as it trains, and leave the adaptive result in it when `fit` ends.

    Args:
        loss_fn: `(module, batch) -> loss of each example`. By default the 0/1 loss on (inputs, labels).
        method: A method's name, or an object from `awa_torch.methods`.
        combine: "average" the snapshots by their weights, or "select" one by a seeded draw.
        holdout: A loader of examples that training does not use. By default found from the Trainer.
        max_snapshots: The most snapshots to keep. A longer run halves their number and doubles their spacing.
        every_n_steps: The spacing to start with, in optimizer steps.
        dirpath: Where each run gets its folder. By default `awa` under the logger's directory.
        seed: Fixes how examples are dealt, and any draw.
        compare: Further methods to measure over the same snapshots.
        report_fraction: The share of held-out examples set aside for the table. By default the method's.
        max_holdout_examples: The most held-out examples to use. By default all, or 10,000 of a stream.
        batchnorm_examples: Training examples on which BatchNorm statistics are recomputed; 0 averages them.
        sum_device: Where the tournament keeps its running sum, such as "cpu". By default with the model.
        curves_every_n_steps: Also measure and log the losses during training, this often.
        verbose: Print the disk estimate and the table.
    """

    def __init__(
        self,
        loss_fn: Callable[[Any, Any], Tensor] | None = None,
        method: str | Method = "online_to_batch",
        combine: Literal["average", "select"] = "average",
        holdout: Iterable[Any] | None = None,
        max_snapshots: int = 32,
        every_n_steps: int | None = None,
        dirpath: str | Path | None = None,
        seed: int = 0,
        *,
        compare: Sequence[str | Method] = (),
        report_fraction: float | None = None,
        max_holdout_examples: int | None = None,
        batchnorm_examples: int = 2048,
        sum_device: str | None = None,
        curves_every_n_steps: int | None = None,
        verbose: bool = True,
    ) -> None:
        self.loss_fn = loss_fn
        self.method = method
        self.combine = combine
        self.holdout = holdout
        self.max_snapshots = max_snapshots
        self.every_n_steps = every_n_steps
        self.dirpath = dirpath
        self.seed = seed
        self.compare = compare
        self.report_fraction = report_fraction
        self.max_holdout_examples = max_holdout_examples
        self.batchnorm_examples = batchnorm_examples
        self.sum_device = sum_device
        self.curves_every_n_steps = curves_every_n_steps
        self.verbose = verbose
        self._checked_settings()

        self._handoff = Handoff()
        self._fit: Fit | None = None
        self._evaluating = False
        self._root = Path()
        self._to_resume: dict[str, Any] | None = None
        # What outlives a fit is plain data, so that the callback can be pickled for the next one.
        self._last_state: dict[str, Any] = {}
        self._unsaved_batches: dict[str, Any] = {}
        self._run_dir: Path | None = None
        self._result: Result | None = None

    def _checked_settings(self) -> Settings:
        settings = Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})
        if self.curves_every_n_steps is not None:
            check_count(self.curves_every_n_steps, "curves_every_n_steps")
            if not can_peek(self.holdout):
                raise ValueError(
                    "Curves read holdout many times, so it cannot be an iterator. Pass a DataLoader."
                )
        return settings

    @property
    def run_dir(self) -> Path | None:
        """The folder of the latest run; None before training."""
        if spawned := self._handoff.receive():
            self._run_dir, self._result = spawned, None
            with suppress(FileNotFoundError):
                self._result = Result.read(spawned)
        return self._run_dir

    @property
    def result(self) -> Result | None:
        """The outcome of the latest run; None until it has finished."""
        return self._result if self.run_dir else None

    def load(
        self,
        model: pl.LightningModule,
        which: Literal["final", "uniform", "adaptive"] = "adaptive",
        *,
        run_dir: str | Path | None = None,
    ) -> None:
        """Put one of a run's models into `model`. With a sharded model, call it on every rank."""
        state = ModelState(model)
        ranks = Ranks.of_process_group(sharded=True) if state.sharded else Ranks()
        StoredRun(self._which_run(run_dir), state, ranks).load(which)

    def finish(
        self,
        model: pl.LightningModule,
        trainer: pl.Trainer | None = None,
        *,
        run_dir: str | Path | None = None,
        loss_fn: Callable[[Any, Any], Tensor] | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
        train_data: Iterable[Any] | None = None,
    ) -> Result:
        """Finish from the snapshots on disk: after an interruption, or again with other settings.

        `trainer` defaults to the one that last ran `model`, and supplies the precision and any loaders not
        passed here. If this raises, the model keeps its weights. With several ranks, call it on each.
        """
        if self._fit is not None:
            raise RuntimeError("Training is still going on. Call finish() once fit() has returned or raised.")
        settings = self._checked_settings().overridden(
            loss_fn=loss_fn, method=method, combine=combine, holdout=holdout
        )
        found = self._which_run(run_dir)
        trainer = _trainer_for(model, trainer)
        training = training_loader(trainer) if train_data is None else train_data
        sources = find_sources(
            trainer, settings, training, self._unsaved_batches if found == self._run_dir else {}
        )
        logged = False
        with suppress(FileNotFoundError):
            logged = len(Result.read(found).steps) > 1
        with as_in_validation(trainer, model):
            stored = StoredRun(found, ModelState(model), ranks_of(trainer, model))
            result = stored.finish(job_of(trainer, model, settings, sources))
        if self._last_state and found == self._run_dir:
            self._last_state["holds_result"] = True
        self._report(trainer, result, log=not logged)
        return result

    def _which_run(self, run_dir: str | Path | None) -> Path:
        if run_dir is None and self.run_dir is not None:
            return self.run_dir
        if (place := run_dir or self.dirpath) is None:
            raise RuntimeError("This callback has not recorded a run. Call fit() first, or pass run_dir.")
        return find_run_dir(place)

    def _report(self, trainer: pl.Trainer, result: Result, log: bool) -> None:
        self._run_dir, self._result = result.run_dir, result
        if not trainer.is_global_zero:
            return
        if self.verbose:
            print(f"\n{result}")
        try:
            log_result(trainer.loggers if log else [], result, max(trainer.global_step, result.steps[-1]))
        except Exception as error:
            warn(f"The result could not be logged ({describe(error)}). It is in callback.result.")

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._evaluating = stage != "fit"
        if stage == "fit":
            refuse_unsupported(trainer, self)
            self._to_resume, self._last_state = None, {}
            self._root = local_dirpath(self.dirpath or f"{trainer.log_dir or trainer.default_root_dir}/awa")

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._fit = Fit(trainer, pl_module, self._checked_settings(), self._root, self._to_resume)
        self._to_resume, self._result, self._run_dir = None, None, self._fit.recording.run_dir
        if trainer.local_rank == 0:
            self._handoff.send(self._run_dir)
        if self.verbose and trainer.is_global_zero:
            print(f"{self._fit.announcement} Folder: {self._run_dir}")

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.before_batch(batch, batch_idx)

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.after_batch(self.curves_every_n_steps)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._fit is not None:
            result = self._fit.finish()
            self._release(self._fit, holds_result=True)
            self._report(trainer, result, log=True)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Resuming a run that has no steps left skips the training hooks.
        if self._to_resume is not None:
            self.on_train_start(trainer, pl_module)
            self.on_train_end(trainer, pl_module)

    def on_exception(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException
    ) -> None:
        if (fit := self._fit) is None:
            return
        try:
            fit.interrupt()
        finally:
            self._release(fit, holds_result=False)
        if self.verbose and trainer.is_global_zero:
            print(
                f"awa: interrupted. Resume, or call callback.finish(model, run_dir={str(self._run_dir)!r})."
            )

    def _release(self, fit: Fit, holds_result: bool) -> None:
        self._fit = None
        self._last_state = fit.recording.state_dict(holds_result)
        self._unsaved_batches = fit.recording.unsaved_batches

    def state_dict(self) -> dict[str, Any]:
        if self._fit is not None:
            return self._fit.recording.state_dict()
        return self._to_resume or self._last_state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning also calls this for test(ckpt_path=...), and when a tuner puts things back.
        if state_dict and self._fit is None and not self._evaluating:
            check_saved_state(state_dict)
            self._to_resume = state_dict

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "test")

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "validate")

    def on_predict_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "predict")

    def _warn_if_result_was_replaced(self, trainer: pl.Trainer, verb: str) -> None:
        best = getattr(trainer.checkpoint_callback, "best_model_path", None)
        if self._evaluating and self.result is not None and best and str(trainer.ckpt_path) == best:
            warn(
                f"trainer.{verb}() has loaded {best} over the adaptive result, so these figures are that "
                f'checkpoint\'s. For the result, call callback.load(model, "adaptive") and trainer.{verb}(model), '
                "or pass ckpt_path=callback.result.checkpoint_path."
            )


def _trainer_for(model: pl.LightningModule, trainer: pl.Trainer | None) -> pl.Trainer:
    if trainer is None:
        try:
            trainer = model.trainer
        except RuntimeError:
            trainer = bare_trainer(model)
    if trainer.lightning_module is not model:
        trainer.strategy.connect(model)
        trainer.precision_plugin.convert_module(model)
    return trainer
