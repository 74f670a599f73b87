"""The plot of one awa-compare run."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from awa_experiments.summary import Estimate, Unit

ACCENT, MUTED = "#d95f02", "#5d6d85"


def plot_comparison(
    path: Path, name: str, unit: Unit, losses: dict[str, list[float]], runs: list[dict[str, Any]]
) -> None:
    weighted = [run for run in runs if "weights" in run]
    figure = Figure(figsize=(10, max(3.4, 1 + 0.25 * len(losses))), layout="constrained")
    axes, *others = figure.subplots(1, 2 if weighted else 1, squeeze=False)[0]
    for row, (label, values) in enumerate(losses.items()):
        colour = ACCENT if label.startswith(("adaptive", "search", "race", "soup")) else MUTED
        mean, error = Estimate.of(unit.scale * value for value in values)
        axes.plot([unit.scale * value for value in values], [row] * len(values), ".", color=colour, alpha=0.3)
        axes.errorbar(mean, row, xerr=error, fmt="o", color=colour, capsize=4)
    axes.set_yticks(range(len(losses)), list(losses))
    axes.set(xlabel=f"{unit.name} (each seed; mean and standard error)", ylim=(len(losses) - 0.5, -0.5))
    for axes in others:
        for number, run in enumerate(weighted):
            label = "" if number else "adaptive, each seed"
            axes.plot(run["steps"], run["weights"], color=ACCENT, alpha=0.5, lw=1, label=label)
        axes.axhline(1 / len(weighted[0]["steps"]), color=MUTED, linestyle="--", label="uniform")
        axes.set(
            xlabel="optimizer step", ylabel="weight of the snapshot", ylim=(0, 1.25 * axes.get_ylim()[1])
        )
        axes.legend(frameon=False, loc="upper right", ncols=2)
    figure.suptitle(name, parse_math=False)
    figure.savefig(path, dpi=110)
