import lightning as L
import matplotlib.pyplot as plt
import pytest
import torch
from checks import ModuleCase
from torchgeo.datamodules import NonGeoDataModule
from torchgeo.datasets import NonGeoDataset
from torchgeo.trainers import SemanticSegmentationTask


class Lakes(NonGeoDataset):
    """Four bands, of which the last shows water."""

    def __init__(self, split):
        generator = torch.Generator().manual_seed(["train", "val"].index(split))
        self.images = 255 * torch.rand(96, 4, 8, 8, generator=generator)

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return {"image": self.images[index], "mask": (self.images[index, 3] > 128).long()}

    def plot(self, sample):
        figure = plt.figure(figsize=(0.2, 0.2))
        figure.figimage(sample["prediction"])
        return figure


class LakesDataModule(NonGeoDataModule):
    def __init__(self):
        super().__init__(Lakes, batch_size=12)

    def setup(self, stage):
        super().setup("fit")
        self.predict_dataset = self.val_dataset


@pytest.mark.library("torchgeo")
class TestTorchGeo(ModuleCase):
    """The data module normalises each batch by the Trainer's stage, and validation sends plots to the logger."""

    def fit(self, callbacks):
        task = SemanticSegmentationTask("fcn", in_channels=4, num_classes=2, num_filters=8, lr=0.01)
        return self.train(task, callbacks, 3, datamodule=LakesDataModule())

    def predict(self, model):
        return torch.cat(L.Trainer(accelerator="cpu", logger=False).predict(model, LakesDataModule()))
