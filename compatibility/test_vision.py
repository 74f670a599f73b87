import lightning as L
import pytest
import segmentation_models_pytorch as smp
import torch
import torch.nn.functional as F
from checks import ModuleCase
from lightly.loss import NTXentLoss
from lightly.models.modules import SimCLRProjectionHead
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset


def blobs(count, size, seed):
    """Noisy pictures of blobs, and their masks."""
    generator = torch.Generator().manual_seed(seed)
    shapes = F.interpolate(torch.randn(count, 1, 3, 3, generator=generator), size, mode="bilinear")
    return shapes + 0.3 * torch.randn(count, 3, size, size, generator=generator), (shapes > 0).long()


class Segmenter(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = smp.Unet(
            "mobilenet_v2", encoder_depth=2, encoder_weights=None, decoder_channels=(8, 8)
        )
        self.loss = smp.losses.DiceLoss(smp.losses.BINARY_MODE)
        self.counts = []

    def training_step(self, batch, index):
        images, masks = batch
        return self.loss(self.network(images), masks)

    def validation_step(self, batch, index):
        images, masks = batch
        self.counts.append(
            smp.metrics.get_stats(self.network(images).sigmoid(), masks, "binary", threshold=0.5)
        )

    def on_validation_epoch_end(self):
        counts = [torch.cat(column) for column in zip(*self.counts, strict=True)]
        self.log_dict({"valid_dataset_iou": smp.metrics.iou_score(*counts, reduction="micro")})
        self.counts.clear()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


@pytest.mark.library("segmentation-models-pytorch")
class TestSegmentation(ModuleCase):
    """The only figure is an IoU, logged at the epoch's end."""

    measures = ("valid_dataset_iou",)
    mode = "max"
    needs_monitor = True

    def fit(self, callbacks):
        training = DataLoader(TensorDataset(*blobs(80, 16, seed=0)), 8, shuffle=True)
        validation = DataLoader(TensorDataset(*blobs(160, 16, seed=1)), 16)
        return self.train(Segmenter(), callbacks, 4, training, validation)

    @torch.no_grad()
    def predict(self, model):
        return model.eval().network(blobs(4, 16, seed=2)[0])


class TwoViews(Dataset):
    def __init__(self, count, seed):
        self.images, _ = blobs(count, 8, seed)

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        image = self.images[index]
        return [image + 0.5 * torch.randn_like(image) for _ in range(2)]


class SimCLR(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Conv2d(3, 8, 3, stride=2), nn.ReLU(), nn.Flatten())
        self.head = SimCLRProjectionHead(72, 32, 16)
        self.criterion = NTXentLoss()

    def forward(self, images):
        return self.head(self.backbone(images))

    def training_step(self, views, index):
        return self.criterion(*map(self, views))

    def validation_step(self, views, index):
        self.log("val_loss", self.criterion(*map(self, views)))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.06)


@pytest.mark.library("lightly")
class TestContrastive(ModuleCase):
    tolerance = 0.03  # the views are random, and an image's negatives are the rest of its batch

    def fit(self, callbacks):
        training = DataLoader(TwoViews(320, seed=0), 32, shuffle=True, drop_last=True)
        return self.train(SimCLR(), callbacks, 4, training, DataLoader(TwoViews(320, seed=1), 32))

    @torch.no_grad()
    def predict(self, model):
        return model.eval()(blobs(4, 8, seed=2)[0])
