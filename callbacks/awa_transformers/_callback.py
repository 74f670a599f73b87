"""The callback, which maps the Trainer's events onto a run."""

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset
from transformers import Trainer, TrainerCallback, TrainerState

from awa_torch import Result
from awa_torch._training import (
    Host,
    LoggedMetrics,
    Options,
    Patches,
    Run,
    Settings,
    sandbox,
    show_options,
)
from awa_torch.methods import Method
from awa_transformers._evaluation import metrics_in
from awa_transformers._host import TrainerHost, prepare_for_soup, refuse_unsupported
from awa_transformers._internals import LOAD_BEST, SAVE_CHECKPOINT, calling_trainer, check_internals
from awa_transformers._live import LiveEvaluation, check_monitor

# Our entry among the callbacks' states in trainer_state.json. Under the class's own name, the Trainer would
# replace the callback by one built without its arguments.
_STATE_KEY = "awa_torch"

_REPLACED = (
    "Another callback's on_train_end has replaced the adaptive result. callback.load(model) brings it back."
)
_OTHER_FORM = "Make the Trainer, and then call trainer.add_callback(AdaptiveWeightedAveraging(trainer))."


def _is_data_set(holdout: object) -> bool:
    is_map_style = isinstance(holdout, Dataset) and not isinstance(holdout, IterableDataset)
    return is_map_style or hasattr(holdout, "column_names")


def _close(run: Run) -> None:
    run.interrupt(run.steps_taken, keep_final=cast(TrainerHost, run.host).holds_best_checkpoint)


