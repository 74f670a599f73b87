"""A plain loop with an evaluate(model) of its own."""

import torch
from torch import nn

import awa_torch as awa
from toys import batches, blobs, mlp, state_of

HELD_OUT = blobs(64, 1).tensors


@torch.no_grad()
def losses_of(model):
    return nn.functional.cross_entropy(model(HELD_OUT[0]), HELD_OUT[1], reduction="none").double()


def evaluate(model):
    return losses_of(model).mean().item()


def noisy():
    """Batches so small that the iterates jump about, and an average is better."""
    return batches(24, batch_size=2)


def train(model, averager, data):
    """Returns the state after each step."""
    optimizer, states = torch.optim.SGD(model.parameters(), 0.3), []
    for inputs, labels in data:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        averager.step()
        states.append(state_of(model))
    return states


def trained(folder, model=None, epochs=3, **options):
    """The model, its unfinished Averager, and the state after each step."""
    model = mlp() if model is None else model
    averager = awa.Averager(
        model, folder, **{"evaluate": evaluate, "mode": "min", "verbose": False} | options
    )
    return model, averager, train(model, averager, list(noisy()) * epochs)
