"""The one object that starts, steps, resumes, finishes and loads a run, for any host."""

import gc
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from awa_torch._evaluation.data.loaders import Access, access_to
from awa_torch._messages import describe, warn
from awa_torch._model.checksums import check_replicas, fingerprints_of
from awa_torch._model.kinds import protected
from awa_torch._model.sandbox.defaults import own_defaults
from awa_torch._model.sandbox.modes import modes_preserved
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._model.sandbox.swap import ChangedBaseError, Swap
from awa_torch._report.logs import chart_together, log_curves, log_result
from awa_torch._report.result import BEST, PAPER, Result
from awa_torch._storage import (
    GROWING,
    AverageFiles,
    Ledger,
    Recording,
    address,
    check_disk,
    fetch_run,
    find_run_dir,
    finished_at,
    load_raw_weights,
    local_dirpath,
    locate,
    shard_dir,
)
from awa_torch._training import finishing
from awa_torch._training.contest import Finished
from awa_torch._training.data_use import DataUse, training_source
from awa_torch._training.host import Data, Host
from awa_torch._training.live import LiveAverage, validate_as_it_is
from awa_torch._training.options import Settings
from awa_torch._training.preflight import MetricCheck, check_model
from awa_torch._training.rival_states import read_rivals
from awa_torch._training.rivals import RUNNING
from awa_torch._training.soup import make_soup
from awa_torch._training.stored import StoredRun


