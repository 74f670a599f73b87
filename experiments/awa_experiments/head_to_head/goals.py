"""Hold the results to the project's goals."""

import math
from collections.abc import Iterator, Sequence

from awa_experiments.head_to_head import labels, tables
from awa_experiments.head_to_head.tasks import Task
from awa_experiments.own_metric.results import Runs
from awa_experiments.summary import Estimate, markdown_table

_MEAN_REGRET, _WORST_REGRET = 0.3, 1.5  # in %


def _shortfalls(tasks: Sequence[Task], own_metric: dict[str, Runs]) -> Iterator[tuple[str, Estimate]]:
    """How much worse the search is than the best checkpoint, in each comparison of the two."""
    for source, label, group in (
        ("", labels.BEST_CHECKPOINT, tasks),
        (" from checkpoints", labels.BEST, tables.of_checkpoints(tasks)),
    ):
        for way, view in (("loss", tables.by_loss), ("error", tables.by_error)):
            for task in view(group):
                if label in task.losses:
                    gap = Estimate.paired(task.losses[task.ours], task.losses[label])
                    yield f"{task.name}{source}, by {way}", gap
    for name, runs in own_metric.items():
        yield (
            name,
            Estimate.of(run["scores"][labels.BEST_CHECKPOINT] - run["scores"][labels.SEARCH] for run in runs),
        )


def goals_section(tasks: Sequence[Task], own_metric: dict[str, Runs]) -> list[str]:
    goals = []
    if from_scratch := tables.by_loss([task for task in tasks if not task.is_pretrained]):
        regrets = [task.regret(task.ours) for task in from_scratch]
        mean, worst = sum(regrets) / len(regrets), from_scratch[regrets.index(max(regrets))]
        goals += [
            (f"Mean [regret](#regret) by loss of at most {_MEAN_REGRET}%", mean <= _MEAN_REGRET, ""),
            (f"Worst regret by loss of at most {_WORST_REGRET}%", max(regrets) <= _WORST_REGRET, worst.name),
        ]
    # With one seed there is no standard error.
    if gaps := {name: gap for name, gap in _shortfalls(tasks, own_metric) if gap.error >= 0}:
        # If one seed alone differs, the gap is exactly its standard error, and rounding must not decide.
        behind = [name for name, gap in gaps.items() if gap.mean > gap.error and not math.isclose(*gap)]
        goal = f"Behind the best checkpoint by over a standard error in none of {len(gaps)} comparisons"
        goals.append((goal, not behind, "; ".join(behind)))
    rows = [[goal, "met" if met else f"**missed**{where and f': {where}'}"] for goal, met, where in goals]
    return ["## Goals", markdown_table([["Goal", "Outcome"], *rows])] if rows else []
