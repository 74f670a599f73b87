"""Small models and data. Nothing here imports Lightning."""

import copy

import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import awa_torch as awa


def blobs(count=96, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (count,), generator=generator)
    inputs = torch.randn(count, 4, generator=generator) + 1.5 * nn.functional.one_hot(labels, 4)
    return TensorDataset(inputs.to(dtype), labels)


def batches(count=96, seed=0, batch_size=8, **options):
    return DataLoader(blobs(count, seed), batch_size, **options)


def mlp(*middle, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.ReLU(), nn.Linear(8, 3))


class Endless(IterableDataset):
    def __init__(self, seed=0):
        self.seed, self._served = seed, []  # a plain counter would be put back after scoring

    @property
    def served(self):
        return len(self._served)

    def __iter__(self):
        for repeat in range(10**9):
            for example in blobs(64, self.seed + repeat):
                self._served.append(repeat)
                yield example


class Clock(nn.Module):
    """Its one weight is the step number, so a loss can tell which snapshot it is scoring."""

    def __init__(self):
        super().__init__()
        self.time = nn.Parameter(torch.zeros((), dtype=torch.float64))


def half(module, batch):
    return torch.full((len(batch),), 0.5)


def numbers(count=200, batch_size=16, start=0):
    return DataLoader(range(start, start + count), batch_size)


def record(model, folder, steps, change=None, **options):
    """An Averager that has seen `change(model, step)` applied for each step. By default the clock ticks."""
    options = {"method": "online_to_batch", "loss_fn": half, "holdout": numbers(), "verbose": False} | options
    averager = awa.Averager(model, folder, **options)
    advance(averager, model, range(1, steps + 1), change)
    return averager


def advance(averager, model, steps, change=None):
    for step in steps:
        with torch.no_grad():
            change(model, step) if change else model.time.fill_(step)
        averager.step()


class Given(awa.methods.Method):
    needs_examples = False

    def __init__(self, weights, snapshots="iterates"):
        self.weights, self.snapshots = weights, snapshots

    def choose(self, scorer):
        return awa.methods.Choice(torch.tensor(self.weights, dtype=torch.float64))


def state_of(model):
    return copy.deepcopy(model.state_dict())


def assert_same_state(first, second):
    first, second = (state_of(item) if isinstance(item, nn.Module) else item for item in (first, second))
    torch.testing.assert_close(dict(first), dict(second), rtol=0, atol=0, equal_nan=True)


class MergingAdapter(nn.Module):
    """Folds its low-rank update into the frozen weight for evaluation, as loralib's layers do."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.weight = nn.Parameter(torch.randn(3, 4), requires_grad=False)
        self.a, self.b, self.merged = nn.Parameter(torch.randn(2, 4)), nn.Parameter(torch.zeros(3, 2)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += (self.b @ self.a).detach() * (-1 if mode else 1)
            self.merged = not mode
        return super().train(mode)

    def forward(self, inputs):
        return inputs @ (self.weight if self.merged else self.weight + self.b @ self.a).T
