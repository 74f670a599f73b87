"""Settle what the paths stand for: one run's checkpoints, one of our own runs, or several runs."""

from dataclasses import replace

from awa_torch._checkpoints.command.export import Export
from awa_torch._checkpoints.command.inputs import Inputs, checked_inputs
from awa_torch._checkpoints.command.soup import Members
from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.selection import Request
from awa_torch._checkpoints.finding.sweeps import find_sweep, is_ours, runs_in, with_result_files
from awa_torch._storage import address


def open_inputs(
    request: Request, roles: Roles, output: Output | None, method: object
) -> Inputs | Members | Export:
    """`method` is the one that the user named, if any."""
    if len(request.paths) == 1 and len(runs := runs_in(request.paths[0])) == 1:
        request = replace(request, paths=runs)
        if is_ours(runs[0]) and not request.soup:
            if roles.copied or roles.blended or request.for_checkpoints_only:
                raise ValueError(
                    f"{address(runs[0])} is a run of awa-torch, which knows its own order and kinds of state. "
                    "Choose its average with --steps, --last or an evaluation, and leave out the other options."
                )
            return Export(request, runs[0])
    if request.like is not None:
        raise ValueError(
            "--like is for one run of awa-torch. An average of checkpoints takes their own form."
        )
    picks_by_time = request.last or request.steps
    sweep = None if picks_by_time and not request.searches else find_sweep(request)
    if sweep is None:
        return checked_inputs(request, roles, output)
    sweep = with_result_files(sweep)
    if not request.searches:
        # For a plain mean, a file that was named is never left out.
        are_named = {*sweep.members.values()} == {*request.paths}
        return checked_inputs(request, roles, output, None if are_named else sweep)
    if picks_by_time or method is not None:
        raise ValueError(
            "These are several runs, which have no order in time, so --last, --steps and --method do not apply. "
            "Leave those out for a soup or, for the checkpoints of one run, pass --as-typed."
        )
    return Members(sweep, roles, request.key, request.paths)
