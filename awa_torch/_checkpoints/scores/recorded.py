"""The scores that checkpoints record of themselves, for a run that left no log."""

from collections.abc import Collection, Mapping, Sequence

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.scores.columns import index_kind, plain
from awa_torch._checkpoints.scores.values import Scores
from awa_torch._directions import Mode, mode_of


def monitored_by(checkpoints: Collection[Checkpoint]) -> dict[str, Mode | None]:
    """The metrics that the run ranked its checkpoints by. Going by the step only keeps the newest."""
    return {
        name: mode for c in checkpoints for name, mode in c.record.monitors.items() if not index_kind(name)
    }


def recorded_scores(
    copies: Mapping[Checkpoint, Sequence[Checkpoint]],
    monitor: str | None,
    mode: Mode | None,
    optional: Collection[Checkpoint],
) -> Scores:
    """`copies` has each checkpoint, oldest first, with its copies. Those that are `optional` may lack a score."""
    own = {
        c: {name: s for one in same for name, s in one.record.scores.items()} for c, same in copies.items()
    }
    newest = list(copies)[-1].path
    recorded = list(dict.fromkeys(name for scores in own.values() for name in scores))
    names = [
        name for name in recorded if (plain(name) == plain(monitor) if monitor else not index_kind(name))
    ]
    if not names:
        only = f", and it records only {', '.join(map(repr, recorded))}" if recorded else ""
        raise ValueError(f"{newest}: no log of its run lies with it{only}. Name a table with --scores.")
    if len(names) > 1:
        raise ValueError(
            f"{newest.parent}: the files record {' and '.join(map(repr, names))}. Choose with --monitor."
        )
    (name,) = names
    found = {checkpoint: scores[name] for checkpoint, scores in own.items() if name in scores}
    unscored = dict.fromkeys((c for c in own if c not in found), f"records no {name!r}")
    for checkpoint, lack in unscored.items():
        if checkpoint not in optional:
            raise ValueError(f"{checkpoint.path}: {lack}. Name only checkpoints that were scored.")
    mode = mode or list(found.values())[-1].mode or mode_of(name)
    values = {checkpoint: score.value for checkpoint, score in found.items()}
    origin = f"the {name!r} that each checkpoint records"
    return Scores(
        str(newest.parent), name, name, mode, origin, values, {c.path: lack for c, lack in unscored.items()}
    )
