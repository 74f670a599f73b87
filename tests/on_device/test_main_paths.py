"""On a device, each way through a run ends where it does on the CPU."""

from contextlib import nullcontext

import lightning.pytorch as pl
import pytest
import torch
from torch import nn

import awa_torch as awa
import pretend_device
from awa_torch._model.batches import moved
from rigs import Classifier, callback, fit
from toys import batches, mlp

CPU = torch.device("cpu")
# A device's own rounding can turn one 0/1 loss, so the tests use a smooth one.
WAYS = {
    "iterates": {},
    "one pass": {"one_pass": True, "holdout": None},
    "means": {"method": "race"},
    "select and compare": {"method": "bern", "combine": "select", "compare": ["ema", "greedy_soup"]},
}


@pytest.fixture(autouse=True)
def _without_float64(monkeypatch):
    monkeypatch.setattr(pretend_device.meter, "has_float64", False)


def assert_alike(there, here):
    torch.testing.assert_close(there, here, check_device=False, rtol=1e-3, atol=1e-4)


def resumed_run(folder, device, options, context=nullcontext):
    model = mlp(nn.BatchNorm1d(8))
    nn.utils.parametrizations.spectral_norm(model[0])
    model.to(device)
    data = {"holdout": batches(60, 1, 60), "train_data": batches(32, batch_size=16)}
    options = {"loss_fn": awa.losses.brier, "max_snapshots": 4, "verbose": False} | data | options
    optimizer, saved = torch.optim.SGD(model.parameters(), 0.1), {}
    halves = [moved(list(batches(48, seed)), device) for seed in (2, 3)]
    with context():
        for half in halves:
            averager = awa.Averager(model, folder, **options)
            averager.load_state_dict(saved)
            for inputs, labels in half:
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(inputs), labels).backward()
                optimizer.step()
                averager.step((inputs, labels))
            saved = averager.state_dict()
        result = averager.finish()
        states = {"result": {name: value.cpu().clone() for name, value in model.state_dict().items()}}
        for which in ("final", "uniform"):
            averager.load(which)
            states[which] = {name: value.cpu().clone() for name, value in model.state_dict().items()}
    assert result.steps[0] < 7 < result.steps[-1] == 12
    assert all(parameter.device == device for parameter in model.parameters())
    return result.weights, result.losses, states


@pytest.mark.parametrize("way", WAYS)
def test_a_resumed_plain_loop(tmp_path, device, way):
    assert_alike(*(resumed_run(tmp_path / d.type, d, WAYS[way]) for d in (device, CPU)))


@pytest.mark.parametrize("way", ["iterates", "one pass", "means"])
def test_with_the_device_as_the_default(tmp_path, device, way):
    there = resumed_run(tmp_path / "there", device, WAYS[way], context=lambda: device)
    assert_alike(there, resumed_run(tmp_path / "here", CPU, WAYS[way]))


class AnyDevice(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


@pytest.mark.parametrize("method", ["online_to_batch", "race"])
def test_the_callback_with_curves_and_finishing_again(tmp_path, device, method):
    outcomes = []
    for root in (device, CPU):
        ours = callback(method=method, loss_fn=awa.losses.brier, max_snapshots=4, curves_every_n_steps=7)
        strategy = pl.strategies.SingleDeviceStrategy(root, accelerator=AnyDevice())
        options = {
            "train": batches(32),
            "val": batches(60, 1, 60),
            "strategy": strategy,
            "accelerator": "auto",
        }
        model, _ = fit(tmp_path / root.type, ours, model=Classifier(True), **options)
        first = ours.result
        assert first.guarantee_kind != "none", first.notes
        assert_alike(ours.finish(model).weights, first.weights)
        outcomes.append((first.losses, model.state_dict()))
    assert_alike(*outcomes)


def test_the_search_by_whole_validations_with_the_running_average(tmp_path, device):
    outcomes = []
    for root in (device, CPU):
        ours = callback(method="search", max_snapshots=4, validate_average=True)
        saver = pl.callbacks.ModelCheckpoint(monitor="awa/val_loss")
        strategy = pl.strategies.SingleDeviceStrategy(root, accelerator=AnyDevice())
        options = {"train": batches(32), "val": batches(60, 1, 30), "enable_checkpointing": True}
        model, made = fit(
            tmp_path / root.type,
            ours,
            saver,
            model=Classifier(True),
            strategy=strategy,
            accelerator="auto",
            **options,
        )
        outcomes.append(
            (ours.result.losses, float(made.callback_metrics["awa/val_loss"]), model.state_dict())
        )
    assert_alike(*outcomes)


@pytest.mark.parametrize("project", [lambda w: w.copy_(w.sign() / 4), lambda w: w.diagonal().fill_(-1)])
def test_the_running_average_of_a_constrained_weight_is_validated(tmp_path, device, project):
    class Projected(Classifier):
        def optimizer_step(self, *args, **kwargs):
            super().optimizer_step(*args, **kwargs)
            project(self.net[0].weight.data)

    ours = callback(method="search", max_snapshots=2, validate_average=True)
    strategy = pl.strategies.SingleDeviceStrategy(device, accelerator=AnyDevice())
    options = {"train": batches(16), "val": batches(8, 1), "max_epochs": 1, "accelerator": "auto"}
    _, made = fit(tmp_path, ours, model=Projected(), strategy=strategy, **options)
    assert made.callback_metrics["awa/val_loss"].isfinite()
