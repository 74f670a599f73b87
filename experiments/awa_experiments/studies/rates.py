"""Tune a task's learning rate on development data: python -m awa_experiments.studies.rates CONFIG --rates ..."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from awa_experiments import datasets
from awa_experiments.cli import parse_config
from awa_experiments.config import Config
from awa_experiments.head_to_head.scoring import Figures, Memory
from awa_experiments.head_to_head.trainings import Entry, scratch_folder
from awa_experiments.splits import Splits, loader, split
from awa_experiments.summary import Estimate, markdown_table, write_results


def _final_iterate(config: Config, splits: Splits, seed: int) -> Figures:
    if not config.training.reads_tokens:
        entry = Entry(config, splits, seed)
        entry.fit(limit_val_batches=0)
        return entry.model.measure(loader(splits.test))
    from awa_experiments.head_to_head.fine_tuning import figures_of, trainer_for

    with scratch_folder() as folder:
        trainer: Any = trainer_for(config, splits, seed, folder, Memory())
        trainer.args.eval_strategy = "no"
        trainer.train()
        return figures_of(trainer.model, splits.test)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.rates", description=__doc__)
    parser.add_argument("config", help="such as one of those in configs/head_to_head")
    parser.add_argument("--rates", type=float, nargs="+", required=True)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3000, 3001])
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    try:
        config = parse_config(["--config", options.config, "--data.development=true"])
        recipes = [replace(config.training, learning_rate=rate) for rate in options.rates]
        tables = datasets.load(config.data.name, config.data.folder, False, config.training.source)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    runs, rows = [], [["rate", "development loss of the final iterate"]]
    for recipe in recipes:
        trial = replace(config, training=recipe)
        losses = [
            _final_iterate(trial, split(config.data, *tables, seed), seed).loss for seed in options.seeds
        ]
        runs.append({"rate": recipe.learning_rate, "losses": losses})
        rows.append([f"{recipe.learning_rate:g}", Estimate.of(losses).show(4)])
        print(f"{config.name} at {': '.join(rows[-1])}", flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    content = {"config": asdict(config), "seeds": options.seeds, "runs": runs}
    write_results(options.output / f"rates-{config.name}.json", "study", content)
    print(f"\n{markdown_table(rows)}")


if __name__ == "__main__":
    main()
