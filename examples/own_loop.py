"""Finish a plain PyTorch loop with the best average of its weights. Needs scikit-learn, for its digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import awa_torch as awa

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
train, val = random_split(TensorDataset(images.float() / 16, labels), [1200, 597])
train_loader, val_loader = DataLoader(train, 32, shuffle=True), DataLoader(val, 128)


@torch.no_grad()
def evaluate(model):
    """One number would do. The loss of each example also gives the report its standard errors."""
    return torch.cat([nn.functional.cross_entropy(model(x), y, reduction="none") for x, y in val_loader])


model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
averager = awa.Averager(model, "snapshots", evaluate=evaluate, mode="min")

for _ in range(8):
    for x, y in train_loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
        averager.step()

result = averager.finish()  # prints the report, and leaves the result in the model
torch.save(model.state_dict(), "averaged.pt")
