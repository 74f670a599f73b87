"""An average of one of our own runs, whether it is training, paused or finished."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, NoReturn

from tenacity import RetryCallState, retry, retry_if_exception_type, stop_after_attempt
from torch import Tensor

from awa_torch._checkpoints.command import search
from awa_torch._checkpoints.command.candidates import CandidateFiles
from awa_torch._checkpoints.command.evaluation import FileEvaluation
from awa_torch._checkpoints.command.snapshots import FileSnapshots
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.exported import Like, StateDict
from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.finding.selection import Request
from awa_torch._messages import Caution
from awa_torch._report.assembly import models_to_compare, result_of
from awa_torch._report.result import Result, aligned
from awa_torch._report.table import Table
from awa_torch._storage import Ledger
from awa_torch._storage.reading.exports import WatchedRun
from awa_torch._storage.reading.onlooker import DroppedError
from awa_torch._storage.reading.segments import Segment
from awa_torch.methods import Method, Uniform
from awa_torch.methods._choose import choose

_ATTEMPTS = 20
_FAR = 0.25  # of the length that was asked for
_BATCHNORM = "BatchNorm statistics are averaged, for want of data to recompute them on."


def _give_up(state: RetryCallState) -> NoReturn:
    name = state.outcome and state.outcome.exception()
    raise ValueError(
        f"A file of the run is missing, or it drops its snapshots faster than they can be read ({name})."
    )


# Starts again whenever the run drops a snapshot before it has been read.
_patiently = retry(
    retry=retry_if_exception_type(DroppedError),
    stop=stop_after_attempt(_ATTEMPTS),
    retry_error_callback=_give_up,
)


def _asked(request: Request, segments: Sequence[Segment], where: str) -> tuple[int, int]:
    """The first and the last step."""
    start, end = segments[0].first, segments[-1].last
    first, last = request.steps or (None, None)
    first, last = max(start, first or 0), end if last is None else last
    if first > min(last, end):
        raise ValueError(f"--steps: {where} has only steps {start:,} to {end:,}.")
    if isinstance(request.last, float):
        last = min(last, end)
        first = last + 1 - max(round(request.last * (last + 1 - first)), 1)
    return first, last


def _nearest(segments: Sequence[Segment], first: int, last: int) -> range:
    stop = min(reversed(range(len(segments))), key=lambda place: abs(segments[place].last - last)) + 1
    return range(min(range(stop), key=lambda place: abs(segments[place].first - first)), stop)


def _limit(ledger: Ledger, end: int, last: int) -> str:
    if last > end:
        return f"The run's snapshots reach only step {end:,}."
    if ledger.planned:
        return (
            "A run of known length keeps 12 snapshots, which are closest together near its end. One that is recorded "
            "with max_snapshots above 32 keeps up to that many, evenly spread."
        )
    return f"The run's snapshots are {ledger.interval:,} steps apart. A larger max_snapshots records more."


class _Window(FileSnapshots):
    """The segments of a run that lie in a range. Loading a candidate gives its weights among all of them."""

    def __init__(self, run: WatchedRun, request: Request) -> None:
        timeline = run.timeline
        first, last = _asked(request, timeline.segments, run.address)
        places = _nearest(timeline.segments, first, last)
        if isinstance(request.last, int):
            if request.last > len(places):
                raise ValueError(
                    f"--last {request.last}: there are only {len(places)} snapshots. Write a share as in --last 10%."
                )
            places = places[-request.last :]
            first = timeline.segments[places[0]].first
        self._places, self._count = places, len(timeline)
        segments = timeline.segments[places.start : places.stop]
        self.first_steps, self.steps = [s.first for s in segments], [s.last for s in segments]
        self.sizes = [segment.size for segment in segments]
        self.ends_with_final = timeline.ends_with_final and places.stop == len(timeline)
        super().__init__()
        self.cautions = [Caution(warning) for warning in run.warnings]
        if abs(segments[0].first - first) + abs(segments[-1].last - last) > _FAR * (last + 1 - first):
            limit = _limit(timeline.manifest.ledger, timeline.segments[-1].last, last)
            self.cautions.append(
                Caution(
                    f"you asked for steps {first:,} to {last:,}, and the nearest on offer are "
                    f"{segments[0].first:,} to {segments[-1].last:,}. {limit}"
                )
            )

    def _mixture(self, weights: Tensor) -> Tensor:
        whole = weights.new_zeros(self._count)
        whole[self._places.start : self._places.stop] = weights
        return whole


class _Opened(NamedTuple):
    run: WatchedRun
    window: _Window
    form: StateDict | Like

    def opening(self) -> str:
        timeline = self.run.timeline
        stage = {"live": "It has not ended", "paused": "It is paused", "finished": "It has ended"}
        return (
            f"{self.run.address} has {len(timeline)} snapshots, of steps {timeline.segments[0].first:,} to "
            f"{timeline.segments[-1].last:,}. {stage[timeline.manifest.ledger.stage]}."
        )


class Export(NamedTuple):
    request: Request
    run_dir: Path

    def _open(self, output: Output | None) -> _Opened:
        run, request = WatchedRun(self.run_dir), self.request
        form = StateDict(run) if request.like is None else Like(run, Checkpoint(request.like, request.key))
        if output is not None:
            if output.path.resolve().is_relative_to(self.run_dir.resolve()):
                raise ValueError(f"{output.path}: lies in the run's own folder. Choose another --output.")
            form.check(output)
        return _Opened(run, _Window(run, request), form)

    @_patiently
    def preview(self, output: Path | None, method: Method | None) -> list[str]:
        """`method` is None without an evaluation."""
        opened = self._open(None)
        segments, window = opened.run.timeline.segments, opened.window
        start, end = segments[0].first, segments[-1].last
        rows = [
            [f"{s.first:,}", f"{s.last:,}", f"{(end + 1 - s.first) / (end + 1 - start):.1%}"]
            for s in segments
        ]
        table = aligned([["first step", "last step", "--last"], *rows], ["right"] * 3)
        whole = window.scorer.describe(window.scorer.mean_of(0, len(window.steps)))
        plan = (
            [f"The output would be the {whole.removeprefix('the ')}."]
            if method is None
            else search.first_candidates(window, method)
        )
        heading = "A window goes from any of these first steps to any last step:"
        return [opened.opening(), heading, *table, *plan, *opened.form.lines(output), *window.cautions]

    @_patiently
    def write(
        self,
        output: Output,
        evaluation: FileEvaluation | None,
        method: Method,
        say: search.Say,
        quiet: bool,
        seed: int = 0,
    ) -> Result:
        run, window, form = opened = self._open(output)
        output.spare_bytes((2 if evaluation else 1) * form.size(output.path))
        with output.writing() as target:
            # A search takes long, and the run must not be able to take away a candidate meanwhile.
            run.hold_in(target.with_name(f"{target.name}-run"), everything=evaluation is not None)
            if evaluation is None:
                method = Uniform()
                outcome = choose(window, None, method)
                form.write(outcome.candidate.load(), target)
                table, remarks = Table(None, models_to_compare(window, outcome)), list[str]()
                say(opened.opening(), "")
            else:
                say(opened.opening())
                files = CandidateFiles(
                    form.write, target, evaluation, window.final, window.labels[window.final.key]
                )
                outcome, table, remarks, _ = search.run_search(window, files, method, say, quiet, seed)
            notes = [
                *outcome.choice.notes,
                *run.notes(),
                *form.lines(output.path),
                *window.cautions,
                *remarks,
            ]
        if run.varying.intersection(norm.mean for norm in run.description.norms):
            notes.append(_BATCHNORM)
        if evaluation is not None and not window.ends_with_final:
            notes.append(
                f'"final" and "the last step" stand for the {window.labels[window.final.key].removeprefix("the ")}.'
            )
        result = result_of(method, window, outcome, table, self.run_dir, notes)
        return replace(
            result, details=result.details | {"holder": str(output.path)}, checkpoint_path=output.path
        )
