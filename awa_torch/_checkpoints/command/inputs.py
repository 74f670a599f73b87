"""Find the checkpoints, and refuse all that can be refused before any is mixed."""

from pathlib import Path
from typing import NamedTuple

from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.writing import check_output
from awa_torch._checkpoints.finding.agreement import compare_settings, unshared_groups
from awa_torch._checkpoints.finding.selection import Request, Selection, select_checkpoints


class Inputs(NamedTuple):
    selection: Selection
    roles: Roles
    unshared: dict[str, str]  # the sets of weights that cannot be averaged, and why
    cautions: list[str]


def checked_inputs(request: Request, roles: Roles, output: Path | None, force: bool) -> Inputs:
    selection = select_checkpoints(request)
    roles.check(selection.checkpoints[-1].entries)
    cautions = compare_settings(selection.checkpoints)
    unshared = unshared_groups(selection.checkpoints, roles.is_copied)
    if output is not None:
        check_output(output, [*selection.rivals, *selection.checkpoints], selection.inputs, force)
    return Inputs(selection, roles, unshared, cautions)
