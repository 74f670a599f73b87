"""A classifier on data with rare classes, scored by macro F1."""

from functools import partial

import torch
from sklearn.metrics import f1_score
from torch import nn

from awa_experiments import datasets, models
from awa_experiments.datasets import Table
from awa_experiments.own_metric.contenders import VALIDATIONS, Contenders

_IMBALANCE, _STEPS, _BATCH_SIZE = 50, 6400, 128
_HELD_OUT = 0.2


def long_tailed(table: Table) -> Table:
    """Each class keeps fewer of its examples than the one before, down to a fiftieth for the last."""
    classes, kept = int(table.targets.max()) + 1, []
    for label in range(classes):
        rows = (table.targets == label).nonzero().flatten()
        kept.append(rows[: round(len(rows) / _IMBALANCE ** (label / (classes - 1)))])
    return table.take(torch.cat(kept))


@torch.no_grad()
def _macro_f1(table: Table, model: nn.Module) -> list[float]:
    return [100 * f1_score(table.targets, model(table.inputs).argmax(1), average="macro", zero_division=0)]


def one_seed(seed: int, folder: str, quick: bool) -> dict[str, float]:
    pool, test = datasets.load("digits" if quick else "fashion_mnist")
    torch.manual_seed(seed)
    pool = long_tailed(pool.take(torch.randperm(pool.size)))
    order, held_out = torch.randperm(pool.size), round(_HELD_OUT * pool.size)
    holdout, train = pool.take(order[:held_out]), pool.take(order[held_out:])

    model, steps = models.build("mlp", train), 60 if quick else _STEPS
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    contenders = Contenders(model, partial(_macro_f1, holdout), folder)
    for step, rows in enumerate(torch.randint(train.size, (steps, _BATCH_SIZE)), 1):
        optimizer.zero_grad()
        models.training_loss(model, train.take(rows)).mean().backward()
        optimizer.step()
        contenders.step()
        if step % (steps // VALIDATIONS) == 0:
            contenders.validate()
    return contenders.scores(partial(_macro_f1, long_tailed(test)))
