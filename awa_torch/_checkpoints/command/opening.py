"""Settle what the paths stand for: one run's checkpoints, or several runs."""

from dataclasses import replace

from awa_torch._checkpoints.command.inputs import Inputs, checked_inputs
from awa_torch._checkpoints.command.soup import Members
from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.selection import Request
from awa_torch._checkpoints.finding.sweeps import find_sweep, runs_in, with_result_files


def open_inputs(request: Request, roles: Roles, output: Output | None, method: object) -> Inputs | Members:
    """`method` is the one that the user named, if any."""
    if len(request.paths) == 1 and len(runs := runs_in(request.paths[0])) == 1:
        request = replace(request, paths=runs)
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
