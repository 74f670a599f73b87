"""Say what the command used and what it did."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from awa_torch._checkpoints.files.adapters import JoinedAdapters
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.writing import OutputPlan
from awa_torch._checkpoints.scores.values import Scores
from awa_torch._messages import Caution, printable
from awa_torch._report.result import aligned

_LINE, _MOST_ROWS = 70, 10
_TREATMENTS = {
    "copied": "Kept as in the newest, being no weights: {}.",
    "counters": "Taken from the heaviest, being no floats: {}.",
    "recomputed": "Recomputed for the averaged weights: {}.",
    "statistics": "Normalisation statistics were averaged, for want of data to recompute them on.",
    "infinite": "every checkpoint holds inf in the same places of {}, and so does the output.",
    "pruned": "The zeros of the newest were kept, as pruning left them: {}.",
}


def say(*lines: str) -> None:
    print(*map(printable, lines), sep="\n")


def _listed(names: Sequence[str], whole: bool = False) -> str:
    """As many as fit on a line."""
    fitting = max(1, sum(length <= _LINE for length in accumulate(len(name) + 2 for name in names)))
    if whole or fitting >= len(names) - 1:
        return ", ".join(names)
    return f"{', '.join(names[:fitting])} and {len(names) - fitting:,} more"


def left_out_lines(left_out: Mapping[Path, str], whole: bool) -> list[str]:
    by_reason = defaultdict(list)
    for path, reason in left_out.items():
        by_reason[reason].append(str(path))
    return [f"Left out {_listed(paths, whole)}: {reason}." for reason, paths in by_reason.items()]


def weights_table(
    checkpoints: Sequence[Checkpoint], weights: Sequence[float], scores: Scores | None, whole: bool
) -> list[str]:
    if not (whole or scores) and len(checkpoints) > _MOST_ROWS and min(weights) == max(weights):
        first, last = checkpoints[0].path, checkpoints[-1].path
        return [
            f"Each of {len(checkpoints):,} checkpoints, from {first} to {last}, has weight {weights[0]:.6f}."
        ]
    rows = [["weight", "score", "checkpoint"]]
    scaled, formula = scores.in_unit_range(checkpoints) if scores else ([], "value")
    for index, (checkpoint, weight) in enumerate(zip(checkpoints, weights, strict=True)):
        score = f"{scaled[index]:.6f}" if scores else "-"
        value = (
            f"  ({scores.values[checkpoint]:.6g})" if scores and formula not in ("value", "1 - value") else ""
        )
        rows.append([f"{weight:.6f}", score, printable(f"{checkpoint.path}{value}")])
    lines = aligned(rows, ["right", "right", "left"])
    if scores:
        better = "lower" if scores.mode == "min" else "higher"
        lines.append(f"Used {scores.origin}; {better} is better, and score = {formula}.")
    return lines


def plan_lines(
    mixture: Mixture, plan: OutputPlan, unshared: Mapping[str, str], whole: bool = False
) -> list[str]:
    template = mixture.template
    averaged = [template.titles[group] for group in plan.groups]
    lists = {"Averaged": averaged, f"Copied from {template.path}": plan.copied, "Left out": plan.left_out}
    lines = [f"{heading}: {_listed(names, whole)}." for heading, names in lists.items() if names]
    for group, reason in unshared.items():
        if group in template.titles:
            lines.append(Caution(f"{template.titles[group]} is not averaged. {reason}"))
    if isinstance(mixture, JoinedAdapters):
        lines.append(
            f"The adapters are joined at rank {mixture.rank}, which is exactly the mean of their updates."
        )
    elif mixture.is_mean and any(re.search(r"lora[._](A|down)", name) for name in template.entries):
        lines.append("LoRA's A and B are averaged separately, which is not the average of their product BA.")
    return lines


def treatment_lines(mixture: Mixture) -> list[str]:
    return [
        (Caution if kind == "infinite" else str)(line.format(_listed(names)))
        for kind, line in _TREATMENTS.items()
        if (names := mixture.treated[kind])
    ]
