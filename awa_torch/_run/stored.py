"""Finish a run from its folder, and load its models back, without ever putting the weights at risk."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from awa_torch._checks import check_option
from awa_torch._choosing.interfaces import UnmeasurableError
from awa_torch._kinds import protected
from awa_torch._messages import describe, warn
from awa_torch._model.checksums import check_replicas
from awa_torch._results.assembly import unchanged_result
from awa_torch._results.result import ROWS, Result
from awa_torch._run.finishing import Finished, Finishing, snapshots_of
from awa_torch._run.host import Data, Host, runner_of
from awa_torch._run.options import Settings
from awa_torch._run.rival_states import Tensors
from awa_torch._run.rivals import running_weights
from awa_torch._run.swap import saving_within, settle_optimizers
from awa_torch._sandbox import isolated, sandbox
from awa_torch._sandbox.saved_state import SavedState
from awa_torch._scoring.snapshots import with_companions
from awa_torch._scoring.soundness import UnsoundResultError
from awa_torch._store import (
    READ_ERRORS,
    Recording,
    TensorFile,
    Timeline,
    address,
    count_batches,
    delete_snapshots,
    deliver,
    fetch_to_read,
    folder_size,
    shard_dir,
    store_if_unsaved,
    write_tensors,
)

T = TypeVar("T")

# Holds the reason, in the folder of a run whose ranks ended with different weights.
_NOT_REPLICAS = "ranks-differ.txt"
_PAUSED = "The run is paused short of its plan, so it keeps its snapshots. Resuming it replaces this result."
_CHANGED = 'The weights were changed after the last step, and "final" is the model as it was then left.'


class StoredRun:
    """With several ranks every method is a collective."""

    def __init__(self, run_dir: Path, host: Host, settings: Settings, batches: dict[str, Any]) -> None:
        self.run_dir, self._host, self._settings, self._unsaved_batches = run_dir, host, settings, batches
        self._state, self._ranks = host.state, host.ranks

    def _timeline(self, final_only: bool = False) -> Timeline:
        fetch_to_read(self.run_dir, self._ranks, final_only)
        # This also waits until the writers are done.
        if self._ranks.size > 1 and any(self._ranks.gather((self.run_dir / _NOT_REPLICAS).exists())):
            raise ValueError(
                f"The ranks of this run held different weights, and {self.run_dir} has only rank 0's."
            )
        folder = shard_dir(self.run_dir, self._ranks)
        self._ranks.together(partial(store_if_unsaved, folder, self._state))
        timeline = Timeline(folder, self._ranks, self._state.variables(), final_only=final_only)
        timeline.unsaved_batches = self._unsaved_batches
        if timeline.last is not None:
            self._ranks.together(partial(self._check_fits, timeline, timeline.last))
        return timeline

    def _check_fits(self, timeline: Timeline, file: TensorFile) -> None:
        self._state.check_fits(timeline.shapes(file), self.run_dir, timeline.fingerprints)

    def load(self, which: str) -> None:
        check_option(which, "which", ROWS)
        timeline = self._timeline(final_only=True)
        self._state.load(self._ranks.together(partial(self._entries_of, which, timeline)), self._ranks)
        self._state.adopt()

    def _entries_of(self, which: str, timeline: Timeline) -> dict[str, Tensor]:
        file = timeline.last
        if which != "final" and len(Result.read(self.run_dir).steps) > 1:
            path = timeline.folder / f"{which}.safetensors"
            try:
                file = TensorFile.open(path).checked()
            except READ_ERRORS as error:
                raise OSError(f"Cannot read {path} ({describe(error)}). finish() writes it again.") from error
        elif timeline.final is None and timeline.manifest.ledger.final is not None:
            file = None
        elif timeline.final is None and file is not None and self._ranks.leads:
            warn(
                f"{self.run_dir} holds no final iterate, so its newest snapshot, up to step {file.last:,}, stands in."
            )
        if file is None:
            raise OSError(" ".join([f"{self.run_dir} holds no readable final iterate.", *timeline.warnings]))
        entries = timeline.whole(file)
        if timeline.last is None:
            self._check_fits(timeline, file)
        return entries

    def _backup(self) -> Callable[[], None]:
        entries = self._state.copy()
        return lambda: self._state.load(entries)

    @contextmanager
    def _holding(self, load: Callable[[], None]) -> Iterator[None]:
        with SavedState(self._state.model):
            restore = self._backup()
            try:
                load()
                yield
            finally:
                restore()

    def _choose(
        self,
        data: Data,
        timeline: Timeline,
        restore: Callable[[], None],
        rivals: Mapping[str, Tensors],
        final: bool,
    ) -> Finished:
        """Leave the result in the model. Only a `final` one is stored."""

        def keep(name: str, written: Collection[str]) -> None:
            if self._ranks.writes and timeline.last is not None:
                shapes = timeline.shapes(timeline.last)
                changed = with_companions({*timeline.varying, *written}, shapes, self._state)
                entries = self._state.copy({key: shapes[key] for key in changed})
                write_tensors(timeline.folder / f"{name}.safetensors", entries)

        host = self._host
        with isolated(host, self._settings.seed), ExitStack() as cleanup:
            cleanup.enter_context(saving_within(host, partial(self._holding, restore)))
            finishing = Finishing(self._settings, host, data, timeline, cleanup)
            return finishing.run(self.run_dir, keep if final else None, rivals, restore)

    @contextmanager
    def _as_if_stopped(self, recording: Recording) -> Iterator[tuple[Timeline, Callable[[], None]]]:
        """The run so far, and the call that restores the weights. The model is put back bit for bit."""
        check_replicas(self._state, self._ranks)
        with protected(self._state.model):
            with self._state.as_in_training():
                recording.save_ending()
            restore = self._backup()
            try:
                with sandbox(self._host, self._settings.seed, data=[self._settings.holdout]):
                    settle_optimizers(self._host)
                    yield self._timeline(), restore
            finally:
                restore()

    def preview(self, data: Data, recording: Recording) -> Finished:
        """The result if training stopped now."""
        with self._as_if_stopped(recording) as (timeline, restore):
            return self._choose(data, timeline, restore, {}, final=False)

    def average_so_far(self, data: Data, recording: Recording) -> dict[str, Tensor]:
        """The entries of the mixture of snapshots that is nearest to the running average."""
        host, settings = self._host, self._settings
        runner = runner_of(host, settings.loss_fn)
        with (
            self._as_if_stopped(recording) as (timeline, restore),
            saving_within(host, partial(self._holding, restore)),
            ExitStack() as cleanup,
        ):
            snapshots = snapshots_of(timeline, host, runner, data, settings, cleanup)
            snapshots.mix(running_weights(timeline, timeline.segments[-1].last)).load()
            for warning in snapshots.treatment.warnings():
                if self._ranks.leads:
                    warn(warning)
            return self._state.copy()

    def finish(self, recording: Recording | None, rivals: Mapping[str, Tensors]) -> Finished:
        """Leave the result in the model. If that fails, it keeps what it held."""
        settle_optimizers(self._host)
        if recording is not None:
            with self._state.as_in_training():
                recording.close()
            self._check_replicas()
        timeline = self._timeline()
        if timeline.manifest.emptied:
            raise ValueError(f"The snapshots in {self.run_dir} were deleted, so it cannot be finished again.")
        restore = self._backup() if recording is None else self._from_disk(recording, timeline)
        try:
            finished = self._choose(self._host.data(), timeline, restore, rivals, final=True)
        except UnsoundResultError as error:
            assert timeline.last is not None
            self._state.load(timeline.whole(timeline.last), self._ranks)
            if (best := self._host.best_checkpoint()) and best.in_model:
                restore()
            message = (
                f"{error} The model keeps its trained weights. If it has state that must not be averaged, "
                'name it in state_rules; or finish again with combine="select".'
            )
            finished = self._unchanged(timeline.last.last, message)
        except BaseException:
            restore()
            raise
        self._state.adopt()
        if timeline.manifest.ledger.paused:
            finished.result.details["paused"] = True
            finished.result.notes.append(_PAUSED)
        if recording is not None and any(self._ranks.gather(recording.changed_since_last_step)):
            finished.result.notes.append(_CHANGED)
            if not self._host.plan.has_closing_hooks:
                finished.warnings.append(_CHANGED)
        return finished

    def _unchanged(self, step: int, warning: str) -> Finished:
        return Finished(unchanged_result(self._settings.main, step, warning, self.run_dir), [warning])

    def _check_replicas(self) -> None:
        """Later, differing weights could as well be those of fresh models, so the finding is stored."""
        try:
            check_replicas(self._state, self._ranks)
        except ValueError as error:
            self._ranks.from_leader(partial((self.run_dir / _NOT_REPLICAS).write_text, str(error)))
            raise

    def _from_disk(self, recording: Recording, timeline: Timeline) -> Callable[[], None]:
        """Straight after training, the weights are replaced only once they are safe on disk."""
        final = timeline.final
        if final is None or final.last != recording.ledger.step:
            causes = [*filter(None, self._ranks.gather(recording.last_failure)), *timeline.warnings]
            raise OSError(f"The final iterate could not be stored in {self.run_dir}: {' '.join(causes[:1])}")
        return lambda: self._state.load(timeline.whole(final))

    def failed(self, step: int, error: Exception) -> Finished:
        """A failure to finish as a result with its warning, for callers that must not raise."""
        cause = str(error) if isinstance(error, UnmeasurableError) else describe(error)
        message = (
            f"Averaging failed, so the model keeps its trained weights. {cause.rstrip('.')}. "
            f"Once that is mended, finish() tries again from the snapshots in {address(self.run_dir)}."
        )
        return self._unchanged(step, message)

    def publish(self, finished: Finished) -> Result:
        """Write the result and pass it on. The model already holds it, so a step that fails is only a warning."""
        host, result, problems = self._host, finished.result, list[str]()

        def attempt(what: str, work: Callable[[], T]) -> T | None:
            try:
                return work()
            except Exception as error:
                problems.append(f"Could not {what} ({describe(error)}).")
                return None

        def write_report(snapshots: bool) -> Result:
            size = self._ranks.from_leader(partial(folder_size, self.run_dir))
            batches = self._ranks.from_leader(partial(count_batches, self.run_dir))
            details = result.details | {
                "disk": {"bytes": size, "snapshots": snapshots, "training_batches": batches}
            }
            report = replace(result, notes=[*result.notes, *problems], details=details)
            attempt(f"write the report to {self.run_dir}", partial(self._ranks.from_leader, report._save))
            sending = f"upload the run, which stays in {self.run_dir} until finish() is called again on this machine"
            attempt(sending, partial(deliver, self.run_dir, self._ranks))
            return replace(report, notes=[*result.notes, *problems])

        label = "".join(c if c.isalnum() else "_" for c in result.method)
        stem = self.run_dir / f"result-{label}{'' if result.selected_step is None else '-select'}"
        path = attempt(f"write the result's checkpoint to {self.run_dir}", partial(host.save, stem))
        result = replace(result, checkpoint_path=path)
        if finished.hand_over is not None and not result.unchanged:
            handover = finished.hand_over(result)
            notes = attempt("pass the result on to the Trainer", partial(host.hand_over, handover))
            details = result.details | {"files": {"result": handover.result_files, "raw": handover.raw_files}}
            result = replace(result, notes=[*result.notes, *(notes or ())], details=details)
        report = write_report(snapshots=True)
        failed = bool(problems) or result.unchanged or finished.incomplete
        keeps = self._settings.keep_snapshots or "paused" in result.details
        if not keeps and not any(self._ranks.gather(failed)):
            attempt(
                "delete the snapshots",
                partial(self._ranks.from_leader, partial(delete_snapshots, self.run_dir)),
            )
            report = write_report(snapshots=bool(problems))
        for message in [*finished.warnings, *problems] if self._ranks.leads else ():
            warn(message)
        return report
