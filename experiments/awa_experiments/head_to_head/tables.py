"""The tables of the results page. Each takes the tasks that it is about."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.tasks import Task
from awa_experiments.summary import Estimate, markdown_table

CONSTANT = "-constant"


def by_loss(tasks: Sequence[Task]) -> list[Task]:
    return [task for task in (replace(one, table=labels.BY_LOSS) for one in tasks) if task.losses]


def by_error(tasks: Sequence[Task]) -> list[Task]:
    return [task for task in tasks if task.has_classes]


def regrets(tasks: Sequence[Task]) -> dict[str, list[float]]:
    """From the lowest mean, for the methods that ran on more than one task."""
    methods = dict.fromkeys(label for task in tasks for label in task.means)
    found = {label: [task.regret(label) for task in tasks if label in task.means] for label in methods}
    found = {label: values for label, values in found.items() if len(values) >= min(2, len(tasks))}
    return dict(sorted(found.items(), key=lambda item: statistics.fmean(item[1])))


def _at_each_size(tasks: Sequence[Task]) -> dict[str, list[Task]]:
    sizes = sorted({size for task in tasks for size in task.config["peers"]["holdout_sizes"]})
    smaller = {f"{size:,}": [t for one in tasks if (t := replace(one, size=size)).losses] for size in sizes}
    full = {f"{task.config['data']['holdout']:,}" for task in tasks}
    columns = {full.pop() if len(full) == 1 else "all": list(tasks)} | smaller
    return {heading: column for heading, column in columns.items() if column}


def regret_table(tasks: Sequence[Task]) -> str:
    columns = {
        f"{kind}, {size}": regrets(column)
        for kind, view in (("Loss", by_loss), ("Error", by_error))
        for size, column in _at_each_size(view(tasks)).items()
    }
    rows = [["Method", *columns, "Validations"]]
    for label in dict.fromkeys(label for column in columns.values() for label in column):
        cells = [
            f"{statistics.fmean(c[label]):.2f} ({max(c[label]):.2f})" if label in c else ""
            for c in columns.values()
        ]
        counts = [
            run["validations"][label] for t in tasks for run in t.runs if label in run.get("validations", ())
        ]
        rows.append([label, *cells, f"{statistics.fmean(counts):.0f}" if counts else ""])
    return markdown_table(rows)


def task_table(tasks: Sequence[Task]) -> str:
    rows = [["Task", tasks[0].ours, labels.FINAL, "Best method", "its gap"]]
    rows += [[t.name, t.loss(t.ours), t.gap(labels.FINAL), t.winner, t.gap(t.winner)] for t in tasks]
    return markdown_table(rows)


def stopping_table(tasks: Sequence[Task]) -> str:
    theirs, ours = labels.EARLY_STOPPING, labels.STOPPED_ON_AVERAGE
    rows = [["Task", "Early stopping", "its steps", "On the average", "its steps", "Caught up by step"]]
    for task in tasks:
        steps = [
            [run["steps"][label] for run in task.runs] for label in (theirs, ours, labels.AVERAGE_CAUGHT_UP)
        ]
        middles = [statistics.median_high(step or math.inf for step in each) for each in steps]
        first, second, third = (f"{step:,}" if math.isfinite(step) else "never" for step in middles)
        rows.append([task.name, task.loss(theirs), first, task.gap(ours, theirs), second, third])
    return markdown_table(rows)


def fine_tuning_table(tasks: Sequence[Task]) -> str:
    """Against the final iterate of the task at a decaying rate, which is what most people ship."""
    named = {task.config["name"]: task for task in tasks}
    shown = [labels.FINAL, labels.SEARCH, labels.RACE, labels.EARLY_STOPPING, labels.PAPER]
    shown = [label for label in shown if all(label in task.losses for task in tasks)]
    rows = [["Task", *shown]]
    for name, task in named.items():
        decaying = named.get(name.removesuffix(CONSTANT), task)
        if [run["seed"] for run in decaying.runs] != [run["seed"] for run in task.runs]:
            decaying = task
        gaps = [Estimate.paired(task.losses[label], decaying.losses[labels.FINAL]) for label in shown]
        cells = [task.unit.show(gap, signed=True) for gap in gaps]
        rows.append([task.name, task.loss(labels.FINAL) if decaying is task else cells[0], *cells[1:]])
    return markdown_table(rows)


def every_method(task: Task) -> str:
    sections = [f"### {task.name}"]
    for view in by_loss([task]) + ([task] if task.has_classes or not by_loss([task]) else []):
        for size, (one,) in _at_each_size([view]).items():
            rows = [[f"With {size} held out", one.unit.name, f"Minus the {one.ours}"]]
            order = sorted(one.losses, key=lambda label, means=one.means: means.get(label, math.inf))  # type: ignore[misc]
            sections.append(
                markdown_table(rows + [[label, one.loss(label), one.gap(label)] for label in order])
            )
    return "\n\n".join(
        [*sections, f"The {task.ours} returned: {'; '.join(run['winner'] for run in task.runs)}."]
    )
