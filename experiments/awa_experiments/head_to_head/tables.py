"""The tables of the results page. Each takes the tasks that it is about."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.tasks import Task
from awa_experiments.summary import Estimate, markdown_table


def by_loss(tasks: Sequence[Task]) -> list[Task]:
    return [task for task in (replace(one, table=labels.BY_LOSS) for one in tasks) if task.losses]


def by_error(tasks: Sequence[Task]) -> list[Task]:
    return [task for task in tasks if task.has_classes]


def of_checkpoints(tasks: Sequence[Task]) -> list[Task]:
    """With the results from each run's checkpoints in place of the run's own."""
    return [
        replace(task, runs=[run["checkpoints"] | {"seed": run["seed"]} for run in task.runs])
        for task in tasks
        if "checkpoints" in task.runs[0]
    ]


def of_trials(sweep: Task) -> list[Task]:
    """A task for each rate. Earlier releases stored each rate as a task of its own."""
    if not sweep.is_sweep:
        return [sweep]
    by_seed = [[trial | {"seed": run["seed"]} for trial in run["trials"]] for run in sweep.runs]
    recipe = sweep.config["training"]
    return [
        Task(sweep.config | {"training": recipe | {"learning_rate": runs[0]["rate"]}}, list(runs))
        for runs in zip(*by_seed, strict=True)
    ]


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


def mean_regret(tasks: Sequence[Task], label: str) -> Estimate:
    """Tasks with one seed share their split, so the error is that of each seed's mean over tasks."""
    tasks = [task for task in tasks if label in task.means]
    each = [task.regret_by_seed(label) for task in tasks]
    seeds = [seed for seed in each[0] if all(seed in one for one in each)]
    means = [statistics.fmean(one[seed] for one in each) for seed in seeds]
    error = Estimate.of(means).error if means else math.nan
    return Estimate(statistics.fmean(task.regret(label) for task in tasks), error)


def regret_table(tasks: Sequence[Task]) -> str:
    columns = {
        f"{kind}, {size}": (column, regrets(column))
        for kind, view in (("Loss", by_loss), ("Error", by_error))
        for size, column in _at_each_size(view(tasks)).items()
    }
    rows = [["Method", *columns, "Validations"]]
    for label in dict.fromkeys(label for _, found in columns.values() for label in found):
        cells = []
        for column, found in columns.values():
            if label in found:
                mean = mean_regret(column, label)
                digits = 2 if mean.mean < 10 else 0
                cells.append(f"{mean.show(digits)} ({max(found[label]):.{digits}f})")
            else:
                cells.append("")
        counts = [
            run["validations"][label] for t in tasks for run in t.runs if label in run.get("validations", ())
        ]
        rows.append([label, *cells, f"{statistics.fmean(counts):.0f}" if counts else ""])
    return markdown_table(rows)


def _measured(tasks: Sequence[Task], wanted: Sequence[str]) -> list[str]:
    return [label for label in wanted if any(label in task.losses for task in tasks)]


def task_table(tasks: Sequence[Task]) -> str:
    shown = _measured(tasks, [labels.FINAL, labels.BEST_CHECKPOINT])
    rows = [["Task", "Seeds", tasks[0].ours, *shown, "Best method", "its gap"]]
    rows += [
        [t.name, str(len(t.runs)), t.loss(t.ours), *map(t.gap, shown), t.winner, t.gap(t.winner)]
        for t in tasks
    ]
    return markdown_table(rows)


def checkpoint_table(tasks: Sequence[Task]) -> str:
    shown = [labels.NEWEST, labels.BEST, labels.LAST_5, labels.BEST_5]
    rows = [[task.name, task.loss(task.ours), *map(task.gap, shown)] for task in tasks]
    return markdown_table([["Task", labels.SEARCH, *shown], *rows])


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
    shown = [labels.FINAL, labels.BEST_CHECKPOINT]
    rows = [["Model", "Rate", f"Loss: {tasks[0].ours}", *shown, f"Error in %: {labels.FINAL}"]]
    for task in tasks:
        losses, error = (
            replace(task, table=labels.BY_LOSS),
            task.gap(labels.FINAL) if task.has_classes else "",
        )
        rows.append([task.name, f"{task.rate:g}", losses.loss(task.ours), *map(losses.gap, shown), error])
    return markdown_table(rows)


def soup_table(sweeps: Sequence[Task]) -> str:
    shown = [labels.BEST_TRIAL, labels.BEST_OF_ALL, labels.UNIFORM_SOUP]
    rows = [["Model", "Sweeps", "Test figure", labels.SOUP_OF_TRIALS, *shown]]
    for name, view in (("loss", by_loss), ("error in %", by_error)):
        rows += [[t.name, str(len(t.runs)), name, t.loss(t.ours), *map(t.gap, shown)] for t in view(sweeps)]
    return markdown_table(rows)


def every_method(task: Task) -> str:
    sections = [f"### {task.name}" + f" at {task.rate:g}" * task.is_pretrained]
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
