"""Finish a run: as training ends, from its folder, or for a look at what it would give so far.

With several ranks every function is a collective.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TypeVar

from torch import Tensor
from xxhash import xxh3_64_hexdigest

from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.soundness import UnsoundResultError
from awa_torch._messages import describe, warn
from awa_torch._model.checksums import check_replicas, fingerprints_of
from awa_torch._model.kinds import protected
from awa_torch._model.sandbox import isolated, sandbox
from awa_torch._model.sandbox.defaults import own_defaults
from awa_torch._model.sandbox.swap import Swap
from awa_torch._report.assembly import unchanged_result
from awa_torch._report.result import Result
from awa_torch._storage import (
    Recording,
    Timeline,
    address,
    count_batches,
    delete_snapshots,
    deliver,
    folder_size,
    is_staged,
)
from awa_torch._training.contest import Contest, Finished, snapshots_of
from awa_torch._training.host import Data, runner_of
from awa_torch._training.rival_states import Tensors
from awa_torch._training.rivals import running_weights
from awa_torch._training.stored import StoredRun

T = TypeVar("T")

_PAUSED = "The run is paused short of its plan, so it keeps its snapshots. Resuming it replaces this result."
_CHANGED = 'The weights were changed after the last step, and "final" is the model as it was then left.'


def finish(run: StoredRun, recording: Recording | None, given: Mapping[str, Tensors]) -> Finished:
    """Leave the result in the model. If this raises, it keeps what it held. `recording` is the run's, if open."""
    host, settings = run.host, run.settings
    timeline = run.open(recording)
    with run.swap(timeline, recording).opened(settle=False) as swap:
        best = host.ranks.gather(host.best_checkpoint())[0]
        try:
            with isolated(host, settings.seed), ExitStack() as cleanup:
                contest = Contest(settings, host, host.data(), timeline, cleanup)
                rivals = contest.read_rivals(given, best)
                keep_final_because = contest.pick_evaluators(run.run_dir)
                chosen = contest.choose(rivals, keep_final_because, host.plan.shows_progress)
                table = contest.measure(chosen)
                values = contest.store(chosen)
                finished = contest.report(chosen, table, values, run.run_dir)
        except UnsoundResultError as error:
            finished = _back_to_trained_weights(run, timeline, swap, error)
        swap.keep()
        return publish(run, _with_remarks_on_the_end(run, timeline, recording, finished))


def _back_to_trained_weights(run: StoredRun, timeline: Timeline, swap: Swap, error: Exception) -> Finished:
    assert timeline.last is not None
    run.host.state.load(timeline.whole(timeline.last), run.host.ranks)
    if (best := run.host.best_checkpoint()) and best.in_model:
        swap.load_raw()
    message = (
        f"{error} The model keeps its trained weights. If it has state that must not be averaged, "
        'name it in state_rules; or finish again with combine="select".'
    )
    return _unchanged(run, timeline.last.last, message)


def _with_remarks_on_the_end(
    run: StoredRun, timeline: Timeline, recording: Recording | None, finished: Finished
) -> Finished:
    notes, details, warnings = finished.result.notes, finished.result.details, finished.warnings
    # A store has no lock, so a run there that has not stored its end may be alive after its last step too.
    ledger = timeline.manifest.ledger
    if ledger.stage != "finished" or (is_staged(run.run_dir) and ledger.final is None):
        notes, details = [*notes, _PAUSED], details | {"paused": True}
    if recording is not None and any(run.host.ranks.gather(recording.changed_since_last_step)):
        notes = [*notes, _CHANGED]
        warnings = warnings if run.host.plan.has_closing_hooks else [*warnings, _CHANGED]
    return replace(finished, result=replace(finished.result, notes=notes, details=details), warnings=warnings)


def _unchanged(run: StoredRun, step: int, warning: str) -> Finished:
    return Finished(unchanged_result(run.settings.main, step, warning, run.run_dir), [warning])


def failed(run: StoredRun, step: int, error: Exception) -> Finished:
    """A failure to finish as a result with its warning, for callers that must not raise."""
    cause = str(error) if isinstance(error, UnmeasurableError) else describe(error)
    message = (
        f"Averaging failed, so the model keeps its trained weights. {cause.rstrip('.')}. "
        f"Once that is mended, finish() tries again from the snapshots in {address(run.run_dir)}."
    )
    return _unchanged(run, step, message)


def _checkpoint_name(run: StoredRun, result: Result) -> tuple[str, dict[str, str]]:
    """One that no other model of this run has. Also the fingerprint of the model under each name so far."""
    ranks = run.host.ranks
    marks = ranks.gather(ranks.together(lambda: str(fingerprints_of(run.host.state))))
    mark = xxh3_64_hexdigest("".join(marks if ranks.sharded else marks[:1]).encode())
    label = "".join(c if c.isalnum() else "_" for c in result.method)
    stem = f"result-{label}{'' if result.selected_step is None else '-select'}"

    def choose() -> tuple[str, dict[str, str]]:
        written: dict[str, str] = {}
        if earlier := Result._earlier(run.run_dir):
            unknown = [*run.run_dir.glob("result-*"), *filter(None, [earlier.checkpoint_path])]
            written = dict.fromkeys((path.stem for path in unknown), "") | earlier.details.get(
                "checkpoints_written", {}
            )
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(name for name in names if written.get(name, mark) == mark)
        return name, written | {name: mark}

    return ranks.from_leader(choose)


