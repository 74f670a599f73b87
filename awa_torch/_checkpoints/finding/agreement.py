"""Check that checkpoints have the same weights, by name and shape."""

import re
from collections.abc import Sequence
from typing import Any

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.roles import Roles, may_be_codes
from awa_torch._model.mixing import mismatch


def _without_rank(name: str, shape: tuple[int, ...] | None, factors: re.Pattern[str] | None) -> Any:
    if not (factors and shape and (found := factors.fullmatch(name))):
        return shape
    return shape[1:] if found[2] == "A" else (shape[0], *shape[2:])


def _shapes(
    checkpoint: Checkpoint, other: Checkpoint, group: str, roles: Roles, factors: re.Pattern[str] | None
) -> dict[str, Any]:
    """What is not averaged need not be in the `other`."""
    entries = {name: checkpoint.entries[name] for name in checkpoint.names_in(group)}
    return {
        name: _without_rank(name, entry.shape, factors)
        for name, entry in entries.items()
        if not roles.is_copied(name)
        and (name in other.entries or entry.slot.is_averaged or may_be_codes(name, entry.shape))
    }


def unshared_groups(
    checkpoints: Sequence[Checkpoint], roles: Roles, factors: re.Pattern[str] | None
) -> dict[str, str]:
    """The groups that cannot be averaged, each with the reason. It is an error if one is essential.

    The `factors` of adapters that are joined may differ in rank.
    """
    first, *others = checkpoints
    unshared: dict[str, str] = {}
    for other in others:
        for group in first.titles | other.titles:
            problem = mismatch(
                _shapes(first, other, group, roles, factors), _shapes(other, first, group, roles, factors)
            )
            if not problem:
                continue
            # A file stands for the main part of a folder.
            is_comparable = not group or first.path.is_dir() == other.path.is_dir()
            reason = f"{other.path}: does not match {first.path}: {problem}."
            if is_comparable and group in first.essential | other.essential:
                raise ValueError(reason)
            unshared.setdefault(group, reason)
    return unshared
