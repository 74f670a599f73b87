"""What a soup costs, for few runs and for many."""

import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import torch

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    in_fresh_process,
    peak_above,
    resident_bytes,
    stack_of_layers,
    wander,
)


def _save_runs(folder: Path, runs: int, parameters: int) -> None:
    model = stack_of_layers(parameters)
    for _ in range(runs):
        averager = awa.Averager(model, folder, method="final", keep_snapshots=False, verbose=False)
        wander(model, averager, 2)
        averager.finish()


def _soup(folder: Path, parameters: int) -> tuple[int, float]:
    """The validations, and the extra memory in copies of the model. Every run joins, which costs most."""
    model, calls = stack_of_layers(parameters), count()
    averager = awa.Averager(model, folder, evaluate=lambda _: next(calls), mode="max", verbose=False)
    with peak_above(resident_bytes()) as peak:
        result = averager.soup()
        extra = peak()
    if result.details["soup"]["members"] != result.details["soup"]["runs"]:
        raise RuntimeError(f"Not every run joined, so the costs are not the highest:\n{result}")
    return next(calls), extra / sum(parameter.nbytes for parameter in model.parameters())


def _warmed_soup(small: Path, folder: Path, parameters: int) -> tuple[int, float]:
    _soup(small, 1)  # pages in the library code, which is not a copy of the model
    return _soup(folder, parameters)


def soups(setup: Setup) -> Iterator[Row]:
    parameters = setup.pick(10_000_000, 1)
    for runs in setup.pick((5, 50), (2,)):
        with tempfile.TemporaryDirectory(dir=setup.folder) as name, torch.no_grad():
            _save_runs(small := Path(name, "small"), 2, 1)
            _save_runs(folder := Path(name, "sweep"), runs, parameters)
            validations, copies = in_fresh_process(_warmed_soup, small, folder, parameters)
        yield Row(
            f"Validations in a soup of {runs} runs, against 2n", f"{validations}", validations / (2 * runs), 1
        )
        yield Row(
            f"Extra peak memory in a soup of {runs} runs, against the model",
            f"{copies:.2f} copies",
            copies,
            3,
        )
