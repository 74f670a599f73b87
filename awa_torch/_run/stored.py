"""Finish a run from its folder, and load its models back, without ever putting the weights at risk."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from tqdm.auto import tqdm

from awa_torch._checks import check_option
from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState, staged
from awa_torch._run.evidence import Sources
from awa_torch._run.finishing import Finishing, unchanged_result
from awa_torch._run.options import ROWS, Settings
from awa_torch._run.result import Result
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.isolation import buffers_preserved, own_randomness
from awa_torch._store.folder import shard_dir
from awa_torch._store.recording import Recording
from awa_torch._store.tensor_files import READ_ERRORS, TensorFile, write_tensors
from awa_torch._store.timeline import Timeline


@dataclass(frozen=True)
class Job:
    """How to finish. `save_checkpoint` takes a path without a suffix and returns what it wrote."""

    settings: Settings
    sources: Sources
    evaluator: Evaluator
    save_checkpoint: Callable[[Path], Path | None]
    progress: bool = False
    keep_final_because: str | None = None


class StoredRun:
    """With several ranks every method is a collective."""

    def __init__(self, run_dir: Path, state: ModelState, ranks: Ranks) -> None:
        self._run_dir, self._state, self._ranks = run_dir, state, ranks

    def _timeline(self) -> Timeline:
        self._ranks.gather(None)  # the writers are done
        timeline = Timeline(shard_dir(self._run_dir, self._ranks), self._ranks, self._state.variables())
        if (last := timeline.last) is not None:
            self._ranks.together(lambda: self._state.check_fits(timeline.shapes(last), self._run_dir))
        return timeline

    def load(self, which: str) -> None:
        check_option(which, "which", ROWS)
        timeline = self._timeline()
        file = timeline.last
        if which != "final" and len(Result.read(self._run_dir).steps) > 1:
            path = timeline.folder / f"{which}.safetensors"
            try:
                file = TensorFile.open(path)
            except READ_ERRORS as error:
                raise OSError(f"Cannot read {path} ({describe(error)}). finish() writes it again.") from error
        elif timeline.final is None and timeline.manifest.ledger.final is not None:
            file = None
        if file is None:
            raise OSError(" ".join([f"{self._run_dir} holds no readable final iterate.", *timeline.warnings]))
        self._state.load(timeline.whole(file), self._ranks)

    @contextmanager
    def _finishing(self, job: Job, timeline: Timeline) -> Iterator[Finishing]:
        with ExitStack() as cleanup:
            cleanup.enter_context(own_randomness(job.settings.seed, self._state.device))
            evaluator = job.evaluator
            if job.progress and self._ranks.leads:
                bar = cleanup.enter_context(tqdm(desc="awa: scoring", unit="example", leave=False))
                evaluator = replace(evaluator, bar=bar)
            yield Finishing(job.settings, job.sources, timeline, self._state, evaluator, cleanup)

    def _backup(self) -> Callable[[], None]:
        entries = {name: staged(entry) for name, entry in self._state.entries().items()}
        return lambda: self._state.load(entries)

    def preview(self, job: Job, recording: Recording) -> Result:
        """The result if training stopped now. The model is put back bit for bit."""
        recording.save_ending()
        restore = self._backup()
        try:
            with buffers_preserved(self._state.model), self._finishing(job, self._timeline()) as finishing:
                return finishing.run(self._run_dir, keep=lambda name: None)
        finally:
            restore()

    def finish(self, job: Job) -> Result:
        """Leave the result in the model. If that fails, the model keeps what it held."""
        return self._finish(job, self._timeline(), self._backup())

    def finish_recording(self, job: Job, recording: Recording) -> Result:
        """As `finish`, straight after training. The weights are replaced only once they are safe on disk."""
        recording.close()
        timeline = self._timeline()
        final = timeline.final
        if final is None or final.last != recording.ledger.step:
            causes = [
                cause for cause in self._ranks.gather(recording.last_failure) if cause
            ] or timeline.warnings
            raise OSError(f"The final iterate could not be stored in {self._run_dir}: {' '.join(causes[:1])}")
        return self._finish(job, timeline, lambda: self._state.load(timeline.whole(final)))

    def _finish(self, job: Job, timeline: Timeline, restore: Callable[[], None]) -> Result:
        if timeline.manifest.emptied:
            raise ValueError(
                f"The snapshots in {self._run_dir} were deleted, so it cannot be finished again."
            )

        def write(name: str) -> None:
            if self._ranks.writes:
                entries = self._state.entries()
                varying = {key: staged(entries[key]) for key in timeline.varying}
                write_tensors(timeline.folder / f"{name}.safetensors", varying)

        try:
            with self._finishing(job, timeline) as finishing:
                result = finishing.run(
                    self._run_dir,
                    lambda name: self._ranks.together(lambda: write(name)),
                    job.keep_final_because,
                )
        except BaseException:
            restore()
            raise
        return self._publish(job, result, finishing.warnings)

    def keep_trained_weights(self, job: Job, step: int, error: Exception) -> Result:
        """Report a failure to finish as a result, for callers that must not raise."""
        message = (
            f"Averaging failed, so the model keeps its trained weights. {describe(error).rstrip('.')}. "
            f"Once that is mended, finish() tries again from the snapshots in {self._run_dir}."
        )
        return self._publish(
            job, unchanged_result(job.settings.main, step, message, self._run_dir), [message]
        )

    def _publish(self, job: Job, result: Result, warnings: list[str]) -> Result:
        """The model already holds the result, so a write that fails here is only a warning."""
        label = "".join(c if c.isalnum() else "_" for c in result.method)
        stem = self._run_dir / f"result-{label}{'' if result.selected_step is None else '-select'}"
        try:
            result = replace(result, checkpoint_path=job.save_checkpoint(stem))
        except Exception as error:
            message = f"Could not write the result's checkpoint to {self._run_dir} ({describe(error)})."
            warnings, result = [*warnings, message], replace(result, notes=[*result.notes, message])
        try:
            self._ranks.from_leader(result._save)
        except Exception as error:
            warnings = [*warnings, f"Could not write the report to {self._run_dir} ({describe(error)})."]
        for message in warnings if self._ranks.leads else ():
            warn(message)
        return result