class Run:
    """With several ranks, every rank makes the same calls. Given `run_dir`, it is a stopped run."""

    find, address = staticmethod(find_run_dir), staticmethod(address)

    def __init__(self, settings: Settings, host: Host, run_dir: Path | None = None) -> None:
        if host.data().second_half is not None:
            settings = settings.under_the_papers_protocol()
        self.settings, self.host, self._plan, self.run_dir = settings, host, host.plan, run_dir
        self.recording: Recording | None = None
        self.unsaved_batches: dict[str, Any] = {}
        self.live: LiveAverage | None = None
        self._files: AverageFiles | None = None
        self._checkpointed_at: int | None = None

    def check(self, holdout_may_come_later: bool = False, validation_batch: Any = None) -> None:
        """Call it before `start`. It refuses now what would fail at the end."""
        settings, host = self.settings, self.host
        check_model(settings, host)
        source = training_source(settings, host)
        if settings.holdout is None and not host.plan.validates and not holdout_may_come_later:
            settings.require_holdout(bool(source), host.data().validation_remedy)
        self.metric_check = MetricCheck(settings, host, source, validation_batch)
        self.metric_check.try_loss(None, streams=source == "stream")
        self.data_use = DataUse(settings, host, source)

    def start(self, dirpath: Path, saved: Mapping[str, Any] | None = None, step: int = 0) -> None:
        """Begin to record in a new folder under `dirpath`, or resume from a `saved` state at `step`."""
        settings, host, plan = self.settings, self.host, self._plan
        every, limit = int(settings.every_n_steps or 1), int(settings.max_snapshots)
        step = step if isinstance(step, int) and step > 0 else 0  # it may come from a damaged state
        is_fixed = not settings.main.needs_examples
        kind: str = "iterates" if is_fixed and settings.combine == "select" else settings.main.snapshots
        if (settings.main._admits_rivals or is_fixed) and isinstance(
            saved, Mapping
        ):  # these go on with either kind
            with suppress(ValueError):
                kind = Ledger.from_dict(saved.get("ledger")).kind
        ledger = Ledger(kind, every, limit, origin=step, step=step)
        ledger.sum_every = int(settings.sum_every_n_steps or settings.main._sum_every or GROWING)
        ledger.plan(plan.last_step, plan.stops_early)
        announcement = "awa: resumed."
        if saved is None:
            if plan.last_step < math.inf:
                settings.main._check_stretch(ledger.stretch_at(int(plan.last_step)))
            holders = plan.checkpoints_kept if settings.validate_average else None
            announcement = check_disk(dirpath, host.state, ledger, plan.last_step, host.ranks, holders)
        fetch_run(saved, dirpath, plan.checkpoint, host.ranks)
        average = saved.get("average") if isinstance(saved, Mapping) else None
        source = None
        if saved and isinstance(average, Mapping):
            found = locate(saved, dirpath, plan.checkpoint, host.ranks)
            source = found and shard_dir(found, host.ranks)
            if average.get("raw"):
                load_raw_weights(source or Path(saved["run_dir"]), saved, host.state, host.ranks)
        self.recording = Recording(
            host.state,
            host.ranks,
            dirpath,
            ledger,
            settings.summing_device,
            saved,
            plan.checkpoint,
            plan.last_step,
            plan.stops_early,
            settings.state_rules,
        )
        self.run_dir, self.recording.saves_in_background = self.recording.run_dir, plan.saves_in_background
        self.data_use.record_in(self.recording.ledger, self.recording.resumed)
        self._files = AverageFiles(self.recording.folder, host.ranks)
        if settings.validate_average:
            self.live = LiveAverage(settings, host, self._files, self.recording, step)
            self.live.restore(
                average if isinstance(average, Mapping) and "files" in average else None, source
            )
        else:
            self._files.mark_best(None)
        self._say(f"{announcement} Folder: {address(self.run_dir)}")

    def _say(self, message: str) -> None:
        if self.settings.verbose and self.host.ranks.leads:
            print(message)

    @property
    def steps_taken(self) -> int:
        return self.recording.ledger.step if self.recording else self._plan.step

    def see_batch(self, batch: Any, epoch: int = 0, withheld: bool = True) -> None:
        """Note a training batch, and whether a split's second half is still withheld from it."""
        self.metric_check.try_loss(batch, self.data_use.streams)
        self.data_use.see_batch(batch, self.steps_taken, epoch, withheld)

    def step(self, step: int) -> None:
        """Note the iterate just after optimizer step number `step`."""
        assert self.recording is not None
        if self.host.swap is not None:
            raise RuntimeError(
                "A step was taken inside averaged(), so it is lost. Leave that block before training on."
            )
        previous, every = self.steps_taken, self.settings.curves_every_n_steps
        if previous == self._plan.step < step:  # parameters that nothing synchronises have now parted
            check_replicas(self.host.state, self.host.ranks)
        self.recording.step(step, self.data_use.batch)
        if self.live is not None:
            self.live.add(step)
        if every and step // every > previous // every:
            self._log_curves(self.recording)

    def _data_beside_training(self) -> Data:
        data = self.host.data()
        return replace(data, training=data.training if access_to(data.training) >= Access.REBUILD else None)

    def _log_curves(self, recording: Recording) -> None:
        data = self._data_beside_training()
        if self.settings.holdout is None and data.validation is None and self._plan.validates:
            return  # the host has not loaded its validation data yet
        try:
            finished = finishing.preview(self._stored(), recording, data)
            if self.host.ranks.leads:
                log_curves(self.host.loggers, finished.result, self.steps_taken, finished.by_own_metric)
        except ChangedBaseError:
            raise
        except Exception as error:
            warn(f"The curves could not be measured ({describe(error)}). Training goes on.")

    def chart_together(self, twins: Mapping[str, str]) -> None:
        """Have TensorBoard draw each raw tag with that of the running average."""
        chart_together(self.host.loggers, twins)

    def validate_average(self) -> dict[str, float]:
        """The running average's metrics, by their names in validation. A collective."""
        return {} if self.live is None or self.host.swap else self.live.validate()

    def score_average(self) -> dict[str, float]:
        """`validate_average` for a host that does not say beforehand that it will want it. A failure is raised.

        The running average costs nothing until the first call, when it starts from the snapshots.
        """
        host, recording, files = self.host, self.recording, self._files
        if recording is None or files is None or self.steps_taken == recording.ledger.origin:
            return validate_as_it_is(host, self.settings.seed)
        if self.live is None:
            with self.averaged():
                live = LiveAverage(self.settings, host, files, recording, self.steps_taken)
            live.continue_from(recording.ledger.origin)
            self.live = live
        return self.live.score()

    @contextmanager
    def averaged(self, as_validated: bool = False) -> Iterator[None]:
        """Swap in the average so far or, for a checkpoint, the one that was last validated. A collective."""
        host, recording = self.host, self.recording
        if host.swap or recording is None or self.steps_taken == recording.ledger.origin:
            yield
            return
        if not recording.open:
            raise RuntimeError("This run has finished, so the model already holds its result.")
        with protected(host.state.model), modes_preserved(host.state.model), SavedState(*host.optimizers):
            with own_defaults():
                swap = self._swap_to_average(recording, as_validated)
            # A checkpoint must hold the optimizer as it goes with the raw weights.
            with swap.opened(lent=True, settle=not as_validated) if swap else nullcontext():
                yield

    def _swap_to_average(self, recording: Recording, as_validated: bool) -> Swap | None:
        if self.live is not None:
            return self.live.swap_to_validated() if as_validated else self.live.swap_to_present()
        state = self.host.state
        average = finishing.average_so_far(self._stored(), recording, self._data_beside_training())
        raw = state.copy()
        return Swap(self.host, lambda: raw, partial(state.load, average), state.frozen())

    def _state_of_average(self, files: AverageFiles) -> dict[str, Any]:
        state = self.live.state_dict() if self.live else {}
        if (swap := self.host.swap) and swap.holds_candidate:
            state["raw"] = files.write("raw", self.steps_taken, swap.raw())
        return state

    def _await_earlier_checkpoints(self, files: AverageFiles) -> None:
        """Only then may we let go of what the ones before them need."""
        if self._checkpointed_at != self.steps_taken:
            self._checkpointed_at = self.steps_taken
            self.host.wait_for_checkpoints()
            files.checkpoints_written()

    def state_dict(self) -> dict[str, Any]:
        if self.recording is None or self._files is None:
            return {}
        self._await_earlier_checkpoints(self._files)
        average, swap = self._state_of_average(self._files), self.host.swap
        # A checkpoint often follows validation.
        mode = nullcontext() if self.host.state.model.training else self.host.state.as_in_training()
        with swap.paused() if swap and self.recording.open else nullcontext(), mode:
            return self.recording.state_dict(self.host.holds_result) | (
                {"average": average} if average else {}
            )

    def saving(self, checkpoint: object) -> AbstractContextManager[None]:
        """Save a checkpoint within this, on every rank. The averages that it names stay for as long as it does."""
        if self._files is None or not (self.live or (self.host.swap and self.host.swap.holds_candidate)):
            return nullcontext()
        self._await_earlier_checkpoints(self._files)
        average = self._state_of_average(self._files)
        names = [average.get("raw"), *average.get("files", {}).values()]
        return self._files.saving(str(checkpoint), list(filter(None, names)), self._plan.saves_in_background)

    def store_final(self) -> None:
        """Others are about to replace the weights, and training may or may not go on from theirs."""
        if self.recording is not None and self.recording.open and not self.host.swap:
            with self.host.state.as_in_training():
                self.recording.save_ending()

    def interrupt(self, step: int, keep_final: bool = False) -> None:
        """Stop recording. It is local, and so safe in a crash.

        The present weights become the final iterate, unless `keep_final` prefers those of `store_final`.
        """
        assert self.recording is not None
        with self.host.state.as_in_training():
            if self.recording.open:
                self.recording.step(step, self.data_use.batch)
            self.recording.close(self.host.stops_short(step), keep_final)

    def finished_before(self, dirpath: Path, saved: Mapping[str, Any]) -> Result | None:
        """For a job that finds no steps left: the result that its run already has, if that stands. A collective."""

        def look() -> str | None:
            run_dir = finished_at(saved, dirpath, self._plan.checkpoint, self.host.ranks)
            if run_dir is None or (result := Result._earlier(run_dir)) is None:
                return None
            is_whole = not (result.unchanged or "incomplete" in result.details)
            stands = is_whole and result.method == self.settings.main.name
            return address(run_dir) if stands or not result._has_snapshots else None

        fetch_run(saved, dirpath, self._plan.checkpoint, self.host.ranks)
        found = self.host.ranks.from_leader(look)
        return Result.read(local_dirpath(found)) if found else None

    def hand_back_again(self, result: Result) -> None:
        self.load("adaptive", result.run_dir)
        self.run_dir, self.host.holds_result = result.run_dir, True
        self._say(f"awa: this run had already finished. finish() would choose again.\n\n{result}")

    def _stored(self, run_dir: str | PathLike[str] | None = None, **changes: Any) -> StoredRun:
        found = self.run_dir if run_dir is None else find_run_dir(run_dir)
        if found is None:
            raise RuntimeError(
                "Nothing has been recorded. Call step() after each optimizer step, or pass run_dir."
            )
        batches = self.recording.unsaved_batches if self.recording else self.unsaved_batches
        settings = Settings.of(self.settings, **changes)
        return StoredRun(found, self.host, settings, batches if self._is_own(found) else {})

    def _is_own(self, run_dir: Path) -> bool:
        """Whether that is the folder which this run records in, under whatever name."""
        own = self.recording.run_dir if self.recording else self.run_dir
        return own is not None and own.resolve() == run_dir.resolve()

    def finish(
        self, run_dir: str | PathLike[str] | None = None, rivals: object = None, **changes: Any
    ) -> Result:
        """Put the result into the model, with any `changes` of option. If this raises, it keeps its weights."""
        stored = self._stored(run_dir, **changes)
        is_open = self.recording is not None and self.recording.open
        recording = self.recording if is_open and self._is_own(stored.run_dir) else None
        if self.host.swap is not None:
            raise RuntimeError("The model holds its average. Leave averaged() before calling finish().")
        earlier = Result._earlier(stored.run_dir) if self.host.ranks.leads else None
        self.host.name = (earlier.details.get("name") if earlier else None) or self.host.name
        rows = [BEST, RUNNING, PAPER, *stored.settings.compared]
        with own_defaults():
            given = self.host.ranks.together(partial(read_rivals, rivals, self.host.state, rows))
            if self.live is not None:
                self.live.close()
            with self.host.validating():
                finished = finishing.finish(stored, recording, given)
        return self._announce(finished, log=earlier is None or len(earlier.steps) == 1)

    def soup(self, dirpath: Path, runs: object) -> Result:
        """Put a soup of the `runs`, by default those in `dirpath`, into the model."""
        if self.host.swap is not None or (self.recording is not None and self.recording.open):
            raise RuntimeError(
                "This run is still training, and a soup would lose its weights. Call finish() first."
            )
        with own_defaults(), self.host.validating():
            finished = make_soup(self.host, self.settings, dirpath, runs)
        return self._announce(finished, log=True)

    def end(self) -> Result:
        """Finish as training ends. A failure is only reported: the user's script must go on to use its weights."""
        assert self.recording is not None
        try:
            if self.settings.holdout is None:
                self.host.data(load=True)
            if self.data_use.provenance.holdout is None:
                self.data_use.note_holdout()
            return self.finish()
        except Exception as error:
            self.recording.close(self.host.stops_short(self.steps_taken))
            finished = finishing.failed(self._stored(), self.steps_taken, error)
        with self.host.validating():
            finished = finishing.publish(self._stored(), finished)
        return self._announce(finished, log=True)

    def _announce(self, finished: Finished, log: bool) -> Result:
        result = finished.result
        self.run_dir, self.host.holds_result = result.run_dir, True
        if self.host.state.device.type != "cpu":
            gc.collect()  # cycles left by finishing would hold the model's tensors after it leaves the device
        self._say(f"\n{result}")
        if log and self.host.ranks.leads:
            try:
                step = (
                    self.steps_taken if "soup" in result.details else max(self.steps_taken, result.steps[-1])
                )
                log_result(self.host.loggers, result, step, finished.by_own_metric)
            except Exception as error:
                warn(f"The result could not be logged ({describe(error)}). It is in {result.run_dir}.")
        return result

    @contextmanager
    def guarding_result(self, warning: str) -> Iterator[None]:
        """Give the warning if what runs inside replaces the model's weights."""

        def look() -> dict[str, tuple[object, ...]]:
            with suppress(Exception):  # a check must not cost the user their script's ending
                return fingerprints_of(self.host.state)
            return {}

        before = look()
        yield
        after = look()
        if any(after.get(name, marks) != marks for name, marks in before.items()):
            warn(warning)

    def load(self, which: str, run_dir: str | PathLike[str] | None = None) -> None:
        stored = self._stored(run_dir)
        if self.recording is not None and self.recording.open and self._is_own(stored.run_dir):
            raise RuntimeError(
                "This run is still training, and load() would lose its weights. Call finish()."
            )
        with own_defaults():
            stored.load(which)
