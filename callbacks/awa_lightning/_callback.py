"""The callback, which maps Lightning's hooks onto a run."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

import lightning.pytorch as pl
from torch import Tensor
from torchmetrics import Metric

from awa_lightning._best import is_ours, point_to_result, raw_files
from awa_lightning._datamodule import loader_from, using
from awa_lightning._handoff import Handoff
from awa_lightning._host import TrainerHost
from awa_lightning._internals import attach_modules_callbacks, logged_so_far
from awa_lightning._live import LiveValidation, check_monitors
from awa_lightning._namespaces import Callback, bare_trainer, lightning_classes
from awa_lightning._split import still_withheld
from awa_lightning._steps import StepCounter
from awa_lightning._support import AVERAGE_PREFIX, refuse_unsupported, watched_names, wrapper_of
from awa_lightning._validation import MetricRecorder
from awa_torch import Result
from awa_torch._training import (
    Host,
    LoggedMetrics,
    Options,
    Patches,
    Run,
    Settings,
    warn,
)
from awa_torch.methods import Method

OPTIONS = inspect.signature(Options).parameters


@dataclass
class _Fit:
    run: Run
    steps: StepCounter
    patches: Patches = field(default_factory=Patches)


class AdaptiveWeightedAveraging(Options, Callback):
    __doc__ = str(Options.__doc__).replace(
        "The options of a run.",
        "Snapshot the model as it trains, and leave the result in it when `fit` ends.",
    )

    def __post_init__(self) -> None:
        Settings.of(self)
        self._forget()

    def _forget(self) -> None:
        self._handoff = Handoff()
        self._fit: _Fit | None = None
        self._evaluating = False
        self._root = Path()
        self._to_resume: dict[str, Any] | None = None
        self._recorder: MetricRecorder | None = None
        self._sanity_check: LoggedMetrics | None = None
        self._loaded_raw_weights = False
        self._lost_options: list[str] = []
        self._last_state: dict[str, Any] = {}
        self._unsaved_batches: dict[str, Any] = {}
        self._run_dir: Path | None = None
        self._result: Result | None = None

    def _plain_state(self) -> dict[str, Any]:
        """What outlives a fit, in built-in types alone, which restricted loaders accept."""
        return {
            "_last_state": self._last_state,
            "_run_dir": self._run_dir and str(self._run_dir),
            "_result": self._result and self._result._record(),
            "_lost_options": self._lost_options,
        }

    def _attributes(self) -> dict[str, Any]:
        """The options, and whatever a subclass adds."""
        return {name: value for name, value in vars(self).items() if name not in _OF_A_RUN}

    def __getstate__(self) -> dict[str, Any]:
        finished = self._fit.run.host.holds_result if self._fit else self._result is not None
        kept, lost = self._portable(self._attributes(), self, finished)
        return (
            kept
            | self._plain_state()
            | {"_handoff": self._handoff.address, "_lost_options": [*self._lost_options, *lost]}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._forget()
        vars(self).update({name: option.default for name, option in OPTIONS.items()} | self._migrated(state))
        self._run_dir = self._run_dir and Path(self._run_dir)
        if isinstance(state.get("_handoff"), tuple):
            self._handoff = Handoff(state["_handoff"])
        if isinstance(state.get("_result"), dict) and self._run_dir:
            self._result = Result._from_record(state["_result"], self._run_dir)

    def __deepcopy__(self, memo: dict[int, Any]) -> "AdaptiveWeightedAveraging":
        """The copy shares the loss and the held-out data, which may be large or hold open files."""
        twin = memo[id(self)] = object.__new__(type(self))
        shared = {"loss_fn": self.loss_fn, "holdout": self.holdout}
        own = {name: value for name, value in self._attributes().items() if name not in shared}
        twin.__setstate__(copy.deepcopy(own | self._plain_state(), memo) | shared)
        return twin

    def _settings(self, **changes: Any) -> Settings:
        if lost := [
            n
            for n in self._lost_options
            if n in OPTIONS and getattr(self, n) == OPTIONS[n].default and not changes.get(n)
        ]:
            raise ValueError(
                f"This callback was pickled without its {lost[0]}. Set callback.{lost[0]} again or, for a "
                "spawned fit, use one that pickles."
            )
        return Settings.of(self, **changes)

    @property
    def run_dir(self) -> Path | None:
        """The folder of the latest run; None before training."""
        if spawned := self._handoff.receive():
            self._run_dir, self._result = spawned, None
        return self._run_dir

    @property
    def result(self) -> Result | None:
        """The outcome of the latest run; None until it has finished."""
        # A spawned fit, or the original of a copy made midway, has finished the run elsewhere.
        if (run_dir := self.run_dir) and self._result is None and self._fit is None:
            with suppress(FileNotFoundError):
                self._result = Result.read(run_dir)
        return self._result

    def load(
        self,
        model: pl.LightningModule,
        which: Literal["final", "uniform", "adaptive"] = "adaptive",
        *,
        run_dir: str | Path | None = None,
    ) -> None:
        """Put one of a run's models into `model`. With a sharded model, call it on every rank."""
        Run(Settings.of(self), Host(model, wrapper_of(model)), self._which_run(run_dir)).load(which)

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
        datamodule: pl.LightningDataModule | None = None,
        rivals: Mapping[str, Any] | None = None,
    ) -> Result:
        """Finish from the snapshots on disk: after an interruption, or again with other settings.

        `trainer` defaults to the one that last ran `model`, and supplies the precision and any loaders not
        passed here. If this raises, the model keeps its weights. With several ranks, call it on each.
        A `datamodule` supplies its transfer hooks, and its loaders where none are passed.
        `rivals` names other models to measure, such as {"ema": ema_model}: modules, state dicts or files. Under
        the search, one that measures best becomes the result.
        """
        if self._fit is not None:
            raise RuntimeError("Training is still going on. Call finish() once fit() has returned or raised.")
        settings = self._settings(loss_fn=loss_fn, method=method, combine=combine, holdout=holdout)
        found, trainer = self._which_run(run_dir), _trainer_for(model, trainer)
        with self._run_on(model, trainer, settings, train_data, datamodule, found) as run:
            self._result = run.finish(rivals=rivals)
            self._run_dir = self._result.run_dir
        return self._result

    def soup(
        self,
        model: pl.LightningModule,
        trainer: pl.Trainer | None = None,
        *,
        runs: object = None,
        holdout: Iterable[Any] | None = None,
        train_data: Iterable[Any] | None = None,
        datamodule: pl.LightningDataModule | None = None,
    ) -> Result:
        """Put into `model` the mean of those runs that measures best. If this raises, it keeps its weights.

        `runs` is a folder that holds runs at any depth, or a list of runs' folders, files, modules or state dicts.
        By default it is every finished run in `dirpath`. The other arguments are as in `finish`.
        """
        if self._fit is not None:
            raise RuntimeError("Training is still going on. Call soup() once fit() has returned.")
        settings, trainer = self._settings(holdout=holdout), _trainer_for(model, trainer)
        if runs is None and self.dirpath is None:
            raise ValueError(
                "Where are the runs? Pass runs=, or give the callback the dirpath that the trials had."
            )
        with self._run_on(model, trainer, settings, train_data, datamodule) as run:
            self._result = run.soup(settings.folder(f"{trainer.default_root_dir}/awa"), runs)
        self._run_dir, self._last_state = self._result.run_dir, {}
        return self._result

    @contextmanager
    def _run_on(
        self,
        model: pl.LightningModule,
        trainer: pl.Trainer,
        settings: Settings,
        train_data: Iterable[Any] | None,
        datamodule: pl.LightningDataModule | None,
        run_dir: Path | None = None,
    ) -> Iterator[Run]:
        """Outside a fit."""
        with using(datamodule, trainer):
            if datamodule is not None:
                holdout = settings.holdout if settings.holdout is not None else loader_from(datamodule, "val")
                train_data = train_data if train_data is not None else loader_from(datamodule, "train")
                settings = Settings.of(settings, holdout=holdout)
            host, own = TrainerHost(trainer, model, self.monitor, train_data), run_dir == self._run_dir
            host.can_resume_from_result = partial(self._mark_as_result, own)
            run = Run(settings, host, run_dir)
            run.unsaved_batches = self._unsaved_batches if own else {}
            yield run

    def averaged(self) -> AbstractContextManager[None]:
        """During `fit`, swap in the average so far, in which step t counts about as t^3.

        It always gets its raw weights back. With several ranks, enter it on each.
        """
        if self._fit is None:
            raise RuntimeError("averaged() is for hooks during fit(). Afterwards, use load().")
        return self._fit.run.averaged()

    def _mark_as_result(self, own_run: bool) -> bool:
        """Returns whether our state can bring the raw weights back."""
        if own_run and self._last_state:
            self._last_state["holds_result"] = True
        return own_run and bool(self._last_state)

    def _which_run(self, run_dir: str | Path | None) -> Path:
        if run_dir is None and self.run_dir is not None:
            return self.run_dir
        if (place := run_dir or self.dirpath) is None:
            raise RuntimeError("This callback has not recorded a run. Call fit() first, or pass run_dir.")
        return Run.find(place)

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._evaluating, self._loaded_raw_weights = stage != "fit", False
        if stage == "fit":
            refuse_unsupported(trainer, self)
            self._to_resume, self._last_state, self._result, self._run_dir = None, {}, None, None
            self._root = self._settings().folder(f"{_log_dir(trainer)}/awa")

    def on_validation_batch_start(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._recorder is not None:
            self._recorder.before_step(batch)

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._recorder is not None:
            self._recorder.after_step(outputs, dataloader_idx)

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if (recorder := self._recorder) is None:
            return
        self._recorder, known = None, trainer.callback_metrics
        values = {name: known[name] for name in logged_so_far(trainer) if name in known}
        logged = recorder.logged(trainer, values, lambda own: [own])
        if self._fit is None:
            self._sanity_check = logged
        else:
            self._fit.run.metric_check.warn_if_missing(logged, "the first validation")

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        check_monitors(trainer, self.validate_average)
        host, saved = TrainerHost(trainer, pl_module, self.monitor), self._to_resume
        host.plan_fit()
        run = Run(self._settings(), host)
        logged, self._sanity_check = self._sanity_check, None
        run.check(validation_batch=logged and logged.first_batch)
        if run.metric_check.awaits_validation and self.mode is None:
            _check_direction(trainer, run, logged)
        run.start(self._root, saved, trainer.global_step)
        self._fit = _Fit(run, StepCounter(trainer, pl_module, run.steps_taken))
        if self.validate_average:
            LiveValidation(trainer, run).attach(self._fit.patches)
        self._to_resume, self._result, self._run_dir = None, None, run.run_dir
        if trainer.local_rank == 0 and run.run_dir:
            self._handoff.send(run.run_dir)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            run, epoch = self._fit.run, trainer.current_epoch
            is_split = run.data_use.provenance.source == "split"
            run.see_batch(
                batch, epoch, is_split and still_withheld(trainer.train_dataloader, epoch, batch_idx)
            )

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.run.step(self._fit.steps.after_batch())

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Other callbacks and the module may still change or save the trained weights, so we wait for them.

        The strategy's hook is the last while the model is still on its device.
        """
        if self._fit is not None:
            vars(trainer.strategy)["on_train_end"] = partial(self._end, trainer)

    def _end(self, trainer: pl.Trainer) -> None:
        if vars(trainer.strategy).pop("on_train_end", None):
            trainer.strategy.on_train_end()
        if (fit := self._fit) is not None:
            self._result = fit.run.end()
            self._run_dir = self._result.run_dir  # it has moved, if another job has taken over its URL
            if trainer.local_rank == 0:
                self._handoff.send(self._run_dir)
            self._release(fit)

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Resuming a run that has no steps left skips the training hooks. Some libraries load a model in that way.
        if (saved := self._to_resume) is not None:
            if saved.get("holds_result") or not trainer.num_training_batches:
                self._to_resume, self._last_state = None, saved
                with suppress(FileNotFoundError, KeyError, ValueError):
                    self._run_dir = Run.find(saved["run_dir"])
            elif not self._hand_back_again(trainer, pl_module, saved):
                self.on_train_start(trainer, pl_module)
        self._end(trainer)

    def _hand_back_again(
        self, trainer: pl.Trainer, module: pl.LightningModule, saved: dict[str, Any]
    ) -> bool:
        (host := TrainerHost(trainer, module, self.monitor)).plan_fit()
        run = Run(self._settings(), host)
        if (result := run.finished_before(self._root, saved)) is None:
            return False
        run.hand_back_again(result)
        point_to_result(trainer, result)
        self._to_resume, self._result, self._run_dir = None, result, result.run_dir
        self._last_state = saved | {"holds_result": True}
        return True

    def on_exception(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException
    ) -> None:
        if (fit := self._fit) is None:
            return
        vars(trainer.strategy).pop("on_train_end", None)
        try:
            fit.run.interrupt(fit.steps.count)
        finally:
            self._release(fit)
        if self.verbose and trainer.is_global_zero and self._run_dir:
            print(
                f"awa: interrupted. Resume, or call callback.finish(model, run_dir={Run.address(self._run_dir)!r})."
            )

    def _release(self, fit: _Fit) -> None:
        fit.steps.close()
        fit.patches.undo()
        self._fit, self._last_state = None, fit.run.state_dict()
        self._unsaved_batches = fit.run.recording.unsaved_batches if fit.run.recording else {}

    def state_dict(self) -> dict[str, Any]:
        return self._fit.run.state_dict() if self._fit else self._to_resume or self._last_state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Lightning also calls this for test(ckpt_path=...), and when a tuner puts things back.
        if state_dict and self._fit is None and not self._evaluating:
            self._to_resume = state_dict
        self._loaded_raw_weights = bool(state_dict) and not state_dict.get("holds_result")

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "test")

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "validate")
        checks_metric = trainer.sanity_checking or (
            self._fit is not None and self._fit.run.metric_check.awaits_validation
        )
        self._recorder = MetricRecorder(pl_module) if checks_metric else None

    def on_predict_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._warn_if_result_was_replaced(trainer, "predict")

    def _warn_if_result_was_replaced(self, trainer: pl.Trainer, verb: str) -> None:
        path = str(trainer.ckpt_path or "")
        is_raw = path and not is_ours(path) and (self._loaded_raw_weights or path in raw_files(trainer))
        if self._evaluating and is_raw and self.result is not None and not self.result.unchanged:
            warn(
                f"trainer.{verb}() has loaded {path} over the adaptive result, so it goes by that checkpoint's "
                f'weights. For the result, call callback.load(model, "adaptive") and trainer.{verb}(model); or give '
                'the callback as_best=True, and pass ckpt_path="best".'
            )


# Lightning gives every callback the module's logging methods, which would drag the module into a copy.
_OF_A_RUN = vars(AdaptiveWeightedAveraging()).keys() - OPTIONS.keys() | {"log", "log_dict"}


def _check_direction(trainer: pl.Trainer, run: Run, sanity_check: LoggedMetrics | None) -> None:
    """Many modules log less in the sanity check, so a metric's absence from it proves nothing."""
    monitor, logged = run.settings.monitor, sanity_check or LoggedMetrics()
    is_the_only_one = not monitor and not watched_names(trainer) and len(logged.values) == 1
    if monitor in logged.values or is_the_only_one:
        run.metric_check.require(logged)
    elif monitor and not any(isinstance(part, Metric) for part in trainer.lightning_module.modules()):
        # Only a Metric could still state a direction.
        run.metric_check.require(LoggedMetrics({monitor.removeprefix(AVERAGE_PREFIX): math.nan}))


def _log_dir(trainer: pl.Trainer) -> str:
    # MLflow takes every folder in its store for an experiment.
    is_a_store = "MLFlowLogger" in lightning_classes(trainer.logger)
    return (None if is_a_store else trainer.log_dir) or trainer.default_root_dir


def _trainer_for(model: pl.LightningModule, trainer: pl.Trainer | None) -> pl.Trainer:
    if trainer is None:
        try:
            trainer = model.trainer
        except RuntimeError:
            trainer = bare_trainer(model)
    if trainer.lightning_module is not model:
        has_run = trainer.lightning_module is not None
        trainer.strategy.connect(model)
        model.trainer = trainer
        trainer.precision_plugin.convert_module(model)
        attach_modules_callbacks(trainer, has_run)
    return trainer
