"""The callback, which maps Lightning's hooks onto a run."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch as pl
from torch import Tensor

from awa_lightning._handoff import Handoff
from awa_lightning._host import TrainerHost
from awa_lightning._namespaces import Callback, bare_trainer
from awa_lightning._split import still_withheld
from awa_lightning._support import refuse_unsupported
from awa_torch import Result
from awa_torch._seam import Host, Options, Plan, Run, Settings, find_run_dir, local_dirpath, warn
from awa_torch.methods import Method


class AdaptiveWeightedAveraging(Options, Callback):
    __doc__ = str(Options.__doc__).replace(
        "The options of a run.",
        "Snapshot the model as it trains, and leave the result in it when `fit` ends.",
    )

    def __post_init__(self) -> None:
        Settings.of(self)
        self._handoff = Handoff()
        self._fit: Run | None = None
        self._evaluating = False
        self._root = Path()
        self._to_resume: dict[str, Any] | None = None
        # What outlives a fit is plain data, so that the callback can be pickled for the next one.
        self._last_state: dict[str, Any] = {}
        self._unsaved_batches: dict[str, Any] = {}
        self._run_dir: Path | None = None
        self._result: Result | None = None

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
        Run(Settings.of(self), Host(model), Plan(), self._which_run(run_dir)).load(which)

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
        found, trainer = self._which_run(run_dir), _trainer_for(model, trainer)
        run = Run(
            Settings.of(self), TrainerHost(trainer, model, train_data), Plan(trainer.global_step), found
        )
        own = found == self._run_dir
        run.unsaved_batches = self._unsaved_batches if own else {}
        self._result = run.finish(loss_fn=loss_fn, method=method, combine=combine, holdout=holdout)
        self._run_dir = found
        if own and self._last_state:
            self._last_state["holds_result"] = True
        return self._result

    def _which_run(self, run_dir: str | Path | None) -> Path:
        if run_dir is None and self.run_dir is not None:
            return self.run_dir
        if (place := run_dir or self.dirpath) is None:
            raise RuntimeError("This callback has not recorded a run. Call fit() first, or pass run_dir.")
        return find_run_dir(place)

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._evaluating = stage != "fit"
        if stage == "fit":
            refuse_unsupported(trainer, self)
            self._to_resume, self._last_state = None, {}
            self._root = local_dirpath(self.dirpath or f"{trainer.log_dir or trainer.default_root_dir}/awa")

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        host = TrainerHost(trainer, pl_module)
        run = Run(Settings.of(self), host, host.plan())
        run.check()
        run.start(self._root, self._to_resume, trainer.global_step)
        self._fit, self._to_resume, self._result, self._run_dir = run, None, None, run.run_dir
        if trainer.local_rank == 0 and run.run_dir:
            self._handoff.send(run.run_dir)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            epoch = trainer.current_epoch
            self._fit.see_batch(batch, epoch, still_withheld(trainer.train_dataloader, epoch, batch_idx))

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.step(trainer.global_step)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._fit is not None:
            self._result = self._fit.end()
            self._release(self._fit)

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
            fit.interrupt(trainer.global_step)
        finally:
            self._release(fit)
        if self.verbose and trainer.is_global_zero:
            print(
                f"awa: interrupted. Resume, or call callback.finish(model, run_dir={str(self._run_dir)!r})."
            )

    def _release(self, fit: Run) -> None:
        self._fit, self._last_state = None, fit.state_dict()
        self._unsaved_batches = fit.recording.unsaved_batches if fit.recording else {}

    def state_dict(self) -> dict[str, Any]:
        return self._fit.state_dict() if self._fit else self._to_resume or self._last_state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning also calls this for test(ckpt_path=...), and when a tuner puts things back.
        if state_dict and self._fit is None and not self._evaluating:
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
