"""Gather the head-to-head results into one page and one plot: python -m awa_experiments.head_to_head"""

import argparse
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from awa_experiments.head_to_head.trainings import ALSO_TRAINED, OURS, RANKED, sized
from awa_experiments.plots import ACCENT, MUTED
from awa_experiments.runner import losses_by_label
from awa_experiments.summary import Estimate, Unit, markdown_table, read_results

_ORDER = ["constant", "cosine", "short", "noise", "spike", "cnn", "transformer", "regression"]


@dataclass(frozen=True)
class Task:
    config: dict[str, Any]
    runs: list[dict[str, Any]]

    @property
    def name(self) -> str:
        return "".join(c if c.isalnum() or c in " -" else f"\\{c}" for c in self.config["name"])

    @property
    def unit(self) -> Unit:
        return Unit.of(self.config["data"]["name"])

    @property
    def losses(self) -> dict[str, list[float]]:
        return losses_by_label(self.runs)

    @property
    def means(self) -> dict[str, float]:
        """Of the methods that trained on the same data and had all of the held-out set. Diverged is infinite."""
        means = {
            k: statistics.fmean(v) for k, v in self.losses.items() if ALSO_TRAINED not in k and " @ " not in k
        }
        return {label: math.inf if math.isnan(mean) else mean for label, mean in means.items()}

    @property
    def best_peer(self) -> str:
        return min((label for label in self.means if label != OURS), key=self.means.__getitem__)

    def regret(self, label: str) -> float:
        return 100 * (self.means[label] / max(min(self.means.values()), 1e-12) - 1)

    def loss(self, label: str) -> str:
        return self.unit.show(Estimate.of(self.losses[label])) if label in self.losses else ""

    def gap(self, label: str, reference: str = OURS) -> str:
        if label == reference or label not in self.losses:
            return ""
        return self.unit.show(Estimate.paired(self.losses[label], self.losses[reference]), signed=True)


def _against_the_best(tasks: list[Task]) -> str:
    rows = [["Task", "Seeds", "Tournament", "Best peer", "Tournament minus it", "Within target", "Passes"]]
    for task in tasks:
        best = task.means[task.best_peer]
        allowed = 0.0015 if task.unit.scale == 100 else 0.01 * best
        within = "yes" if task.means[OURS] - best <= allowed else "**no**"
        passes = f"{max(run['passes'] for run in task.runs):.1f}"
        rows.append(
            [
                task.name,
                str(len(task.runs)),
                task.loss(OURS),
                task.best_peer,
                task.gap(OURS, task.best_peer),
                within,
                passes,
            ]
        )
    return markdown_table(rows)


def _regrets(tasks: list[Task]) -> dict[str, list[float]]:
    labels = dict.fromkeys(label for task in tasks for label in task.means)
    regrets = {label: [task.regret(label) for task in tasks if label in task.means] for label in labels}
    return dict(sorted(regrets.items(), key=lambda item: statistics.fmean(item[1])))


def _regret_table(tasks: list[Task]) -> str:
    rows = [
        [k, f"{statistics.fmean(v):.2f}", f"{max(v):.2f}", str(len(v))] for k, v in _regrets(tasks).items()
    ]
    return markdown_table([["Method", "Mean regret, %", "Worst regret, %", "Tasks"], *rows])


def _by_holdout_size(tasks: list[Task]) -> str:
    rows = [["Task", "Held out", "Tournament", *(f"{label} minus it" for label in RANKED)]]
    for task in tasks:
        for size in task.config["peers"]["holdout_sizes"]:
            if (ours := sized(OURS, size)) in task.losses:
                rows.append(
                    [
                        task.name,
                        f"{size:,}",
                        task.loss(ours),
                        *(task.gap(sized(k, size), ours) for k in RANKED),
                    ]
                )
        rows.append(
            [task.name, f"{task.config['data']['holdout']:,}", task.loss(OURS), *map(task.gap, RANKED)]
        )
    return markdown_table(rows)


def _every_method(task: Task) -> str:
    rows = [
        [
            "Method",
            task.unit.name,
            "Minus the tournament",
            "Also trained on the held-out data",
            "Minus the tournament",
        ]
    ]
    for label in sorted(task.means, key=task.means.__getitem__):
        rows.append(
            [
                label,
                task.loss(label),
                task.gap(label),
                task.loss(label + ALSO_TRAINED),
                task.gap(label + ALSO_TRAINED),
            ]
        )
    winners = "; ".join(run["winner"] for run in task.runs)
    return f"### {task.name}\n\n{markdown_table(rows)}\n\nThe tournament returned: {winners}."


def _plot(tasks: list[Task], path: Path) -> None:
    labels, figure = list(_regrets(tasks)), Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    for number, task in enumerate(tasks):
        rows = [row for row, label in enumerate(labels) if label in task.means]
        axes.scatter(
            [task.regret(labels[row]) for row in rows], rows,
            marker="osv^DPX*"[number % 8], s=30, alpha=0.75, label=task.name,
            color=[ACCENT if labels[row] == OURS else MUTED for row in rows],
        )  # fmt: skip
    axes.set_xscale("symlog", linthresh=1)
    axes.set_xticks([0, 1, 10, 100], ["0", "1", "10", "100"])
    axes.set_yticks(range(len(labels)), labels)
    axes.set(
        xlabel="test loss above that of the task's best method, %",
        ylim=(len(labels) - 0.5, -0.5),
        xlim=(-0.08, None),
    )
    axes.grid(axis="y", alpha=0.2)
    for handle in axes.legend(
        frameon=False, loc="upper left", bbox_to_anchor=(1, 1), title="task"
    ).legend_handles:
        if handle is not None:
            handle.set(color=MUTED)
    figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.head_to_head", description=__doc__)
    parser.add_argument(
        "--runs", type=Path, default=Path("runs/head_to_head"), help="awa-compare's output folder"
    )
    parser.add_argument(
        "--page", type=Path, default=Path("runs/head_to_head/results.md"), help="the plot goes beside it"
    )
    options = parser.parse_args(arguments)
    try:
        found = [read_results(path, "comparison") for path in sorted(options.runs.glob("*/results.json"))]
    except ValueError as error:
        parser.error(str(error))
    tasks = [
        Task(results["config"], results["runs"]) for results in found if results["config"]["peers"]["enabled"]
    ]
    if not tasks:
        parser.error(
            f"no results in {options.runs}; run awa-compare --config configs/head_to_head/NAME.yaml first"
        )
    tasks.sort(key=lambda task: _ORDER.index(task.name) if task.name in _ORDER else len(_ORDER))
    plot = options.page.with_suffix(".png")
    _plot(tasks, plot)
    sections = [
        "# Head-to-head results",
        "Written by `python -m awa_experiments.head_to_head`. The tasks, the peers and a reading of these figures "
        "are in [the benchmark's description](head-to-head.md). Figures are means ± standard errors over seeds, "
        "lower is better, and differences are paired by seed.",
        f"![Regret of each method on each task]({plot.name})",
        "## Against the best peer",
        "The target is 0.15 points of error, or 1% of the loss, among peers trained on the same data. Passes are "
        "the examples scored for the choice, over the size of the held-out set. Units are as under each task below.",
        _against_the_best(tasks),
        "## Regret",
        "How far a method's mean loss is above the best method's on a task, as a percentage of that loss.",
        _regret_table(tasks),
        "## Less held-out data",
        _by_holdout_size(tasks),
        "## Every task and method",
        *map(_every_method, tasks),
    ]
    options.page.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"Wrote {options.page} and {plot}")


if __name__ == "__main__":
    main()
