"""A soup against the best trial of a sweep: python -m awa_experiments.studies.soups CONFIG"""

import argparse
import random
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from torch import nn

import awa_torch as awa
from awa_experiments import datasets
from awa_experiments.cli import parse_config
from awa_experiments.config import Config
from awa_experiments.datasets import Table
from awa_experiments.head_to_head.fine_tuning import figures_of, trainer_for
from awa_experiments.head_to_head.scoring import Memory
from awa_experiments.head_to_head.trainings import scratch_folder
from awa_experiments.splits import Splits, split
from awa_experiments.summary import Estimate, markdown_table, write_results
from awa_transformers import AdaptiveWeightedAveraging

_MONITORS = ("loss", "error")
_SPREAD = 6  # of the rates, round the config's


def _load(config: Config, path: str | Path) -> Any:
    if config.data.is_classification:
        return hf.AutoModelForSequenceClassification.from_pretrained(path)
    import peft

    return peft.PeftModel.from_pretrained(
        hf.AutoModelForCausalLM.from_pretrained(str(config.training.source)), path
    )


@torch.no_grad()
def _measured(model: nn.Module, table: Table) -> dict[str, float]:
    """A language model's error is that of its guess at each next token."""
    if table.targets.ndim == 1:
        return figures_of(model, table)._asdict()
    logits = (model.eval()(input_ids=tokens).logits[:, :-1].flatten(0, 1) for tokens in table.inputs.split(8))
    sums = torch.zeros(2, dtype=torch.float64)
    for guesses, tokens in zip(logits, table.inputs.split(8), strict=True):
        targets = tokens[:, 1:].flatten()
        loss = nn.functional.cross_entropy(guesses, targets, reduction="sum")
        sums += torch.stack([loss, (guesses.argmax(1) != targets).sum()])
    return dict(zip(_MONITORS, (sums / table.inputs[:, 1:].numel()).tolist(), strict=True))


def _train_trials(config: Config, splits: Splits, seed: int, trials: int, folder: str) -> None:
    """They share their start, and differ in their rate, their weight decay and the order of their data."""
    draw = random.Random(seed)
    for trial in range(trials):
        rate = config.training.learning_rate * _SPREAD ** draw.uniform(-0.5, 0.5)
        recipe = replace(config.training, learning_rate=rate, weight_decay=draw.uniform(0, 0.1))
        trainer = trainer_for(replace(config, training=recipe), splits, seed, folder, Memory())
        trainer.args.seed = trainer.args.data_seed = seed * trials + trial
        trainer.args.run_name, trainer.args.eval_strategy = f"trial {trial}", hf.IntervalStrategy.NO
        trainer.add_callback(AdaptiveWeightedAveraging(keep_snapshots=False, verbose=False))
        trainer.train()


def _sweep(config: Config, splits: Splits, seed: int, trials: int) -> dict[str, Any]:
    outcome = {}
    with scratch_folder() as folder:
        _train_trials(config, splits, seed, trials, folder)
        for monitor in _MONITORS:
            result = awa.average_checkpoints(
                Path(folder, "_awa"),
                output := Path(folder, monitor),
                evaluate=lambda path: _measured(_load(config, path), splits.holdout),
                monitor=monitor,
                mode="min",
                verbose=False,
            )
            paths = {"soup": output, "best trial": result.details["checkpoints"][0]}
            tested = {
                name: _measured(_load(config, path), splits.test)[monitor] for name, path in paths.items()
            }
            outcome[monitor] = tested | {"members": len(result.details["soup"]["members"])}
    return outcome


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.soups", description=__doc__)
    parser.add_argument("config", help="a task for transformers, such as configs/head_to_head/lora.yaml")
    parser.add_argument("--seeds", type=int, nargs="+", default=[5000, 5001, 5002], help="one for each sweep")
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    try:
        config = parse_config(["--config", options.config])
        tables = datasets.load(config.data.name, config.data.folder, False, config.training.source)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    runs = []
    for seed in options.seeds:
        runs.append(_sweep(config, split(config.data, *tables, seed), seed, options.trials))
        print(f"{config.name}, seed {seed}: {runs[-1]}", flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    content = {"config": asdict(config), "seeds": options.seeds, "runs": runs}
    write_results(options.output / f"soups-{config.name}.json", "study", content)
    rows = [["chosen and tested by", "best trial", "soup", "soup minus best trial"]]
    for monitor in _MONITORS:
        best, soup = ([run[monitor][name] for run in runs] for name in ("best trial", "soup"))
        cells = (
            Estimate.of(best).show(4),
            Estimate.of(soup).show(4),
            Estimate.paired(soup, best).show(4, signed=True),
        )
        rows.append([monitor, *cells])
    print(f"\n{markdown_table(rows)}")


if __name__ == "__main__":
    main()
