import math

import pytest
import torch
from torch import nn

from awa_torch.losses import brier, capped, zero_one

same = nn.Identity()
logits = torch.tensor([[2.0, 0.0], [0.0, 0.0], [math.nan, 1.0]])


def test_zero_one_and_brier():
    labels = torch.tensor([0, 1, 1])
    assert zero_one(same, (logits, labels)).tolist() == pytest.approx([0, 1, math.nan], nan_ok=True)
    assert brier(same, (logits, labels))[:2].tolist() == pytest.approx([(1 / (1 + math.e**2)) ** 2, 0.25])


def test_binary_logits_soft_labels_and_pixels():
    assert zero_one(same, (torch.tensor([[1.0], [-1.0]]), torch.tensor([1.0, 1.0]))).tolist() == [0, 1]
    assert zero_one(same, (logits[:1], torch.tensor([[0.75, 0.25]]))).tolist() == [0.25]
    pixels = torch.tensor([[[1.0, 1, 1, 0], [0, 0, 0, 1]]])
    assert zero_one(same, (pixels, torch.zeros(1, 4, dtype=torch.long))).tolist() == [0.25]


@pytest.mark.parametrize(
    "batch",
    [
        {"x": logits},
        (logits[:, :1], torch.tensor([0.3, 2.0, 1.0])),
        (logits, torch.tensor([0, 1, 2])),
        (logits, logits + 3),
    ],
)
def test_what_is_not_classification_is_refused_with_the_remedy(batch):
    with pytest.raises(ValueError, match="pass loss_fn"):
        zero_one(same, batch)


def test_capping_hides_neither_nan_nor_a_negative_loss():
    losses = capped(lambda module, batch: batch, 2)(None, torch.tensor([-1, math.nan, math.inf]))
    assert losses.tolist() == pytest.approx([-0.5, math.nan, 1], nan_ok=True)
