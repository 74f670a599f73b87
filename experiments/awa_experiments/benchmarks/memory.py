"""Peak memory, in training and in finishing."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    in_fresh_process,
    peak_above,
    random_table,
    require_scored,
    resident_bytes,
    stack_of_layers,
    wander,
)
from awa_experiments.splits import loader


class Cost(NamedTuple):
    model_bytes: int
    training_bytes: int
    finishing_bytes: int


def _cost(parent: Path, method: str, parameters: int, snapshots: int, examples: int) -> Cost:
    model, holdout = stack_of_layers(parameters), loader(random_table(examples, 500), 100)
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        floor = resident_bytes()
        with peak_above(floor) as peak:
            averager = awa.Averager(
                model,
                folder,
                loss_fn=awa.losses.zero_one,
                method=method,
                holdout=holdout,
                max_snapshots=snapshots,
                verbose=False,
            )
            wander(model, averager, 2 * snapshots)  # long enough to thin once and fill up again
            averager.state_dict()
            training = peak()
        with peak_above(floor) as peak:
            result = averager.finish()
            finishing = peak()
    require_scored(result)
    return Cost(sum(parameter.nbytes for parameter in model.parameters()), training, finishing)


def _warmed_cost(parent: Path, method: str, parameters: int, snapshots: int, examples: int) -> Cost:
    warnings.simplefilter("ignore", awa.AwaWarning)  # random models on random labels
    _cost(parent, method, 1, 2, 100)  # pages in the library code, which is not a copy of the model
    return _cost(parent, method, parameters, snapshots, examples)


def memory(setup: Setup) -> Iterator[Row]:
    for method in ("online_to_batch", "search"):
        for snapshots in setup.pick((32, 320), (2,)):
            cost = in_fresh_process(
                _warmed_cost, setup.folder, method, setup.pick(10_000_000, 1), snapshots, 400
            )
            for phase, extra in (("training", cost.training_bytes), ("finishing", cost.finishing_bytes)):
                what = f"Extra peak memory in {phase}, {method}, {snapshots} snapshots, against the model"
                yield Row(
                    what,
                    f"{extra / 1e6:.0f} MB against {cost.model_bytes / 1e6:.0f} MB",
                    extra / cost.model_bytes,
                    3,
                )
