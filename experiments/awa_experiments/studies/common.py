"""What the studies share: their options, a short training loop and their report."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import nn

from awa_experiments import datasets, models
from awa_experiments.datasets import Table
from awa_experiments.summary import Estimate, markdown_table, write_results

# The test error of each method (inner key) in each setting (outer key), for one seed.
Errors = dict[str, dict[str, float]]


def train(model: nn.Module, table: Table, steps: int, generator: torch.Generator) -> nn.Module:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    model.train()
    for rows in torch.randint(table.size, (steps, 64), generator=generator):
        optimizer.zero_grad()
        models.training_loss(model, table.take(rows)).mean().backward()
        optimizer.step()
    return model


def _table(runs: list[Errors]) -> str:
    """The first method is the reference for the paired differences."""
    settings = list(runs[0])
    reference, *others = runs[0][settings[0]]

    def errors(setting: str, method: str) -> list[float]:
        return [100 * run[setting][method] for run in runs]

    rows = [
        ["", *settings],
        [f"{reference}: test error, %", *(Estimate.of(errors(s, reference)).show() for s in settings)],
    ]
    for method in others:
        gaps = [Estimate.paired(errors(s, method), errors(s, reference)).show(signed=True) for s in settings]
        rows.append([method, *gaps])
    return markdown_table(rows)


def run_study(
    name: str, one_seed: Callable[[Table, Table, int], Errors], arguments: Sequence[str] | None
) -> None:
    parser = argparse.ArgumentParser(prog=f"python -m awa_experiments.studies.{name}")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5)))
    parser.add_argument("--data", choices=["fashion_mnist", "digits"], default="fashion_mnist")
    parser.add_argument("--folder", help="where the data set's files are")
    parser.add_argument("--output", type=Path, default=Path("runs/studies"))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    try:
        tables = datasets.load(options.data, options.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    runs = []
    for seed in options.seeds:
        print(f"seed {seed}", flush=True)
        torch.manual_seed(seed)
        runs.append(one_seed(*tables, seed))
    options.output.mkdir(parents=True, exist_ok=True)
    write_results(
        options.output / f"{name}.json", "study", {"data": options.data, "seeds": options.seeds, "runs": runs}
    )
    print(f"\nMean ± standard error. Rows after the first are paired differences from it.\n\n{_table(runs)}")
