"""Finish a Lightning run with the best average of its weights. Needs scikit-learn, for its digits."""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from awa_lightning import AdaptiveWeightedAveraging


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch):
        images, labels = batch
        return nn.functional.cross_entropy(self.net(images), labels)

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def test_step(self, batch):
        self.log("test_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


L.seed_everything(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
train, val, test = random_split(TensorDataset(images.float() / 16, labels), [1000, 400, 397])

model, callback = Classifier(), AdaptiveWeightedAveraging()
trainer = L.Trainer(max_epochs=6, callbacks=[callback])
trainer.fit(model, DataLoader(train, 32, shuffle=True), DataLoader(val, 32))

# The model now holds the result. Test it on data that did not choose it.
trainer.test(model, DataLoader(test, 32))
result = callback.result
print("The result is saved in", result.checkpoint_path)
