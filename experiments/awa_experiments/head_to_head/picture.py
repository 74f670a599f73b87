"""Every method's loss on every task, shaded by how far it is from that task's best."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from awa_experiments.head_to_head.labels import PAPER
from awa_experiments.head_to_head.tasks import Task

_DARKEST, _DARK = 100, 9  # regrets, in %


def draw_losses(tasks: Sequence[Task], labels: Sequence[str], path: Path) -> None:
    labels = [label for label in labels if any(label in task.means for task in tasks)]
    regrets = [
        [min(task.regret(label), _DARKEST) if label in task.means else math.nan for task in tasks]
        for label in labels
    ]
    figure = Figure(figsize=(max(8, 3 + 0.95 * len(tasks)), 1.1 + 0.27 * len(labels)), layout="constrained")
    axes = figure.subplots()
    shades = axes.imshow(regrets, cmap="Reds", norm=SymLogNorm(3, vmin=0, vmax=_DARKEST), aspect="auto")
    for row, label in enumerate(labels):
        for column, task in enumerate(tasks):
            if label in task.means:
                axes.text(
                    column, row, f"{task.means[label] * task.unit.scale:#.4g}", ha="center", va="center", size=9,
                    color="white" if regrets[row][column] > _DARK else "black",
                    weight="bold" if label == task.winner else "normal",
                )  # fmt: skip
    names = [task.config["name"].replace("-", "-\n") for task in tasks]
    axes.set_xticks(range(len(tasks)), names, size=9, parse_math=False)
    axes.set_yticks(
        range(len(labels)), [f"{label} (the paper's rule)" if label == PAPER else label for label in labels]
    )
    for label, tick in zip(labels, axes.get_yticklabels(), strict=True):
        tick.set_fontweight("bold" if label == tasks[0].ours else "normal")
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.set_xlabel(
        "Mean test loss over seeds. Bold is the best of all methods in the benchmark; blank was not run."
    )
    bar = figure.colorbar(shades, label="above the task's best, %", pad=0.01)
    bar.set_ticks([0, 1, 3, 10, 30, _DARKEST], labels=["0", "1", "3", "10", "30", f"{_DARKEST}+"])
    figure.savefig(path, dpi=110)
