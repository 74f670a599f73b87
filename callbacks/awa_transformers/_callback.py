"""The callback, which maps the Trainer's events onto a run."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, cast

from torch import Tensor, nn
from transformers import Trainer, TrainerCallback, TrainerState

from awa_torch import Result
from awa_torch._seam import Host, Options, Plan, Run, Settings, find_run_dir, local_dirpath, show_options
from awa_torch.methods import Method
from awa_transformers._host import TrainerHost, refuse_unsupported

# Our entry among the callbacks' states in trainer_state.json. Under the class's own name, the Trainer would
# replace the callback by one built without its arguments.
_STATE_KEY = "awa_torch"


class AdaptiveWeightedAveraging(Options, TrainerCallback):
    """Snapshot the model as `trainer` trains it, and leave the result in it when `train()` ends.

    The options are those of `awa_lightning.AdaptiveWeightedAveraging`. Models are scored by `loss_fn`, else by
    `monitor`, else by the Trainer's `metric_for_best_model`, else by its evaluation loss.

    Attributes:
        result: The outcome of the latest run; None until it has finished.
        run_dir: The folder of the latest run; None before training.
    """

    def __init__(self, trainer: Trainer, *, method: str | Method = "race", **options: Any) -> None:
        if not isinstance(trainer, Trainer):
            raise TypeError(
                f"The first argument must be the Trainer, not {trainer!r}. Make the Trainer, and then call "
                "trainer.add_callback(AdaptiveWeightedAveraging(trainer))."
            )
        _SIGNATURE.bind(self, trainer, **options)
        super().__init__(method=method, **options)
        Settings.of(self)
        refuse_unsupported(trainer)
        self._trainer = trainer
        self._run: Run | None = None
        self.result: Result | None = None
        self.run_dir: Path | None = None

    @property
    def _root(self) -> Path:
        # push_to_hub uploads all of output_dir but the names that start with an underscore.
        return local_dirpath(self.dirpath or f"{self._trainer.args.output_dir}/_awa")

    def load(
        self,
        model: nn.Module,
        which: Literal["final", "uniform", "adaptive"] = "adaptive",
        *,
        run_dir: str | Path | None = None,
    ) -> None:
        """Put one of a run's models into `model`."""
        Run(Settings.of(self), Host(model), Plan()).load(which, run_dir or self.run_dir or self._root)

    def finish(
        self,
        *,
        run_dir: str | Path | None = None,
        loss_fn: Callable[[Any, Any], Tensor] | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
    ) -> Result:
        """Put the result into the Trainer's model: after an interruption, or again with other settings.

        If this raises, the model keeps its weights. With several ranks, call it on each.
        """
        self._stop_recording()
        settings = Settings.of(self, loss_fn=loss_fn, method=method, combine=combine, holdout=holdout)
        found = find_run_dir(run_dir or self.run_dir or self._root)
        host = TrainerHost(self._trainer, self.monitor)
        self.result, self.run_dir = Run(settings, host, host.plan(), found).finish(), found
        return self.result

    def _stop_recording(self) -> None:
        """The Trainer has no event for an exception, so the last run may still be open."""
        if (run := self._run) is not None:
            self._run = None
            run.interrupt(run.steps_taken)

    def on_train_begin(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        trainer, handler = self._trainer, self._trainer.callback_handler
        if (
            state is not trainer.state
            or sum(isinstance(c, AdaptiveWeightedAveraging) for c in handler.callbacks) > 1
        ):
            raise ValueError("Give each Trainer one AdaptiveWeightedAveraging, made from that Trainer.")
        self._stop_recording()
        refuse_unsupported(trainer)
        settings, host = Settings.of(self), TrainerHost(trainer, self.monitor, kwargs["train_dataloader"])
        if trainer.eval_dataset is None and self.holdout is None and settings.scores_anything:
            raise ValueError(
                "There is no held-out data. Give the Trainer an eval_dataset, or pass holdout= a DataLoader."
            )
        run, states = Run(settings, host, host.plan()), cast(dict[str, Any], state.stateful_callbacks)
        run.check(validation_batch=host.first_streamed_batch())
        run.start(self._root, states.get(_STATE_KEY), state.global_step)
        self._run, self.result, self.run_dir = run, None, run.run_dir

        def save_to_json(json_path: str) -> None:
            states[_STATE_KEY] = run.state_dict()
            type(state).save_to_json(state, json_path)

        # Every kind of checkpoint comes through here, and some come with no event.
        vars(state)["save_to_json"] = save_to_json
        # Last, so that no other callback loads weights over the result.
        handler.callbacks = [*(other for other in handler.callbacks if other is not self), self]

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        if self._run is not None:
            self._run.step(state.global_step)

    def on_log(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        # This is the last event before the best checkpoint replaces the final iterate.
        if self._run is not None and args.load_best_model_at_end and "train_runtime" in kwargs["logs"]:
            self._run.interrupt(state.global_step)

    def on_train_end(self, args: Any, state: TrainerState, control: Any, **kwargs: Any) -> None:
        if (run := self._run) is not None:
            self._run = None
            self.result = run.end()
            del state.save_to_json
            cast(dict[str, Any], state.stateful_callbacks)[_STATE_KEY] = run.state_dict()


_SIGNATURE = show_options(AdaptiveWeightedAveraging.__init__, without=["as_best"])
