"""Say what the command used and what it did."""

import re
from collections.abc import Mapping, Sequence

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.writing import OutputPlan
from awa_torch._checkpoints.scores.values import Scores
from awa_torch._messages import Caution

_MOST_LISTED = 12
_TREATMENTS = {
    "copied": "Kept as in the newest, being no weights: {}.",
    "counters": "Taken from the heaviest, since they cannot be averaged: {}.",
    "recomputed": "Recomputed for the averaged weights: {}.",
    "statistics": "Normalisation statistics were averaged, for want of data to recompute them on.",
    "infinite": "every checkpoint holds inf in the same places of {}, and so does the output.",
    "pruned": "The zeros of the newest were kept, as pruning left them: {}.",
}


def printable(line: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)


def say(*lines: str) -> None:
    print(*map(printable, lines), sep="\n")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def weights_table(
    checkpoints: Sequence[Checkpoint], weights: Sequence[float], scores: Scores | None
) -> list[str]:
    lines = [f"{'weight':>8}  {'score':>8}  checkpoint"]
    scaled, formula = scores.in_unit_range(checkpoints) if scores else ([], "value")
    for index, (checkpoint, weight) in enumerate(zip(checkpoints, weights, strict=True)):
        score = f"{scaled[index]:.6f}" if scores else "-"
        value = (
            f"  ({scores.values[checkpoint]:.6g})" if scores and formula not in ("value", "1 - value") else ""
        )
        lines.append(f"{weight:8.6f}  {score:>8}  {checkpoint.path}{value}")
    if scores:
        better = "lower" if scores.mode == "min" else "higher"
        lines.append(f"Used {scores.origin}; {better} is better, and score = {formula}.")
    return lines


def plan_lines(template: Checkpoint, plan: OutputPlan, unshared: Mapping[str, str]) -> list[str]:
    averaged = [template.titles[group] for group in plan.groups]
    lists = {"Averaged": averaged, f"Copied from {template.path}": plan.copied, "Left out": plan.left_out}
    lines = [f"{heading}: {_listed(names)}." for heading, names in lists.items() if names]
    for group, reason in unshared.items():
        if group in template.titles:
            lines.append(Caution(f"{template.titles[group]} is not averaged. {reason}"))
    if any(re.search(r"lora[._](A|down)", name) for name in template.entries):
        lines.append("LoRA's A and B are averaged separately, which is not the average of their product BA.")
    return lines


def treatment_lines(mixture: Mixture) -> list[str]:
    return [
        (Caution if kind == "infinite" else str)(line.format(_listed(names)))
        for kind, line in _TREATMENTS.items()
        if (names := mixture.treated[kind])
    ]
