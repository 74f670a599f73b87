"""The one object that starts, steps, resumes, finishes and loads a run, for any host."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from awa_torch._messages import describe, warn
from awa_torch._model.batches import cloned
from awa_torch._model.checksums import check_replicas
from awa_torch._model.rules import check_rules_apply
from awa_torch._run.host import Host, Plan
from awa_torch._run.logs import log_curves, log_result
from awa_torch._run.measure_choice import goes_by_validation, try_loss
from awa_torch._run.options import Settings
from awa_torch._run.result import Result
from awa_torch._run.stored import StoredRun
from awa_torch._scoring.by_validation import Heard
from awa_torch._scoring.classifier import has_labels
from awa_torch._scoring.evaluator import LossFailedError
from awa_torch._scoring.examples import Sample, first_batch, identity, sample_of
from awa_torch._scoring.loaders import can_peek, is_indexed
from awa_torch._scoring.measure import UnmeasurableError
from awa_torch._scoring.overlap import share_examples
from awa_torch._scoring.provenance import Lapse, Provenance
from awa_torch._store import Ledger, Recording, check_disk, find_run_dir

_REPEATS_WARNING = (
    f"There is no held-out data and training can repeat examples, so no guarantee holds: {Lapse.REPEATS.value}. "
    "Either add a validation loader (or pass holdout=), or load the data with awa_lightning.withhold_second_half."
)


class Run:
    """With several ranks, every rank makes the same calls. Given `run_dir`, it takes up a stopped run."""

    def __init__(self, settings: Settings, host: Host, plan: Plan, run_dir: Path | None = None) -> None:
        self.settings, self.host, self._plan, self.run_dir = settings, host, plan, run_dir
        self.recording: Recording | None = None
        self.unsaved_batches: dict[str, Any] = {}
        self.provenance = Provenance()
        self._batch: Any = None
        self._validation_batch: Any = None
        self._holds_result = self._loss_checked = self._held_out_tried = self._seen_a_batch = False
        self.listens = False  # to the host's own validation, for the figure that will score the models

    def check(self, holdout_may_come_later: bool = False, validation_batch: Any = None) -> None:
        """Settle where the scores will come from, and refuse now what would fail at the end.

        `validation_batch` is one that has already reached the model, and stands in for a stream.
        """
        plan, settings, data = self._plan, self.settings, self.host.data()
        check_rules_apply(settings.state_rules, self.host.state)
        check_replicas(self.host.state, self.host.ranks, frozen_too=True)
        source: Literal["split", "stream"] | None = None
        if settings.can_score_on_training and not (
            plan.validates and goes_by_validation(settings, self.host)
        ):
            if data.second_half is not None:
                source = "split"
            elif plan.streams and (plan.one_pass or not plan.validates):
                source = "stream"
        self.provenance = Provenance(source, steered_by=data.steering, batch_hooks=data.batch_hooks or None)
        if settings.holdout is None and not plan.validates and not holdout_may_come_later:
            settings.require_holdout(bool(source))
        has_data = source or settings.holdout is not None or plan.validates
        by_validation = settings.loss_fn is None and self.host.validates_itself
        self._loss_checked = by_validation or not (has_data and settings.scores_anything)
        self.listens = by_validation and settings.scores_anything
        self._validation_batch = validation_batch
        self._check_loss(None)
        if self.streams and plan.one_pass is False:
            self._repeats()
        if self.provenance.source and plan.stops_early:
            self._note(self.provenance.lapsed(Lapse.STOPS_EARLY))

    def _held_out_sample(self) -> Callable[[], Sample] | None:
        """Only from a loader that can be read now without changing what it gives later."""
        holdout, data = self.settings.holdout, self.host.data()
        if holdout is not None:
            return (lambda: first_batch(holdout)[0]) if can_peek(holdout) else None
        loader = (
            data.training if data.second_half is not None and not self._plan.validates else data.validation
        )
        if is_indexed(loader):
            return lambda: first_batch(loader)[0]
        return (
            None
            if self._validation_batch is None
            else lambda: sample_of(self._validation_batch, prepared=True)
        )

    def _check_loss(self, training_batch: Any) -> None:
        """Lazy layers must be left for training to initialise, so this may have to wait for a batch."""
        if self._loss_checked or self.host.state.uninitialised:
            return
        held_out = None if self._held_out_tried else self._held_out_sample()
        if held_out is not None:
            try_loss(self.settings, self.host, held_out)
            self._held_out_tried, self._validation_batch = True, None
            self._loss_checked = not self.streams
        if self._loss_checked or training_batch is None:
            return
        self._loss_checked = True
        try:
            try_loss(self.settings, self.host, lambda: sample_of(training_batch, prepared=True))
        except LossFailedError as error:
            if self.streams:
                raise
            # The held-out batches may have another form, so this proves nothing.
            warn(f"The held-out data cannot be tried before training, so a training batch stood in. {error}")

    def hear(self, heard: Heard, of_what: str) -> None:
        """Warn now if the host's own validation lacks the figure that will be needed."""
        may_classify = has_labels(heard.first_batch) and not goes_by_validation(self.settings, self.host)
        if may_classify or not self.listens:
            return
        try:
            self.host.figure_to_go_by(heard, self.settings)
        except UnmeasurableError as error:
            self.listens = False
            if self.host.ranks.leads:
                warn(
                    f"Going by {of_what}, the model will keep its trained weights. {error} Training need not be "
                    "repeated: set the callback's attributes afterwards, and call its finish()."
                )

    def _note_holdout(self) -> None:
        """A later finish may be given this data without the loaders that show what is wrong with it."""
        data = self.host.data()
        holdout = data.validation if self.settings.holdout is None else self.settings.holdout
        provenance = replace(self.provenance, steered_by=self.provenance.steered_by or data.steering)
        if holdout is not None and (provenance.steered_by or share_examples(holdout, data.training)):
            known_as = None
            with suppress(Exception):  # only the loader's own loop may know how to read it
                known_as = self.host.ranks.from_leader(lambda: identity(holdout))
            self._note(provenance.given(holdout, known_as, data.training, data.validation))

    def start(self, dirpath: Path, saved: Mapping[str, Any] | None = None, step: int = 0) -> None:
        """Begin to record in a new folder under `dirpath`, or resume from a `saved` state at `step`."""
        settings, host, plan = self.settings, self.host, self._plan
        every, limit = int(settings.every_n_steps or 1), int(settings.max_snapshots)
        step = step if isinstance(step, int) and step > 0 else 0  # it may come from a damaged state
        ledger = Ledger(settings.main.snapshots, every, limit, origin=step, step=step)
        ledger.plan(plan.last_step, plan.stops_early)
        announcement = "awa: resumed."
        if saved is None:
            announcement = check_disk(dirpath, host.state, ledger, plan.last_step, host.ranks)
        self.recording = Recording(
            host.state,
            host.ranks,
            dirpath,
            ledger,
            settings.sum_device,
            saved,
            plan.checkpoint,
            plan.last_step,
            plan.stops_early,
        )
        self.run_dir = self.recording.run_dir
        try:
            known = Provenance.from_record(self.recording.ledger.facts)
        except (TypeError, ValueError):
            known = Provenance(lapse=Lapse.RELOADED)
        self._note(known.continued_as(self.provenance) if self.recording.resumed else self.provenance)
        self._note_holdout()
        self._say(f"{announcement} Folder: {self.run_dir}")

    def _say(self, message: str) -> None:
        if self.settings.verbose and self.host.ranks.leads:
            print(message)

    def _note(self, provenance: Provenance) -> None:
        self.provenance = provenance
        if self.recording is not None:
            self.recording.ledger.facts = provenance.to_record()

    def _repeats(self) -> None:
        self._note(self.provenance.lapsed(Lapse.REPEATS))
        if self.host.ranks.leads:
            warn(_REPEATS_WARNING)

    @property
    def streams(self) -> bool:
        return self.provenance.source == "stream"

    @property
    def steps_taken(self) -> int:
        return self.recording.ledger.step if self.recording else self._plan.step

    def see_batch(self, batch: Any, epoch: int = 0, withheld: bool = True) -> None:
        """Note a training batch, and whether a split's second half is still withheld from it."""
        self._check_loss(batch)
        if self.host.validates_itself and epoch != self.provenance.epoch:
            self._note(replace(self.provenance, epoch=epoch))
        if self.streams and self._plan.validates:
            needless = not self._seen_a_batch and self.settings.loss_fn is None and not has_labels(batch)
            if needless or epoch > 0:  # the validation data will serve
                self._note(replace(self.provenance, source=None))
        self._seen_a_batch = True
        if self.provenance.source == "split" and self.provenance.unseen_until is None and not withheld:
            self._note(replace(self.provenance, unseen_until=self.steps_taken))
        if self.streams and not self.provenance.lapse:
            if epoch > 0:
                self._repeats()
            elif self._plan.step > 0:
                self._note(self.provenance.lapsed(Lapse.RESUMED_MIDWAY))
        if self.streams and self.host.ranks.leads:
            self._batch = cloned(batch)

    def step(self, step: int) -> None:
        """Note the iterate just after optimizer step number `step`."""
        assert self.recording is not None
        previous, every = self.steps_taken, self.settings.curves_every_n_steps
        if previous == self._plan.step < step:  # parameters that nothing synchronises have now parted
            check_replicas(self.host.state, self.host.ranks)
        self.recording.step(step, self._batch)
        if every and step // every > previous // every:
            self._log_curves(self.recording)

    def _log_curves(self, recording: Recording) -> None:
        data = self.host.data()
        if self.settings.holdout is None and data.validation is None and self._plan.validates:
            return  # the host has not loaded its validation data yet
        # Starting a training stream again could reset the one that is being trained on.
        data = replace(data, training=data.training if is_indexed(data.training) else None)
        try:
            with self.host.validating():
                result = self._stored().preview(data, recording)
            if self.host.ranks.leads:
                log_curves(self.host.loggers, result, self.steps_taken)
        except Exception as error:
            warn(f"The curves could not be measured ({describe(error)}). Training goes on.")

    def state_dict(self) -> dict[str, Any]:
        # A checkpoint often follows validation.
        with nullcontext() if self.host.state.model.training else self.host.state.as_in_training():
            return self.recording.state_dict(self._holds_result) if self.recording else {}

    def interrupt(self, step: int) -> None:
        """Store the present weights as the final iterate. It is local, and so safe in a crash."""
        assert self.recording is not None
        with self.host.state.as_in_training():
            if self.recording.open:
                self.recording.step(step, self._batch)
            self.recording.close()

    def _stored(self, run_dir: str | PathLike[str] | None = None, **changes: Any) -> StoredRun:
        found = self.run_dir if run_dir is None else find_run_dir(run_dir)
        if found is None:
            raise RuntimeError(
                "Nothing has been recorded. Call step() after each optimizer step, or pass run_dir."
            )
        batches = self.recording.unsaved_batches if self.recording else self.unsaved_batches
        settings = Settings.of(self.settings, **changes)
        return StoredRun(found, self.host, settings, batches if found == self.run_dir else {})

    def finish(self, run_dir: str | PathLike[str] | None = None, **changes: Any) -> Result:
        """Put the result into the model, with any `changes` of option. If this raises, it keeps its weights."""
        stored = self._stored(run_dir, **changes)
        live = self.recording if run_dir is None and self.recording and self.recording.open else None
        logged = False
        with suppress(FileNotFoundError):
            logged = len(Result.read(stored.run_dir).steps) > 1
        with self.host.validating():
            outcome = stored.finish(live)
        return self._hand_back(stored, *outcome, log=not logged)

    def end(self) -> Result:
        """Finish as training ends. A failure is only reported: the user's script must go on to use its weights."""
        assert self.recording is not None
        try:
            if self.settings.holdout is None:
                self.host.load_validation_data()
            if self.provenance.holdout is None:
                self._note_holdout()
            return self.finish()
        except Exception as error:
            self.recording.close()
            outcome = self._stored().failed(self.steps_taken, error)
        return self._hand_back(self._stored(), *outcome, log=True)

    def _hand_back(self, stored: StoredRun, result: Result, warnings: list[str], log: bool) -> Result:
        self.run_dir, self._holds_result = result.run_dir, True
        with self.host.validating():
            result = stored.publish(result, warnings)
        if self.host.prints_result:
            self._say(f"\n{result}")
        if log and self.host.ranks.leads:
            try:
                log_result(self.host.loggers, result, max(self.steps_taken, result.steps[-1]))
            except Exception as error:
                warn(f"The result could not be logged ({describe(error)}). It is in callback.result.")
        return result

    def load(self, which: str, run_dir: str | PathLike[str] | None = None) -> None:
        self._stored(run_dir).load(which)
