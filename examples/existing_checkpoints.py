"""Find the best average of the checkpoints that a run has left. Needs scikit-learn, for its digits."""

from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import awa_torch as awa

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

# An ordinary run, without awa-torch, that saves a checkpoint after each epoch.
Path("checkpoints").mkdir(exist_ok=True)
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
for epoch in range(12):
    for x, y in DataLoader(TensorDataset(images[:1200], labels[:1200]), 32, shuffle=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    torch.save(model.state_dict(), f"checkpoints/epoch-{epoch}.pt")


@torch.no_grad()
def evaluate(path):
    """One number would do. The loss of each example also gives the report its standard errors."""
    model.load_state_dict(torch.load(path, weights_only=True))
    return nn.functional.cross_entropy(model.eval()(images[1200:]), labels[1200:], reduction="none")


result = awa.average_checkpoints("checkpoints", "averaged.pt", evaluate=evaluate, mode="min", force=True)
model.load_state_dict(torch.load("averaged.pt", weights_only=True))
