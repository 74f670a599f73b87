"""Gather the head-to-head results into tables and a plot: python -m awa_experiments.head_to_head"""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path

from awa_experiments.head_to_head.picture import draw_losses
from awa_experiments.head_to_head.tasks import Task
from awa_experiments.head_to_head.trainings import ALSO_TRAINED, PAPER, RANKED, TOURNAMENT, sized
from awa_experiments.summary import markdown_table, read_results

_ORDER = [
    "constant",
    "cosine",
    "short",
    "noise",
    "mild",
    "spike",
    "cnn",
    "transformer",
    "regression",
    "fine-tuning",
]
_BEST_KNOWN = [
    "final iterate",
    "Lightning EMA 0.99",
    "Lightning EMA 0.999",
    "Lightning SWA",
    "best snapshot of plain iterates",
    "load_best_model_at_end",
    "top 5",
    "greedy soup",
    "schedule-free",
    PAPER,
]


def _by_task(tasks: list[Task]) -> str:
    shown = ["final iterate", PAPER, TOURNAMENT]
    rows = [["Task", "Seeds", tasks[0].ours, *shown, "Winner", "its gap", "Best on more data", "Passes"]]
    for task in tasks:
        passes = f"{max(run['passes'] for run in task.runs):.1f}"
        gaps = [*map(task.gap, shown), task.winner, task.gap(task.winner), task.gap(task.best_on_more_data)]
        rows.append([task.name, str(len(task.runs)), task.loss(task.ours), *gaps, passes])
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
    shown = [TOURNAMENT, *RANKED]
    rows = [["Task", "Held out", tasks[0].ours, *shown]]
    for task in tasks:
        for size in task.config["peers"]["holdout_sizes"]:
            if (ours := sized(task.ours, size)) in task.losses:
                gaps = [task.gap(sized(label, size), ours) for label in shown]
                rows.append([task.name, f"{size:,}", task.loss(ours), *gaps])
        full = task.config["data"]["holdout"]
        rows.append([task.name, f"{full:,}", task.loss(task.ours), *map(task.gap, shown)])
    return markdown_table(rows)


def _every_method(task: Task) -> str:
    minus = f"Minus the {task.ours}"
    rows = [["Method", task.unit.name, minus, "Also trained on the held-out data", minus]]
    for label in sorted(task.means, key=task.means.__getitem__):
        also = label + ALSO_TRAINED
        rows.append([label, task.loss(label), task.gap(label), task.loss(also), task.gap(also)])
    winners = "; ".join(run["winner"] for run in task.runs)
    return f"### {task.name}\n\n{markdown_table(rows)}\n\nThe {task.ours} returned: {winners}."


def _write_page(tasks: list[Task], page: Path, whole: bool) -> None:
    plot, ours = page.with_suffix(".png"), tasks[0].ours
    page.parent.mkdir(parents=True, exist_ok=True)
    draw_losses(tasks, list(_regrets(tasks)), plot)
    units: dict[str, list[str]] = {}
    for task in tasks:
        units.setdefault(task.unit.name, []).append(task.name)
    named_units = "; ".join(f"{unit} ({', '.join(names)})" for unit, names in units.items())
    sections = [
        "# Head-to-head results",
        "Written by `python -m awa_experiments.head_to_head`. The tasks, the peers and a reading of these figures "
        "are in [the benchmark's description](head-to-head.md). Figures are means ± standard errors over seeds, "
        f"and lower is better. A signed figure is that method's loss minus the {ours}'s, paired by seed. The units "
        f"are {named_units}.",
        f"![The test loss of each method on each task]({plot.name})",
        "## Each task",
        "The winner has the lowest mean among methods trained on the same data. The best on more data also "
        f"trained on the held-out set. Passes are the examples that the {ours} scored, over the size of "
        "that set.",
        _by_task(tasks),
        "## Regret",
        "How far a method's mean loss is above the winner's on a task, as a percentage of that loss.",
        _regret_table(tasks),
        "## Less held-out data",
        _by_holdout_size(tasks),
    ]
    if whole:
        sections += ["## Every task and method", *map(_every_method, tasks)]
    page.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"Wrote {page} and {plot}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.head_to_head", description=__doc__)
    parser.add_argument(
        "--runs", type=Path, default=Path("runs/head_to_head"), help="awa-compare's output folder"
    )
    parser.add_argument(
        "--page", type=Path, default=Path("runs/head_to_head/results.md"), help="the plot goes beside it"
    )
    parser.add_argument("--summary", type=Path, help="also write this page, without the table of each task")
    parser.add_argument("--picture", type=Path, help="also draw the best-known methods alone, to this file")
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
    if len({task.ours for task in tasks}) > 1:
        parser.error(f"some results in {options.runs} have no race; run awa-compare on those tasks again")
    _write_page(tasks, options.page, whole=True)
    if options.summary:
        _write_page(tasks, options.summary, whole=False)
    if options.picture:
        draw_losses(tasks, [*_BEST_KNOWN, tasks[0].ours], options.picture)


if __name__ == "__main__":
    main()
