"""A plain training loop with an Averager, for tests that need weights which have really been trained."""

import torch
from torch import nn

import awa_torch as awa
from toys import batches


def cross_entropy(module, batch):
    return nn.functional.cross_entropy(module(batch[0]), batch[1], reduction="none")


def uniform(kind="iterates"):
    method = awa.methods.Uniform()
    method.snapshots = kind
    return method


def train(model, folder, epochs=2, after_step=None, data=None, lr=0.1, **options):
    """The unfinished Averager, and the state after each step. By default it will take the mean of all."""
    defaults = {
        "method": uniform(),
        "loss_fn": cross_entropy,
        "holdout": batches(48, 1, 48),
        "verbose": False,
    }
    averager, states = awa.Averager(model, folder, **defaults | options), []
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr)
    for _ in range(epochs):
        for batch in batches() if data is None else data:
            optimizer.zero_grad()
            cross_entropy(model, batch).mean().backward()
            optimizer.step()
            if after_step:
                with torch.no_grad():
                    after_step(len(states) + 1)
            averager.step()
            states.append(held_by(model))
    return averager, states


def held_by(model):
    """The parameters and buffers themselves, whatever the state dict makes of them."""
    return {
        name: value.detach().clone() for name, value in (*model.named_parameters(), *model.named_buffers())
    }


def mean_of(states, name):
    return torch.stack([state[name] for state in states]).mean(0)
