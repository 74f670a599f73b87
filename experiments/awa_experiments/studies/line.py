"""The search against the same without its line, on test data: python -m awa_experiments.studies.line CONFIG ..."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

import awa_torch as awa
from awa_experiments import datasets
from awa_experiments.config import Config, Data, Peers, Training
from awa_experiments.config_file import read_config
from awa_experiments.head_to_head.scoring import Figures, Memory
from awa_experiments.head_to_head.trainings import Entry, checked, scratch_folder
from awa_experiments.splits import Splits, loader, split
from awa_experiments.summary import Estimate, markdown_table, write_results
from awa_lightning import AdaptiveWeightedAveraging
from awa_torch.methods import Search

# Finishes again by a method, and by the accuracy rather than the loss if that is asked for.
Finish = Callable[[Search, bool], awa.Result]


def _under_lightning(
    config: Config, splits: Splits, seed: int, folder: str
) -> tuple[Finish, Callable[[], Figures]]:
    entry = Entry(config, splits, seed)
    ours = AdaptiveWeightedAveraging(method="search", dirpath=folder, verbose=False)
    entry.fit(ours, val_check_interval=entry.model.steps)

    def finish(method: Search, by_error: bool) -> awa.Result:
        ours.monitor = "val_acc" if by_error else "val_loss"
        return ours.finish(entry.model, method=method)

    return finish, lambda: entry.model.measure(loader(splits.test))


def _under_transformers(
    config: Config, splits: Splits, seed: int, folder: str
) -> tuple[Finish, Callable[[], Figures]]:
    import awa_transformers
    from awa_experiments.head_to_head.fine_tuning import figures_of, trainer_for

    config = replace(config, peers=replace(config.peers, validations=1))
    trainer = trainer_for(config, splits, seed, folder, memory := Memory())
    trainer.add_callback(ours := awa_transformers.AdaptiveWeightedAveraging(method="search", verbose=False))
    trainer.train()
    model: Any = trainer.model

    def finish(method: Search, by_error: bool) -> awa.Result:
        ours.monitor = "eval_accuracy" if by_error else "eval_loss"
        return ours.finish(method=method)

    return finish, lambda: memory.recall("test", model, (), lambda: figures_of(model, splits.test))


def one_seed(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    """For each way of choosing, the test figures with and without the line, its step s and the advice."""
    outcome = {}
    with scratch_folder() as folder:
        train = _under_transformers if config.training.reads_tokens else _under_lightning
        finish, test = train(config, splits, seed, folder)
        for by in ("loss", "error") if config.data.is_classification else ("loss",):
            checked(finish(Search(extrapolate=False), by == "error"))
            without = test()._asdict()
            details = checked(finish(Search(), by == "error")).details
            said = {"step": details["step"], "advice": details.get("advice"), "line": details["line"]}
            outcome[by] = {"without": without, "with": test()._asdict(), **said}
    return outcome


def _row(name: str, by: str, runs: list[dict[str, Any]], has_classes: bool) -> list[str]:
    loss = Estimate.of(100 * (run["with"]["loss"] / run["without"]["loss"] - 1) for run in runs)
    error = Estimate.of(100 * (run["with"]["error"] - run["without"]["error"]) for run in runs)
    hints = [sum(word in (run["advice"] or "") for run in runs) for word in ("overfit", "stopped short")]
    steps = ", ".join(f"{run['step']:g}" for run in runs)
    return [name, by, loss.show(signed=True), error.show(signed=True) * has_classes, steps, *map(str, hints)]


def _config(path: Path, rate: float) -> Config:
    given = read_config(path)
    training = Training(**given["training"])
    training = replace(training, learning_rate=rate * training.learning_rate)
    return Config(
        name=given["name"],
        data=Data(**given["data"]),
        training=training,
        peers=Peers(enabled=True),
        method="search",
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.studies.line", description=__doc__)
    parser.add_argument("configs", type=Path, nargs="+", help="such as those in configs/head_to_head")
    parser.add_argument("--rate", type=float, default=1.0, help="multiplies each config's learning rate")
    parser.add_argument("--seeds", type=int, nargs="+", default=[3000, 3001])
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    options.output.mkdir(parents=True, exist_ok=True)
    rows = [
        [
            "task",
            "chosen by",
            "test loss, %",
            "test error, points",
            "s",
            "said to overfit",
            "said to be short",
        ]
    ]
    for config in (_config(path, options.rate) for path in options.configs):
        tables = datasets.load(config.data.name, config.data.folder, False, config.training.source)
        runs = [one_seed(config, split(config.data, *tables, seed), seed) for seed in options.seeds]
        name = f"{config.name} at {options.rate:g} of its rate" if options.rate != 1 else config.name
        content = {"config": asdict(config), "seeds": options.seeds, "runs": runs}
        write_results(options.output / f"line-{config.name}-{options.rate:g}.json", "study", content)
        rows += [_row(name, by, [run[by] for run in runs], config.data.is_classification) for by in runs[0]]
    print(f"\nWith the line minus without it: mean ± standard error over seeds.\n\n{markdown_table(rows)}")


if __name__ == "__main__":
    main()
