"""Find the checkpoints, and refuse all that can be refused before any is mixed."""

from typing import NamedTuple

from awa_torch._checkpoints.files.output import Output
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.agreement import unshared_groups
from awa_torch._checkpoints.finding.selection import Request, Selection, select_checkpoints
from awa_torch._checkpoints.finding.settings import compare_settings


class Inputs(NamedTuple):
    selection: Selection
    roles: Roles
    unshared: dict[str, str]  # the sets of weights that cannot be averaged, and why
    cautions: list[str]


def checked_inputs(request: Request, roles: Roles, output: Output | None) -> Inputs:
    selection = select_checkpoints(request)
    checkpoints = selection.checkpoints
    cautions, settings = compare_settings(checkpoints, roles.copied)
    roles.check(dict.fromkeys([*(name for c in reversed(checkpoints) for name in c.entries), *settings]))
    if settings:
        selection.notes.append(
            f"Kept as in the newest, though they differ: the settings {', '.join(settings)}."
        )
    unshared = unshared_groups(checkpoints, roles)
    if output is not None:
        output.check([*selection.rivals, *checkpoints], selection.inputs)
    return Inputs(selection, roles, unshared, cautions)
