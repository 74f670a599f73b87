"""What passing iterates over costs in test loss: python -m awa_experiments.studies.spacing CONFIG ..."""

import argparse
import copy
import statistics
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import LambdaCallback

import awa_torch as awa
from awa_experiments import datasets
from awa_experiments.cli import parse_config
from awa_experiments.config import Config
from awa_experiments.head_to_head.trainings import Entry, checked, scratch_folder
from awa_experiments.splits import Splits, loader, split
from awa_experiments.summary import markdown_table, write_results
from awa_experiments.training import Stepping

_PLAIN, _VALIDATED, _STOPPED = _WAYS = "as planned", "with the running average", "a twentieth of the plan"
_RUNNING = "the running average itself"
_VALIDATIONS = 8


def _excesses(config: Config, splits: Splits, seed: int) -> dict[str, float]:
    """By how many percent the default's test loss exceeds that from every iterate. One run feeds all of them."""
    entry, test = Entry(config, splits, seed), loader(splits.test)
    model, holdout = entry.model, entry.holdouts[entry.full]
    with scratch_folder() as folder:
        averagers = {
            (way, every): awa.Averager(
                model,
                folder,
                evaluate=lambda _: model.measure(holdout).loss,
                mode="min",
                train_data=model.train_dataloader(),
                total_steps=model.steps * (20 if way == _STOPPED else 1),
                sum_every_n_steps=every,
                verbose=False,
            )
            for way, every in product(_WAYS, (1, None))
        }

        def validate(*_: Any) -> None:
            for every in (1, None) if model.global_step % (model.steps // _VALIDATIONS or 1) == 0 else ():
                averagers[_VALIDATED, every].validate()

        model.fit([Stepping(*averagers.values()), LambdaCallback(on_train_batch_end=validate)])
        trained, losses = copy.deepcopy(model.state_dict()), {}
        for every in (1, None):
            with averagers[_VALIDATED, every].averaged():
                losses[_RUNNING, every] = model.measure(test).loss
        for case, averager in averagers.items():
            model.load_state_dict(trained)
            checked(averager.finish())
            losses[case] = model.measure(test).loss
    return {way: 100 * (losses[way, None] / losses[way, 1] - 1) for way in (*_WAYS, _RUNNING)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.spacing", description=__doc__)
    parser.add_argument("configs", nargs="+", help="such as configs/head_to_head/constant.yaml")
    parser.add_argument("--seeds", type=int, nargs="+", default=[5100, 5101])
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    runs: list[dict[str, Any]] = []
    for path in options.configs:
        try:
            config = parse_config(["--config", path])
            tables = datasets.load(config.data.name, config.data.folder, False, config.training.source)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        for seed in options.seeds:
            excesses = _excesses(config, split(config.data, *tables, seed), seed)
            print(f"{config.name}, seed {seed}: {excesses}", flush=True)
            runs.append({"task": config.name, "seed": seed, "excesses": excesses})
    options.output.mkdir(parents=True, exist_ok=True)
    write_results(options.output / "spacing.json", "study", {"runs": runs})
    rows = [["excess test loss", "mean", "worst"]]
    for way in (*_WAYS, _RUNNING):
        found = [run["excesses"][way] for run in runs]
        rows.append([way, f"{statistics.mean(found):+.2f}%", f"{max(found):+.2f}%"])
    print(f"\n{markdown_table(rows)}")


if __name__ == "__main__":
    main()