def publish(run: StoredRun, finished: Finished) -> Finished:
    """Write the result and pass it on. The model already holds it, so a step that fails is only a warning."""
    host, result, problems = run.host, finished.result, list[str]()

    def attempt(what: str, work: Callable[[], T]) -> T | None:
        try:
            return work()
        except Exception as error:
            problems.append(f"Could not {what} ({describe(error)}).")
            return None

    def write_report(snapshots: bool) -> Result:
        size = host.ranks.from_leader(partial(folder_size, run.run_dir))
        batches = host.ranks.from_leader(partial(count_batches, run.run_dir))
        details = result.details | {
            "disk": {"bytes": size, "snapshots": snapshots, "training_batches": batches}
        }
        report = replace(result, notes=[*result.notes, *problems], details=details)
        attempt(f"write the report to {run.run_dir}", partial(host.ranks.from_leader, report._save))
        sending = (
            f"upload the run, which stays in {run.run_dir} until finish() is called again on this machine"
        )
        place = attempt(sending, partial(deliver, run.run_dir, host.ranks))
        if place is not None and place != run.run_dir:
            problems.append(
                f"Another job has resumed the run in {address(run.run_dir)}, so this result is only in {place}."
            )
            checkpoint = report.checkpoint_path and place / report.checkpoint_path.name
            report = replace(report, run_dir=place, checkpoint_path=checkpoint)
        return replace(report, notes=[*result.notes, *problems])

    path = None
    if naming := attempt("name the result's checkpoint", partial(_checkpoint_name, run, result)):
        name, written = naming
        path = attempt(
            f"write the result's checkpoint to {run.run_dir}", partial(host.save, run.run_dir / name)
        )
        result = replace(result, details=result.details | {"checkpoints_written": written})
    result = replace(result, checkpoint_path=path)
    if finished.hand_over is not None and not result.unchanged:
        handover = finished.hand_over(result)
        notes = attempt("pass the result on to the Trainer", partial(host.hand_over, handover))
        details = result.details | {"files": {"result": handover.result_files, "raw": handover.raw_files}}
        result = replace(result, notes=[*result.notes, *(notes or ())], details=details)
    report = write_report(snapshots="soup" not in result.details)
    needs_another_try = bool(problems) or result.unchanged or "incomplete" in result.details
    keeps = run.settings.keep_snapshots or "paused" in result.details
    if not keeps and not any(host.ranks.gather(needs_another_try)):
        attempt(
            "delete the snapshots",
            partial(host.ranks.from_leader, partial(delete_snapshots, run.run_dir)),
        )
        report = write_report(snapshots=bool(problems))
    for message in [*finished.warnings, *problems] if host.ranks.leads else ():
        warn(message)
    return replace(finished, result=report)


@contextmanager
def _as_if_stopped(run: StoredRun, recording: Recording) -> Iterator[Timeline]:
    """The run so far. The model is put back bit for bit."""
    host, state = run.host, run.host.state
    with own_defaults(), protected(state.model):
        check_replicas(state, host.ranks)
        with state.as_in_training():
            recording.save_ending()
        raw = state.copy()
        swap = Swap(host, lambda: raw, frozen=state.unstored)
        with sandbox(host, run.settings.seed, data=[run.settings.holdout]), swap.opened():
            yield run.timeline()


def preview(run: StoredRun, recording: Recording, data: Data) -> Finished:
    """The result if training stopped now. Nothing is stored, and the host learns nothing."""
    with _as_if_stopped(run, recording) as timeline, ExitStack() as cleanup:
        contest = Contest(run.settings, run.host, data, timeline, cleanup)
        chosen = contest.choose(contest.read_rivals({}, None), contest.pick_evaluators(run.run_dir))
        return contest.report(chosen, contest.measure(chosen), {}, run.run_dir)


def average_so_far(run: StoredRun, recording: Recording, data: Data) -> dict[str, Tensor]:
    """The entries of the mixture of snapshots that is nearest to the running average."""
    host, settings = run.host, run.settings
    with _as_if_stopped(run, recording) as timeline, ExitStack() as cleanup:
        snapshots = snapshots_of(timeline, host, runner_of(host, settings.loss_fn), data, settings, cleanup)
        snapshots.mix(running_weights(timeline, timeline.segments[-1].last)).load()
        for warning in snapshots.treatment.warnings() if host.ranks.leads else ():
            warn(warning)
        return host.state.copy()