class AdaptiveWeightedAveraging(Options, TrainerCallback):
    """Snapshot the model as a Trainer trains it, and leave the result in it when `train()` ends.

    The options are those of `awa_lightning.AdaptiveWeightedAveraging`. Models are scored by `loss_fn`, else by
    `monitor`, else by the Trainer's `metric_for_best_model`, else by its evaluation loss. `trainer` is needed only
    to finish a run from disk without training first.

    Attributes:
        result: The outcome of the latest run; None until it has finished.
        run_dir: The folder of the latest run; None before training.
    """

    _evaluated: dict[str, float] | None = None  # what the Trainer's own evaluations have given

    def __init__(self, trainer: Trainer | None = None, **options: Any) -> None:
        if not isinstance(trainer, Trainer | None):
            raise TypeError(
                f"The first argument must be the Trainer, not {trainer!r}. Pass options by keyword."
            )
        _SIGNATURE.bind(self, trainer, **options)
        super().__init__(**options)
        Settings.of(self, holdout=[] if _is_data_set(self.holdout) else None)
        if trainer is not None:
            refuse_unsupported(trainer)
        self._trainer, self._is_bound, self._patches = trainer, trainer is not None, Patches()
        self._ignore_keys: list[str] | None = None
        self._run: Run | None = None
        self._lost_options: list[str] = []
        self.result: Result | None = None
        self.run_dir: Path | None = None

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_patches", "_run")}

    def __getstate__(self) -> dict[str, Any]:
        """Once it has finished it ends up in models that are shipped, so the Trainer and the data stay behind."""
        state = self._attributes()
        if self.result is None:
            return state
        lost = self._left_out_when_finished(state)
        unbound = {"_trainer": None, "_is_bound": False, "_lost_options": [*self._lost_options, *lost]}
        return state | dict.fromkeys(lost) | unbound

    def __deepcopy__(self, memo: dict[int, Any]) -> "AdaptiveWeightedAveraging":
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self._attributes(), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What the state lacks is as in a new callback."""
        AdaptiveWeightedAveraging.__init__(self)
        vars(self).update({"_is_bound": True} | self._migrated(state))

    def _known_trainer(self) -> Trainer:
        if self._trainer is None:
            raise RuntimeError(f"This callback does not know its Trainer. {_OTHER_FORM}")
        return self._trainer

    @property
    def _root(self) -> Path:
        # push_to_hub uploads all of output_dir but the names that start with an underscore.
        return Settings(dirpath=self.dirpath).folder(f"{self._known_trainer().args.output_dir}/_awa")

    def _settings(self, host: Host, holdout: Any = None, **changes: Any) -> Settings:
        holdout = self.holdout if holdout is None else holdout
        given = {"holdout": holdout, "loss_fn": changes.get("loss_fn") or self.loss_fn}
        if lost := [name for name in self._lost_options if given[name] is None]:
            raise ValueError(
                f"This callback was pickled without its {lost[0]}. Set callback.{lost[0]} again."
            )
        if _is_data_set(holdout):
            with sandbox(), host.patches.scope():
                host.patches.set(self._known_trainer().args, dataloader_persistent_workers=False)
                holdout = self._known_trainer().get_eval_dataloader(holdout)
        return Settings.of(self, holdout=holdout, **changes)

    def _host(self, training: Iterable[Any] | None = None) -> TrainerHost:
        host = TrainerHost(self._known_trainer(), self.monitor, training)
        host.ignore_keys = self._ignore_keys
        return host

    def load(
        self,
        model: nn.Module,
        which: Literal["final", "uniform", "adaptive"] = "adaptive",
        *,
        run_dir: str | Path | None = None,
    ) -> None:
        """Put one of a run's models into `model`."""
        wrapper = self._trainer.model if self._trainer else None
        Run(Settings(), Host(model, wrapper)).load(which, run_dir or self.run_dir or self._root)

    def finish(
        self,
        *,
        run_dir: str | Path | None = None,
        loss_fn: Callable[[Any, Any], Tensor] | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
        rivals: Mapping[str, Any] | None = None,
    ) -> Result:
        """Put the result into the Trainer's model: after an interruption, or again with other settings.

        If this raises, the model keeps its weights. With several ranks, call it on each.
        `rivals` names other models to measure, such as {"ema": ema_model}: modules, state dicts or files. Under
        the search, one that measures best becomes the result.
        """
        self._stop_recording()
        host, found = self._host(), Run.find(run_dir or self.run_dir or self._root)
        settings = self._settings(host, holdout, loss_fn=loss_fn, method=method, combine=combine)
        trainer = self._known_trainer()
        if trainer.optimizer is None and (trainer.is_fsdp_enabled or trainer.is_deepspeed_enabled):
            # A Trainer that has not trained hands the model to its engine at the first evaluation.
            host.validate(settings.holdout, 1, lambda: None)
            host = self._host()
        self.result = Run(settings, host, found).finish(rivals=rivals)
        self.run_dir = self.result.run_dir
        return self.result

    def soup(self, *, runs: object = None, holdout: Iterable[Any] | None = None) -> Result:
        """Put into the Trainer's model the mean of those runs that measures best. If this raises, it keeps its weights.

        `runs` is a folder that holds runs at any depth, or a list of runs' folders, checkpoints, modules or state
        dicts. By default it is every finished run in `dirpath`, such as the trials of `hyperparameter_search`.
        """
        self._stop_recording()
        prepare_for_soup(self._known_trainer())
        host = self._host()
        self.result = Run(self._settings(host, holdout), host).soup(self._root, runs)
        self.run_dir = self.result.run_dir
        return self.result

    def averaged(self) -> AbstractContextManager[None]:
        """During `train`, swap in the average so far, in which step t counts about as t^3.

        It always gets its raw weights back. With several ranks, enter it on each.
        """
        if self._run is None:
            raise RuntimeError("averaged() is for callbacks during train(). Afterwards, use load().")
        return self._run.averaged()

    def _stop_recording(self) -> None:
        """The Trainer has no event for an exception, so the last run may still be open."""
        self._patches.undo()
        if (run := self._run) is not None:
            self._run = None
            _close(run)

    def on_train_begin(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        if self._run is not None and self._run.recording is not None and self._run.recording.is_empty:
            self._run.recording.discard()  # as when auto_find_batch_size tries again
        self._stop_recording()
        caller, self._ignore_keys = calling_trainer(state)
        if not self._is_bound:
            self._trainer = caller
        trainer = self._known_trainer()
        handler = trainer.callback_handler
        if (
            state is not trainer.state
            or sum(isinstance(c, AdaptiveWeightedAveraging) for c in handler.callbacks) > 1
        ):
            raise ValueError(
                "Give each Trainer one AdaptiveWeightedAveraging, made from that Trainer or from none."
            )
        check_internals(trainer)
        refuse_unsupported(trainer)
        check_monitor(trainer, bool(getattr(self, "validate_average", False)))
        host = self._host(kwargs["train_dataloader"])
        settings = self._settings(host)
        if settings.scores_anything:
            host.check_metric(settings)
        run, states = Run(settings, host), cast(dict[str, Any], state.stateful_callbacks)
        has_ended = _STATE_KEY in states and state.global_step >= state.max_steps
        if has_ended and (result := run.finished_before(self._root, states[_STATE_KEY])):
            self._patches.set(
                handler, on_train_end=partial(self._end_again, run, result, handler.on_train_end)
            )
            return
        run.check(validation_batch=settings.loss_fn and host.first_streamed_batch())
        run.start(self._root, states.get(_STATE_KEY), state.global_step)
        self._run, self.result, self.run_dir, self._trained_to_the_end = run, None, run.run_dir, False
        self._evaluated = None

        def save_to_json(json_path: str) -> None:
            states[_STATE_KEY] = run.state_dict()
            type(state).save_to_json(state, json_path)

        def save_checkpoint(save: Callable[..., None], *args: Any, **kwargs: Any) -> None:
            run.state_dict()  # each rank makes its own shard resumable, and only one saves the state
            save(*args, **kwargs)

        def load_best(load: Callable[[], None]) -> None:
            if not host.holds_best_checkpoint:
                run.store_final()
            host.holds_best_checkpoint = True
            load()

        self._patches.set(trainer, **{LOAD_BEST: partial(load_best, getattr(trainer, LOAD_BEST))})
        if host.ranks.sharded:
            self._patches.set(
                trainer, **{SAVE_CHECKPOINT: partial(save_checkpoint, getattr(trainer, SAVE_CHECKPOINT))}
            )
        # Every kind of checkpoint comes through here, and some come with no event.
        self._patches.set(state, save_to_json=save_to_json)
        # We are last to see each step, as others may edit the weights, and first to end training.
        handler.callbacks = [*(other for other in handler.callbacks if other is not self), self]
        self._patches.set(handler, on_train_end=partial(self._end, handler.on_train_end))
        if settings.validate_average:
            LiveEvaluation(trainer, run).attach(self._patches)

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        if self._run is not None:
            cast(TrainerHost, self._run.host).holds_best_checkpoint = False
            self._run.step(state.global_step)

    def on_step_begin(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        # By now an evaluation has logged all of its data sets and metrics.
        if (
            (run := self._run) is not None
            and run.metric_check.awaits_validation
            and self._evaluated is not None
        ):
            run.metric_check.warn_if_missing(
                LoggedMetrics(metrics_in(*state.log_history, self._evaluated)), "the first evaluation"
            )

    def on_evaluate(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        self._evaluated = metrics_in(self._evaluated or {}, kwargs["metrics"])

    def on_log(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        if self._run is not None and "train_runtime" in kwargs["logs"]:
            self._trained_to_the_end = True

    def _end_again(
        self, run: Run, result: Result, others_end: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        self._patches.undo()
        run.hand_back_again(result)
        self.result, self.run_dir = result, result.run_dir
        return others_end(*args, **kwargs)

    def _end(
        self, others_end: Callable[..., Any], args: Any, state: TrainerState, control: Any, **kwargs: Any
    ) -> Any:
        """The other callbacks' `on_train_end` then gets the result."""
        run = self._run
        if run is None or (state.is_hyper_param_search and not self._trained_to_the_end):  # a pruned trial
            self._stop_recording()
            return others_end(args, state, control, **kwargs)
        self._run = None
        try:
            if cast(TrainerHost, run.host).holds_best_checkpoint:
                _close(run)
            self.result = run.end()
        finally:
            self._patches.undo()
        cast(dict[str, Any], state.stateful_callbacks)[_STATE_KEY] = run.state_dict()
        with run.guarding_result(_REPLACED):
            return others_end(args, state, control, **kwargs)


_SIGNATURE = show_options(AdaptiveWeightedAveraging.__init__, without=["as_best"])
