"""The search through evaluate=, by macro F1 and by reward: python -m awa_experiments.own_metric"""

import argparse
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import torch

from awa_experiments.head_to_head.trainings import scratch_folder
from awa_experiments.own_metric import rare_classes
from awa_experiments.own_metric.results import TASKS, table_of, write_task


def _trainer_of(task: str) -> Callable[[int, str, bool], dict[str, float]]:
    if task == "rare-classes":
        return rare_classes.one_seed
    from awa_experiments.own_metric import agents  # only these tasks need Stable-Baselines3

    return agents.dqn_on_cartpole if task == "dqn" else agents.sac_on_pendulum


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.own_metric", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", help="by default, those of the published results")
    parser.add_argument("--quick", action="store_true", help="tiny runs, to check that everything works")
    parser.add_argument("--output", type=Path, default=Path("runs/head_to_head"))
    options = parser.parse_args(arguments)
    if set(options.only) != {"rare-classes"} and find_spec("stable_baselines3") is None:
        parser.error("dqn and sac need Stable-Baselines3. Run: pip install stable-baselines3")
    torch.set_num_threads(1)
    options.output.mkdir(parents=True, exist_ok=True)
    finished = {}
    for task in options.only:
        runs = []
        for seed in options.seeds or TASKS[task].seeds:
            print(f"{task}: seed {seed}", flush=True)
            with scratch_folder() as folder:
                try:
                    runs.append({"seed": seed, "scores": _trainer_of(task)(seed, folder, options.quick)})
                except (OSError, ValueError) as error:
                    parser.error(str(error))
            write_task(options.output, task, runs)
        finished[task] = runs
    print(f"\nHigher is better. A signed figure is minus the search's.\n\n{table_of(finished)}")


if __name__ == "__main__":
    main()
