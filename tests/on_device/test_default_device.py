"""The user's code meets the default device that they have set."""

import lightning.pytorch as pl
import pytest
import torch

from rigs import Classifier, callback, fit
from toys import batches


class WithOffsets(Classifier):
    def forward(self, inputs):
        return self.net(inputs + torch.arange(4) / 4)


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.parametrize("holdout", [None, list(batches(24, 2))])
def test_validation_makes_its_tensors_where_training_does(tmp_path, device, holdout):
    ours = callback(method="search", max_snapshots=4, holdout=holdout, validate_average=True)
    strategy = pl.strategies.SingleDeviceStrategy(device, accelerator=AnyDevice())
    options = {"model": WithOffsets(batchnorm=True), "train": batches(32), "val": batches(24, 1)}
    with device:
        fit(tmp_path, ours, strategy=strategy, accelerator="auto", **options)
    for which in ("final", "uniform", "adaptive"):
        ours.load(model := WithOffsets(batchnorm=True).eval(), which)
        inputs, labels = map(torch.cat, zip(*holdout or options["val"], strict=True))
        on_the_cpu = torch.nn.functional.cross_entropy(model(inputs), labels).item()
        assert ours.result.losses[which] == pytest.approx(on_the_cpu, rel=1e-3), which
