"""Fine-tune one model at several rates, and mix the trials into a better one. Needs scikit-learn, for its digits."""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

import awa_torch as awa

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
train, val, test = torch.randperm(len(images)).split([1000, 400, 397])


def losses_on(rows, model):
    return nn.functional.cross_entropy(model(images[rows]), labels[rows], reduction="none")


def fit(model, rate, steps, after_each_step=lambda: None):
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    for rows in train[torch.randint(len(train), (steps, 16))]:
        optimizer.zero_grad()
        losses_on(rows, model).mean().backward()
        optimizer.step()
        after_each_step()


def averager_of(model, **options):
    return awa.Averager(model, "sweep", evaluate=lambda m: losses_on(val, m).detach(), mode="min", **options)


# Trials mix only if they start from the same weights.
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
fit(model, 0.003, 200)
for rate in (0.02, 0.03, 0.04, 0.05, 0.06):
    trial = copy.deepcopy(model)
    averager = averager_of(trial, tensorboard=f"logs/rate-{rate}", keep_snapshots=False, verbose=False)
    fit(trial, rate, 100, averager.step)
    averager.finish()

result = averager_of(model).soup()  # of every finished run in "sweep"
print(f"On data that did not choose it, the loss is {losses_on(test, model).mean():.4f}.")
