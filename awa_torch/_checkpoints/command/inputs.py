"""Find the checkpoints, and refuse all that can be refused before any is mixed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from awa_torch._checkpoints.files.adapters import (
    CONFIG,
    FACTOR,
    SCALE_SETTINGS,
    JoinedAdapters,
    lora_config,
    why_not_joinable,
)
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.output import Output, is_folder
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.finding.agreement import unshared_groups
from awa_torch._checkpoints.finding.runs import own_start
from awa_torch._checkpoints.finding.selection import Request, Selection, select_checkpoints
from awa_torch._checkpoints.finding.settings import compare_settings
from awa_torch._checkpoints.finding.sweeps import Sweep
from awa_torch._report.assembly import no_run_fits

_UNMEASURED = (
    "These are of several runs, whose plain mean can be far worse than the best of them. With an evaluation, only "
    "those that help are mixed. If they are of one run, pass --as-typed."
)


def joins(checkpoints: Sequence[Checkpoint]) -> bool:
    """Whether these checkpoints of different runs are adapters, which are joined and not averaged."""
    return len(checkpoints) > 1 and all(map(lora_config, checkpoints))


class Agreement(NamedTuple):
    unshared: dict[str, str]  # the sets of weights that cannot be averaged, and why
    cautions: list[str]
    copied_settings: list[str]


def agreement(
    checkpoints: Sequence[Checkpoint], roles: Roles, are_joined: bool, has_settings: bool = True
) -> Agreement:
    """It is an error if they cannot be mixed."""
    for checkpoint in checkpoints if are_joined else ():
        if reason := why_not_joinable(checkpoint):
            raise ValueError(f"{checkpoint.path}: {reason}.")
    free = [*roles.copied, *(SCALE_SETTINGS if are_joined else ())]
    cautions, settings = compare_settings(checkpoints if has_settings else [], free)
    copied = [name for name in settings if not (are_joined and name in SCALE_SETTINGS)]
    if has_settings:
        roles.check(dict.fromkeys([*(name for c in reversed(checkpoints) for name in c.entries), *copied]))
    return Agreement(unshared_groups(checkpoints, roles, FACTOR if are_joined else None), cautions, copied)


class Inputs(NamedTuple):
    selection: Selection
    roles: Roles
    unshared: dict[str, str]
    cautions: list[str]

    def mixture(self, weights: Sequence[float]) -> Mixture:
        checkpoints = self.selection.checkpoints
        used = [checkpoint for checkpoint, weight in zip(checkpoints, weights, strict=True) if weight]
        if self.selection.is_several_runs and joins(used):
            return JoinedAdapters(checkpoints, weights, self.roles)
        for other in used[:-1] if self.selection.is_several_runs else ():
            if name := own_start(other, used[-1]):
                raise ValueError(
                    f"{other.path} and {used[-1].path} are of two runs, and their {name!r} shows no shared start, so "
                    "their mean would be no model. Give an evaluation, which mixes only what helps. If they are of "
                    "one run, pass --as-typed."
                )
        return Mixture(checkpoints, weights, self.roles)


def checked_inputs(
    request: Request, roles: Roles, output: Output | None, sweep: Sweep | None = None
) -> Inputs:
    if sweep is not None:
        if not sweep.members:
            raise no_run_fits(", ".join(map(str, request.paths)), sweep.left_out)
        request = replace(request, paths=list(sweep.members.values()), soup=True)
    selection = select_checkpoints(request)
    selection.notes += [f"Left out {name}: {why}." for name, why in sweep.left_out.items()] if sweep else []
    checkpoints = selection.checkpoints
    are_joined = selection.is_several_runs and joins(checkpoints)
    unshared, cautions, settings = agreement(checkpoints, roles, are_joined)
    if settings:
        selection.notes.append(
            f"Kept as in the newest, though they differ: the settings {', '.join(settings)}."
        )
    if selection.is_several_runs and len(checkpoints) > 1:
        selection.notes.append(_UNMEASURED)
    if output is not None:
        output.check([*selection.rivals, *checkpoints], selection.inputs)
        if are_joined and not is_folder(output.path, checkpoints[-1]):
            raise ValueError(f"{output.path}: joined adapters have an {CONFIG} of their own. Name a folder.")
    return Inputs(selection, roles, unshared, cautions)
