"""Reweight an ensemble after a shift: python -m awa_experiments.studies.ensemble

Six MLPs each train on their own examples, under their own distortion. The old weights favour the one that
saw clean images. The new distribution is then one of the distortions, or an even blend of two.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import awa_torch as awa
from awa_experiments import models
from awa_experiments.datasets import Table
from awa_experiments.splits import loader
from awa_experiments.studies.common import Errors, run_study, train
from awa_torch.methods import Choice, Method, Scorer

_DISTORTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "clean": lambda images: images,
    "noisy": lambda images: images + torch.randn_like(images),
    "mirrored": lambda images: images.flip(-1),
    "moved left": lambda images: images.roll(-3, -1),
    "moved right": lambda images: images.roll(3, -1),
    "moved down": lambda images: images.roll(3, -2),
}
_OLD_WEIGHTS = [0.35, 0.25, 0.1, 0.1, 0.1, 0.1]
_SHIFTS = {"one": ["moved right"], "blend": ["clean", "moved down"]}
_STEPS = 1000
_EXAMPLES = (12, 60, 600)


class _Unchanged(Method):
    def choose(self, scorer: Scorer) -> Choice:
        return Choice(torch.tensor(_OLD_WEIGHTS, dtype=torch.float64))


_METHODS: dict[str, str | Method] = {
    "old weights": _Unchanged(),
    "S_peel from the old weights": "peel",
    "S_bern": "bern",
    "best single model": "best",
    "race": "race",
}


def _distorted(table: Table, names: Sequence[str]) -> Table:
    versions = torch.stack([_DISTORTIONS[name](table.inputs) for name in names])
    return Table(versions[torch.randint(len(names), (table.size,)), torch.arange(table.size)], table.targets)


def one_seed(pool: Table, test: Table, seed: int) -> Errors:
    generator = torch.Generator().manual_seed(seed)
    order = torch.randperm(pool.size, generator=generator)
    fresh, shares = (
        pool.take(order[: max(_EXAMPLES)]),
        order[max(_EXAMPLES) :].tensor_split(len(_DISTORTIONS)),
    )
    members = [
        train(models.build("mlp", pool), _distorted(pool.take(rows), [name]), _STEPS, generator)
        for name, rows in zip(_DISTORTIONS, shares, strict=True)
    ]
    errors: Errors = {}
    for shift, names in _SHIFTS.items():
        labelled, shifted_test = _distorted(fresh, names), _distorted(test, names)
        for count in _EXAMPLES:
            data = loader(labelled.take(slice(count)))
            errors[f"{shift}, {count}"] = {
                label: models.measure(
                    awa.reweight_ensemble(members, _OLD_WEIGHTS, data, method=method, seed=seed), shifted_test
                )
                for label, method in _METHODS.items()
            }
    return errors


if __name__ == "__main__":
    run_study("ensemble", one_seed, None)
