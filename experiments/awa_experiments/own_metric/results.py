"""The tasks, their stored results and their table."""

from pathlib import Path
from typing import Any, NamedTuple

from awa_experiments.head_to_head import labels
from awa_experiments.summary import Estimate, markdown_table, read_results, write_results

Runs = list[dict[str, Any]]
_KIND = "own metric"


class Task(NamedTuple):
    title: str
    digits: int
    seeds: range


TASKS = {
    "rare-classes": Task("rare classes, macro F1 in %", 2, range(6000, 6010)),
    "dqn": Task("DQN on CartPole, return", 0, range(6000, 6005)),
    "sac": Task("SAC on Pendulum, return", 1, range(6000, 6003)),
}


def write_task(folder: Path, task: str, runs: Runs) -> None:
    write_results(folder / f"{task}.json", _KIND, {"runs": runs})


def read_tasks(folder: Path) -> dict[str, Runs]:
    paths = {task: folder / f"{task}.json" for task in TASKS}
    return {task: read_results(path, _KIND)["runs"] for task, path in paths.items() if path.is_file()}


def table_of(results: dict[str, Runs]) -> str:
    others = [label for label in next(iter(results.values()))[0]["scores"] if label != labels.SEARCH]
    rows = [["Task", "Seeds", labels.SEARCH, *others]]
    for task, runs in results.items():
        title, digits, _ = TASKS[task]
        ours, *theirs = ([run["scores"][label] for run in runs] for label in (labels.SEARCH, *others))
        gaps = [Estimate.paired(scores, ours).show(digits, signed=True) for scores in theirs]
        rows.append([title, str(len(runs)), Estimate.of(ours).show(digits), *gaps])
    return markdown_table(rows)
