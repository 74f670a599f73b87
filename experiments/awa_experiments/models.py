"""The architectures, and the loss that each kind of target is measured by."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import awa_torch as awa
from awa_experiments.datasets import CONTEXT, Table
from awa_experiments.splits import loader

LossFn = Callable[[Any, Any], Tensor]


class CharacterTransformer(nn.Module):
    def __init__(self, width: int = 64, layers: int = 2) -> None:
        super().__init__()
        self.characters = nn.Embedding(128, width)
        self.positions = nn.Parameter(torch.randn(CONTEXT, width))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 128))

    def forward(self, codes: Tensor) -> Tensor:
        hidden = self.characters(codes) + self.positions
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, device=codes.device)
        for block in self.blocks:
            hidden = block(hidden, src_mask=mask, is_causal=True)
        logits: Tensor = self.head(hidden)
        return logits


def _cnn(channels: int, height: int, width: int) -> nn.Module:
    def stage(inputs: int, outputs: int) -> list[nn.Module]:
        return [
            nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        ]

    features = 32 * (height // 4) * (width // 4)
    head = [
        nn.Flatten(),
        nn.Linear(features, 64, bias=False),
        nn.BatchNorm1d(64),
        nn.ReLU(),
        nn.Linear(64, 10),
    ]
    return nn.Sequential(*stage(channels, 16), *stage(16, 32), *head)


def resnet18(channels: int = 3) -> nn.Module:
    """With the usual stem for small images."""
    import torchvision

    model: nn.Module = torchvision.models.resnet18(num_classes=10)
    model.conv1 = nn.Conv2d(channels, 64, 3, padding=1, bias=False)
    model.maxpool = nn.Identity()
    return model


def build(name: str, table: Table, source: str | None = None) -> nn.Module:
    """`source` names the weights of a pretrained model."""
    shape, is_text = table.inputs.shape[1:], not table.inputs.is_floating_point()
    if (name == "transformer") != is_text or (
        name not in ("linear", "mlp", "transformer") and len(shape) != 3
    ):
        raise ValueError(f"training.model {name!r} does not fit this data set; see the files in configs/.")
    outputs = 1 if table.targets.is_floating_point() else 10
    if name == "linear":
        return nn.Sequential(nn.Flatten(), nn.Linear(shape.numel(), outputs))
    if name == "mlp":
        return nn.Sequential(nn.Flatten(), nn.Linear(shape.numel(), 128), nn.ReLU(), nn.Linear(128, outputs))
    if name == "pretrained_resnet18":
        import timm

        return timm.create_model(str(source), pretrained=True, in_chans=shape[0], num_classes=outputs)
    if name == "cnn":
        return _cnn(*shape)
    return CharacterTransformer() if is_text else resnet18(shape[0])


def training_loss(module: nn.Module, batch: Any) -> Tensor:
    return losses_of(module(batch[0]), batch[1])


def losses_of(outputs: Tensor, targets: Tensor) -> Tensor:
    """Squared error or cross-entropy, for each example."""
    if targets.is_floating_point():
        return F.mse_loss(outputs.squeeze(1), targets, reduction="none")
    losses = F.cross_entropy(outputs.flatten(0, -2), targets.flatten(), reduction="none")
    return losses.view(len(targets), -1).mean(1)


def reported_loss(table: Table) -> LossFn:
    is_classification = table.targets.ndim == 1 and not table.targets.is_floating_point()
    return awa.losses.zero_one if is_classification else training_loss


@torch.no_grad()
def measure(module: nn.Module, table: Table) -> float:
    """The mean reported loss. The module is left in eval mode."""
    module.eval()
    loss, device = reported_loss(table), next(module.parameters()).device
    totals = [
        loss(module, [part.to(device) for part in batch]).cpu().double().sum() for batch in loader(table)
    ]
    return float(sum(totals)) / table.size
