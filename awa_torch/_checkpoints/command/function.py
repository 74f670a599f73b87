"""The command as a Python function."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

from awa_torch import methods
from awa_torch._checkpoints.command import report, search
from awa_torch._checkpoints.command.evaluation import FileEvaluation
from awa_torch._checkpoints.command.export import Export
from awa_torch._checkpoints.command.opening import open_inputs
from awa_torch._checkpoints.command.soup import Members, make_soup
from awa_torch._checkpoints.files.output import Output, input_path, local
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.positions import Span, parse_span
from awa_torch._checkpoints.finding.selection import Request
from awa_torch._checks import check_count, check_option
from awa_torch._messages import Caution, warn
from awa_torch._model.sandbox.defaults import own_defaults
from awa_torch._report.result import Result
from awa_torch.methods import Method


def _span(steps: object) -> Span:
    if isinstance(steps, tuple | list) and len(steps) == 2:
        steps = ":".join("" if end is None else str(end) for end in steps)
    if not isinstance(steps, str):
        raise TypeError(f"steps must be a pair (first, last), of which either may be None, not {steps!r}.")
    return parse_span(steps)


def average_checkpoints(
    checkpoints: str | PathLike[str] | Iterable[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    evaluate: Callable[[str], Any] | None = None,
    monitor: str | None = None,
    mode: Literal["min", "max"] | None = None,
    method: str | Method | None = None,
    last: int | float | None = None,
    steps: tuple[int | None, int | None] | str | None = None,
    force: bool = False,
    verbose: bool = True,
    soup: bool = False,
    as_typed: bool = False,
    like: str | PathLike[str] | None = None,
) -> Result:
    """Write the best average of existing checkpoints by `evaluate` or, without that, their plain mean.

    Args:
        checkpoints: A run's folder or its checkpoints; or a sweep's folder or its runs, which make a soup. Or the
            folder or URL of one run of awa-torch, which may still be training.
        output: A file or, for checkpoints that are folders, a folder. It gets the form of the inputs.
        evaluate: Takes the path of a candidate, which has the output's form. Returns a number, an array of one
            for each example or episode, or a dict of those.
        monitor: The key of that dict to choose by, if it has several.
        mode: Whether a lower ("min") or a higher ("max") score is better, unless `monitor` makes that plain.
        method: How `evaluate` chooses: a method's name or object. By default the search.
        last: Average only among so many of the newest. A float, such as 0.1, is a share of the run.
        steps: Use only the checkpoints from the first to the last of these training steps.
        force: Replace an existing output file, though never an input.
        verbose: Show a progress bar, and print every candidate's score and the report.
        soup: The checkpoints are of several runs, though they lie together.
        as_typed: They are one run's, oldest first as given, wherever they lie.
        like: For a run of awa-torch, a checkpoint whose form the output takes. By default it is a state dict.
    """
    if soup and as_typed:
        raise ValueError("soup declares several runs, and as_typed one. Pass only one of them.")
    if evaluate is None and (monitor or mode or method):
        raise ValueError(
            "monitor, mode and method are about an evaluation. Pass evaluate=, or leave them out."
        )
    if evaluate is not None and not callable(evaluate):
        raise TypeError(f"evaluate must be a function that takes the path of a checkpoint, not {evaluate!r}.")
    if mode is not None:
        check_option(mode, "mode", ["min", "max"])
    if isinstance(last, float) and not 0 < last <= 1:
        raise ValueError(f"last must be a count, or a share above 0 and up to 1, not {last!r}.")
    if last is not None and not isinstance(last, float):
        check_count(last, "last")
        last = int(last)
    chooser = methods._resolve(method or "search")
    evaluation = None if evaluate is None else FileEvaluation.of(evaluate, monitor, mode)
    paths = list(map(input_path, [checkpoints] if isinstance(checkpoints, str | PathLike) else checkpoints))
    if not paths:
        raise ValueError("checkpoints is empty. Name a run's folder, or some of its checkpoints.")
    target = Output(local(output), force)
    span = None if steps is None else _span(steps)
    say = report.say if verbose else lambda *lines: None

    with own_defaults():
        request = Request(
            paths,
            steps=span,
            last=last,
            like=None if like is None else local(like),
            as_typed=as_typed,
            soup=soup,
            searches=evaluation is not None,
        )
        inputs = open_inputs(request, Roles(), target, method)
        if isinstance(inputs, Export):
            result = inputs.write(target, evaluation, chooser, say, not verbose)
        elif isinstance(inputs, Members):
            assert evaluation is not None
            result = make_soup(inputs, target, evaluation, say, not verbose)
        elif evaluation is None:
            result = search.plain_mean(inputs, target, say, not verbose)
        else:
            result = search.search(inputs, target, evaluation, chooser, say, not verbose)
    say(*str(result).splitlines())
    for note in result.notes:
        if isinstance(note, Caution):
            warn(note.reason)
    return replace(result, notes=list(map(str, result.notes)))
