"""A run that goes on until it is told to stop, and whose every iterate is known."""

import itertools
import time
import warnings

import torch

import awa_torch as awa


def iterates(first, last):
    return torch.sin(torch.arange(first, last + 1.0, dtype=torch.float64)[:, None] * torch.arange(1, 9) / 7)


def train(place, started=None, enough=None, outcome=None, steps=None):
    warnings.simplefilter("error", awa.AwaWarning)
    model = torch.nn.Linear(8, 1, bias=False)
    options = {"mode": "min", "max_snapshots": 8, "sum_every_n_steps": 1, "verbose": False}
    averager = awa.Averager(model, place, evaluate=lambda m: m.weight.square().mean().item(), **options)
    for step in itertools.count(1):
        model.weight.data.copy_(iterates(step, step))
        averager.step()
        if step % 40 == 0:
            averager.state_dict()
            if started:
                started.set()
        if step == steps or (enough and enough.is_set()):
            break
        time.sleep(0.005 if enough else 0)
    found = step, averager.finish().losses, model.weight.tolist()
    if outcome:
        outcome.put(found)
    return found
