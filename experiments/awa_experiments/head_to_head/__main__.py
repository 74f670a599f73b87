"""Gather the head-to-head results into tables and a plot: python -m awa_experiments.head_to_head"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from awa_experiments.head_to_head import labels, tables
from awa_experiments.head_to_head.picture import draw_losses
from awa_experiments.head_to_head.tasks import Task
from awa_experiments.own_metric.results import Runs, read_tasks, table_of
from awa_experiments.summary import read_results

_ORDER = ["constant", "cosine", "short", "noise", "mild", "spike", "cnn", "transformer", "regression"]
_LESS_KNOWN = (labels.STOPPED_ON_AVERAGE, labels.WITHOUT_RIVALS, "uniform average")


def _each_way(tasks: list[Task], table: Callable[[Sequence[Task]], str]) -> list[str]:
    views = {
        "Test loss, chosen by loss:": tables.by_loss,
        "Test error in %, chosen by accuracy:": tables.by_error,
    }
    return [part for text, view in views.items() if view(tasks) for part in (text, table(view(tasks)))]


def _from_scratch(tasks: list[Task]) -> list[str]:
    return [
        "## From scratch",
        "*Regret* is how far a method's test figure lies above the best method's on a task, in % of it. Each cell has "
        "the mean over the tasks and, in brackets, the worst. A column names what was scored and measured, and how "
        "many examples were held out. Up to six of the search's validations are on small parts of the data.",
        tables.regret_table(tasks),
        "Test loss, chosen by loss:",
        tables.task_table(tables.by_loss(tasks) or tasks),
    ]


def _details(from_scratch: list[Task], trials: list[Task], plot: Path) -> list[str]:
    sections = []
    if by_error := tables.by_error(from_scratch):
        sections += ["## Test error in %, chosen by accuracy", tables.task_table(by_error)]
    if by_loss := tables.by_loss(from_scratch):
        sections += [
            "## Stopping early",
            "The test loss of `EarlyStopping` with the best checkpoint, and what stopping on the average adds to it. "
            "The average has caught up once its `val_loss` is as low as that checkpoint's. Steps are medians.",
            tables.stopping_table(by_loss),
        ]
    if checkpoints := tables.of_checkpoints(from_scratch):
        sections += ["## Each task's checkpoints", *_each_way(checkpoints, tables.checkpoint_table)]
    sections.append("## Every task and method")
    if views := by_loss or from_scratch:
        draw_losses(views, list(tables.regrets(views)), plot)
        sections.append(f"![The test loss of each method on each task]({plot.name})")
    return [*sections, *map(tables.every_method, from_scratch + trials)]


def _write_page(tasks: list[Task], own_metric: dict[str, Runs], page: Path, whole: bool) -> None:
    page.parent.mkdir(parents=True, exist_ok=True)
    from_scratch = [task for task in tasks if not task.is_pretrained]
    trials = [trial for task in tasks if task.is_pretrained for trial in tables.of_trials(task)]
    sections = [
        "# Benchmark results",
        "[The benchmark's page](head-to-head.md) explains the tasks and the peers. Figures are means ± standard "
        f"errors over seeds. **A signed figure is that method's minus the {(from_scratch + trials)[0].ours}'s**, "
        "seed by seed. Losses are cross-entropies in nats, but regression's is the squared error x 1000.",
    ]
    if from_scratch:
        sections += _from_scratch(from_scratch)
    if trials:
        sections += ["## Fine-tuning", tables.fine_tuning_table(trials)]
    if sweeps := [task for task in tasks if task.is_sweep]:
        sections += ["## Soups", "Here a signed figure is minus the soup's.", tables.soup_table(sweeps)]
    if own_metric:
        note = "Here higher is better, so a negative figure means that the search is ahead."
        sections += ["## Macro F1 and rewards", note, table_of(own_metric)]
    if checkpoints := tables.of_checkpoints(tasks):
        note = "Regret among five ways to use a run's checkpoints:"
        sections += ["## Existing checkpoints", note, tables.regret_table(checkpoints)]
    if whole:
        sections += _details(from_scratch, trials, page.with_suffix(".png"))
    page.write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    print(f"Wrote {page}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.head_to_head", description=__doc__)
    parser.add_argument(
        "--runs", type=Path, default=Path("runs/head_to_head"), help="awa-compare's output folder"
    )
    parser.add_argument(
        "--page", type=Path, default=Path("runs/head_to_head/results.md"), help="the plot goes beside it"
    )
    parser.add_argument("--summary", type=Path, help="also write this page, with the main tables only")
    parser.add_argument("--picture", type=Path, help="also draw the best-known methods alone, to this file")
    options = parser.parse_args(arguments)
    try:
        found = [read_results(path, "comparison") for path in sorted(options.runs.glob("*/results.json"))]
        own_metric = read_tasks(options.runs)
    except ValueError as error:
        parser.error(str(error))
    tasks = [
        Task(results["config"], results["runs"]) for results in found if results["config"]["peers"]["enabled"]
    ]
    if not tasks:
        parser.error(
            f"no results in {options.runs}; run awa-compare --config configs/head_to_head/NAME.yaml first"
        )
    tasks.sort(key=lambda task: (_ORDER.index(task.name) if task.name in _ORDER else len(_ORDER), task.name))
    if len({task.ours for task in tasks if not task.is_sweep}) > 1:
        parser.error(
            f"some results in {options.runs} are from an earlier release; run awa-compare on those tasks again"
        )
    _write_page(tasks, own_metric, options.page, whole=True)
    if options.summary:
        _write_page(tasks, own_metric, options.summary, whole=False)
    if options.picture:
        shown = [task for task in tasks if not task.is_pretrained] or tasks
        views = tables.by_loss(shown) or shown
        draw_losses(
            views, [label for label in tables.regrets(views) if label not in _LESS_KNOWN], options.picture
        )


if __name__ == "__main__":
    main()
