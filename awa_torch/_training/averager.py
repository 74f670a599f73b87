"""Averaging for a training loop of the user's own."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from os import PathLike
from pathlib import Path
from types import MethodType
from typing import Any, Literal

from awa_torch._checks import check_count
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._messages import describe, warn
from awa_torch._model.engines import state_of
from awa_torch._model.sandbox.swap import ChangedBaseError
from awa_torch._pickling import migrated, portable
from awa_torch._report.result import Result
from awa_torch._report.tensorboard import TensorBoard
from awa_torch._storage import address, local_dirpath
from awa_torch._training.host import Plan
from awa_torch._training.loop_evaluation import LOSS_OPTIONS, OWN_OPTIONS
from awa_torch._training.loop_host import LoopHost, Modules
from awa_torch._training.options import Settings, show_options
from awa_torch._training.run import Run
from awa_torch.losses import _LossFn
from awa_torch.methods import Method

# Ranks that train one model reach its first step together, but may take their time over a checkpoint.
_PATIENCE_AT_A_STEP, _PATIENCE_AT_A_RESUME = 10, 60
_PICKLE_VERSION = 1


class Averager:
    """Snapshot a model as it trains, then put the adaptive result into it.

    Call `step()` after each optimizer step and `finish()` at the end. Each run gets a folder of its own
    under `dirpath`. The other arguments are those of `awa_lightning.AdaptiveWeightedAveraging`, and:

    Args:
        model: A module, or a dict of modules that are averaged with the same weights.
        evaluate: `evaluate(model)` scores the model as it was given, which holds a candidate and is in eval mode.
            It returns a number, an array with one for each episode or example, or a dict of those. Only `finish`
            and `validate` call it.
        monitor: The key of the score, if `evaluate` returns several.
        mode: Whether a lower ("min") or higher ("max") score is better.
        train_data: A loader of training batches, on which to recompute BatchNorm statistics.
        forward: `forward(model, batch)` runs one of those, where `model(batch[0])` will not do.
        total_steps: The planned number of steps, by which the snapshots are placed.
        tensorboard: A folder or a `SummaryWriter`, which gets the result's scalars, plots and report.
        one_pass: Training sees no example twice. Without `evaluate` the method is then online_to_batch, which with
            no `holdout` scores on the batches given to `step(batch)`, as in the paper's theorem.
    """

    _earlier_result: Result | None = None  # that of the run which was resumed, until a step is taken

    def __init__(
        self,
        model: Modules,
        dirpath: str | PathLike[str],
        *,
        evaluate: Callable[[Any], object] | None = None,
        monitor: str | None = None,
        mode: Literal["min", "max"] | None = None,
        train_data: Iterable[Any] | None = None,
        forward: Callable[[Any, Any], object] | None = None,
        total_steps: int | None = None,
        tensorboard: Any = None,
        one_pass: bool = False,
        **options: Any,
    ) -> None:
        _SIGNATURE.bind(self, model, dirpath, **options)
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a function (model, batch), not {forward!r}.")
        if total_steps is not None:
            check_count(total_steps, "total_steps")
        self._model, self._dirpath = model, address(local_dirpath(dirpath))
        self._options: dict[str, Any] = options | {"evaluate": evaluate, "monitor": monitor, "mode": mode}
        self._options |= {"train_data": train_data, "forward": forward}
        self._total_steps, self._one_pass = total_steps, one_pass
        self._tensorboard = None if tensorboard is None else TensorBoard(tensorboard)
        # Only in a copy: the original's state dict, and the options that could not be pickled.
        self._copied: Mapping[str, Any] = {}
        self._lost: list[str] = []
        self._parts: tuple[LoopHost, Run] | None = None
        self._set_up()

    def _set_up(self) -> tuple[LoopHost, Run]:
        """A copy does this on first use, as its model may still be incomplete while that is unpickled."""
        options = self._options
        plan = Plan(
            last_step=self._total_steps or math.inf,
            streams=self._one_pass,
            one_pass=self._one_pass,
            shows_progress=options.get("verbose", True),
            way_back='averager.load("final")',
        )
        host = LoopHost(self._model, plan)
        host.loggers = [] if self._tensorboard is None else [self._tensorboard]
        host.name = Path(self._tensorboard.folder or "").name if self._tensorboard else None
        settings = host.configure(options)
        options["holdout"] = settings.holdout  # a generator can now be read again
        run = Run(settings, host, local_dirpath(self._copied["run_dir"]) if self._copied else None)
        run.check(holdout_may_come_later=True)
        self._parts = host, run
        return self._parts

    @property
    def _host(self) -> LoopHost:
        return (self._parts or self._set_up())[0]

    @property
    def _run(self) -> Run:
        return (self._parts or self._set_up())[1]

    @property
    def run_dir(self) -> Path | None:
        """This run's folder, once it has one."""
        return self._run.run_dir

    def _join_other_ranks(self, patience: float) -> None:
        host = self._host
        then, now = host.state, state_of(host.state.model)
        if type(now) is not type(then) or now.sharded != host.ranks.sharded:
            raise ValueError(
                "The model was sharded after its Averager was made. Make the Averager afterwards."
            )
        host.join_other_ranks(self._dirpath, patience)

    def _start(self, saved: Mapping[str, Any] | None) -> None:
        run = self._run
        needing = run.settings.needing_holdout(run.data_use.streams)
        if needing and run.settings.holdout is None and run.settings.mode is None:
            warn(
                f"The method {needing[0].name!r} needs held-out data, and there is none yet. Pass evaluate= a function "
                "that scores the model, or holdout= a DataLoader of examples that training does not use, here or to "
                "finish()."
            )
        ledger, average = map((saved or {}).get, ("ledger", "average"))
        if isinstance(average, Mapping) and "files" in average:  # validate() has been called
            run.settings = Settings.of(run.settings, validate_average=True)
        run.start(
            local_dirpath(self._dirpath), saved, ledger.get("step", 0) if isinstance(ledger, Mapping) else 0
        )
        self._copied = {}

    def _resumed(self) -> Run:
        """A copy that was made during training goes on from there."""
        if "ledger" in self._copied and not self._copied["holds_result"]:
            self._join_other_ranks(_PATIENCE_AT_A_RESUME)
            self._start(self._copied)
        return self._run

    def _still_training(self) -> Run:
        run = self._resumed()
        if self._copied.get("holds_result") or (run.recording is not None and not run.recording.open):
            raise RuntimeError('This run has finished. To train on, load("final") and make a new Averager.')
        return run

    def step(self, batch: Any = None) -> None:
        """Call after each optimizer step. The first call checks that the snapshots will fit on disk."""
        run = self._still_training()
        if run.data_use.streams:
            if batch is None:
                raise ValueError(
                    "With one_pass=True and no holdout, call step(batch) with the batch just trained on."
                )
            run.see_batch(batch)
        if run.recording is None:
            self._join_other_ranks(_PATIENCE_AT_A_STEP)
            self._start(None)
        run.step(run.steps_taken + 1)
        self._earlier_result = None

    def averaged(self) -> AbstractContextManager[None]:
        """Within this the model holds the average so far, in which step t counts about as t^3.

        It always gets its raw weights back. With several ranks, enter it on each.
        """
        return self._resumed().averaged()

    def validate(self) -> float:
        """Score the average so far by `evaluate`. If that fails, the score is NaN and a warning says why.

        The best of these averages is a rival in the search. With several ranks, call it on each.
        """
        run, host = self._resumed(), self._host
        if host.evaluation is None:
            raise ValueError("validate() scores by evaluate. Give the Averager evaluate= and mode=.")
        self._still_training()
        if host.swap is not None:
            raise RuntimeError("The model holds its average. Leave averaged() before calling validate().")
        if run.recording is None:
            host.join_other_ranks(self._dirpath, _PATIENCE_AT_A_STEP)
        try:
            values = run.score_average()
            score = values[host.evaluation.monitor or next(iter(values))]
            problem = None if math.isfinite(score) else f"its score is {score}"
            if self._tensorboard is not None and host.ranks.leads:
                self._tensorboard.log_average(values, run.steps_taken)
        except (UnmeasurableError, ChangedBaseError):
            raise
        except Exception as error:
            score, problem = math.nan, describe(error)
        if problem and host.ranks.leads:
            warn(f"The average at step {run.steps_taken:,} is left out ({problem}). Training goes on.")
        return score

    def finish(
        self,
        *,
        evaluate: Callable[[Any], object] | None = None,
        monitor: str | None = None,
        mode: Literal["min", "max"] | None = None,
        rivals: Mapping[str, Any] | None = None,
        run_dir: str | PathLike[str] | None = None,
        loss_fn: _LossFn | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
        train_data: Iterable[Any] | None = None,
        forward: Callable[[Any, Any], object] | None = None,
    ) -> Result:
        """Put the result into the model. If this raises, the model keeps its weights.

        Call it again to try other settings, or with `run_dir` to finish an earlier run from its folder.
        `rivals` names other models to measure, such as {"ema": ema_model}: modules, state dicts or files. Under
        the search, one that measures best becomes the result.
        """
        changes: dict[str, Any] = {"evaluate": evaluate, "monitor": monitor, "mode": mode, "loss_fn": loss_fn}
        changes |= {"holdout": holdout, "method": method, "combine": combine}
        options = self._options_with(changes | {"train_data": train_data, "forward": forward})
        if run_dir is None and (earlier := self._take_earlier_result()):
            has_news = rivals or any(value is not None for value in changes.values())
            if not (has_news and earlier._has_snapshots):
                self._run.hand_back_again(earlier)
                return earlier
            run_dir = earlier.run_dir
        with self._configured(options) as run:
            if run.recording is None and self._host.evaluation and (stored := run_dir or run.run_dir):
                self._host.join_other_ranks(
                    address(local_dirpath(stored)), _PATIENCE_AT_A_RESUME, training=False
                )
            return run.finish(run_dir, rivals)

    @contextmanager
    def _configured(self, options: Mapping[str, Any]) -> Iterator[Run]:
        """For one call."""
        run = self._resumed()
        settings = run.settings
        try:
            run.settings = self._host.configure(options)
            yield run
        finally:
            run.settings = settings
            self._host.configure(self._options)
            if self._tensorboard is not None:
                self._tensorboard.close()

    def soup(self, *, runs: object = None, evaluate: Callable[[Any], object] | None = None) -> Result:
        """Put into the model the mean of those runs that measures best. If this raises, it keeps its weights.

        `runs` is a folder that holds runs at any depth, or a list of runs' folders, files, modules or state dicts.
        By default it is every finished run in `dirpath`. With several ranks, call it on each.
        """
        with self._configured(self._options_with({"evaluate": evaluate})) as run:
            if run.recording is None:
                self._host.join_other_ranks(self._dirpath, _PATIENCE_AT_A_RESUME, training=False)
            result = run.soup(local_dirpath(self._dirpath), runs)
        self._copied = {"run_dir": address(result.run_dir), "holds_result": True}
        return result

    def _take_earlier_result(self) -> Result | None:
        """A job that has resumed a finished run, and taken no step, has nothing of its own to finish."""
        earlier, self._earlier_result = self._earlier_result, None
        if earlier is not None and self._run.recording is None:
            self._copied = {**self._copied, "holds_result": True}
        elif earlier is not None:  # validate() or averaged() has started to record
            self._run.interrupt(self._run.steps_taken)
        return earlier

    def _options_with(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """One way to score takes the place of the other."""
        changes = {name: value for name, value in changes.items() if value is not None}
        replaced = (
            OWN_OPTIONS if changes.keys() & LOSS_OPTIONS else LOSS_OPTIONS if "evaluate" in changes else ()
        )
        needed = {"evaluate", "loss_fn", "holdout", "method", "train_data"}
        needed |= {"forward"} if "train_data" in {*changes, *self._lost} else set()
        if missing := [name for name in self._lost if name in needed - {*changes, *replaced}]:
            raise ValueError(
                f"This Averager was pickled without its {' and '.join(missing)}. Pass "
                f"{' and '.join(f'{name}=' for name in missing)} to finish()."
            )
        return {n: value for n, value in self._options.items() if n not in replaced} | changes

    def load(
        self, which: Literal["final", "uniform", "adaptive"], *, run_dir: str | PathLike[str] | None = None
    ) -> None:
        """Put one of a finished run's models into the model."""
        self._resumed().load(which, run_dir)

    def state_dict(self) -> dict[str, Any]:
        """Small, plain data to put in your checkpoint. It refers to the snapshots on disk."""
        if "ledger" in self._copied:
            return dict(self._copied)
        run = self._run
        if run.live is not None:
            run.live.tidy()
        # We are not told where it goes, so each checkpoint takes the place of the one before.
        with run.saving(f"{self._dirpath}/newest checkpoint"):
            return run.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume. Call it after the model's own weights are loaded, and before the first `step()`."""
        if self._run.recording is not None:
            raise RuntimeError("This Averager has already recorded steps. Resume with a new one.")
        if not state:
            return
        run = self._run
        self._join_other_ranks(_PATIENCE_AT_A_RESUME)
        self._earlier_result = result = run.finished_before(local_dirpath(self._dirpath), state)
        if result is None:
            self._start(state)
            return
        # The job may have no steps left, so recording waits for one. That step must start from the raw weights.
        average = dict(state.get("average") or {})
        if average.pop("raw", None) or state["holds_result"]:
            run.load("final", result.run_dir)
        self._copied = {**state, "holds_result": False, "average": average}
        run.run_dir = result.run_dir

    def _state_for_a_copy(self, as_checkpoint: bool = True) -> dict[str, Any]:
        """All but the options."""
        copied = self._copied
        if self._parts and "ledger" not in copied:
            resumable = self.state_dict() if as_checkpoint else {}
            copied = resumable or ({} if self.run_dir is None else {"run_dir": address(self.run_dir)})
        folder = self._tensorboard and self._tensorboard.folder
        kept = {
            name: vars(self)[name] for name in ("_model", "_dirpath", "_total_steps", "_one_pass", "_lost")
        }
        return kept | {"_copied": copied, "_parts": None, "_tensorboard": folder}

    def __getstate__(self) -> dict[str, Any]:
        state = self._state_for_a_copy()
        copied = state["_copied"]
        options, lost = portable(
            self._options, self, finished=bool(copied) and copied.get("holds_result", True)
        )
        if (
            "forward" in lost and options.pop("train_data", None) is not None
        ):  # it would be run in another way
            lost.append("train_data")
        state |= {"_options": options, "_lost": [*self._lost, *lost]}
        return {"version": _PICKLE_VERSION, "attributes": state}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if state.get("version") != _PICKLE_VERSION:
            raise ValueError("This Averager was pickled by another version of awa-torch. Upgrade awa-torch.")
        self._take(state["attributes"])
        self._options = migrated(self._options)

    def _take(self, attributes: Mapping[str, Any]) -> None:
        vars(self).update(attributes)
        if isinstance(self._tensorboard, str):
            self._tensorboard = TensorBoard(self._tensorboard)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Averager":
        """The copy shares the functions and the data. A method follows its object, if that is being copied too."""

        def shared(option: object) -> object:
            if isinstance(option, MethodType) and id(option.__self__) in memo:
                return MethodType(option.__func__, memo[id(option.__self__)])
            return option

        twin = memo[id(self)] = object.__new__(type(self))
        # An evaluation that copies the model is saving no checkpoint, and must not displace the real one.
        swap = self._parts and self._host.swap
        twin._take(copy.deepcopy(self._state_for_a_copy(as_checkpoint=not swap or swap.is_lent), memo))
        twin._options = {name: shared(option) for name, option in self._options.items()}
        return twin


_SIGNATURE = show_options(Averager.__init__, without=["curves_every_n_steps", "as_best", "validate_average"])
