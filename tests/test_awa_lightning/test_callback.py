import math
import pickle
import random
import threading

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader

import awa_torch as awa
from rigs import METHODS, Classifier, Trajectory, callback, fit, trainer
from toys import Endless, assert_same_state, batches, blobs, mlp

each_method = pytest.mark.parametrize("method", METHODS)


def cross_entropy(module, batch):
    return nn.functional.cross_entropy(module(batch[0]), batch[1], reduction="none")


def test_the_papers_rule_alone(tmp_path, capsys):
    ours, trajectory = callback(method="online_to_batch", verbose=True), Trajectory()
    model, _ = fit(tmp_path, ours, trajectory, enable_progress_bar=True)
    result = ours.result
    assert result.steps == list(range(1, 25))
    adaptive = awa.average(trajectory.states.values(), result.weights)
    torch.testing.assert_close(model.state_dict(), adaptive)
    assert_same_state(Classifier.load_from_checkpoint(result.checkpoint_path), model)
    ours.load(model, "final")
    assert_same_state(model, trajectory.last)
    ours.load(model, "uniform")
    torch.testing.assert_close(model.state_dict(), awa.average(trajectory.states.values(), [1 / 24] * 24))
    printed = capsys.readouterr()
    assert all(
        part in printed.out for part in ("of disk", "final", "uniform", "adaptive", "+/-", result.guarantee)
    )
    assert "awa: scoring" in printed.err
    assert_same_state(
        Classifier.load_from_checkpoint(pickle.loads(pickle.dumps(ours)).result.checkpoint_path), adaptive
    )


def test_selection_returns_a_snapshot_bit_for_bit_and_no_bar_is_shown_unasked(tmp_path, capsys):
    ours, trajectory = callback(combine="select"), Trajectory()
    model, _ = fit(tmp_path, ours, trajectory, model=Classifier(batchnorm=True))
    assert_same_state(model, trajectory.states[ours.result.selected_step])
    assert ours.result.guarantee_kind == "exact"
    assert "awa" not in "".join(capsys.readouterr())


class Jittered(torch.utils.data.Dataset):
    def __init__(self, seed):
        self.data = blobs(96, seed)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, label = self.data[index]
        return inputs + 0.1 * (random.random() + np.random.rand() + torch.rand(())), label


class Observing(Classifier):
    """Any forward pass moves a buffer that training depends on."""

    def __init__(self):
        super().__init__(batchnorm=True, dropout=0.3)
        self.register_buffer("calls", torch.zeros(()))
        self.net.append(nn.LazyLinear(3))

    def forward(self, inputs):
        self.calls += 1
        return self.net(inputs + 1e-3 * self.calls)


@pytest.mark.parametrize("curves", [None, 10])
@pytest.mark.parametrize(("method", "epochs"), [("online_to_batch", 1), *((method, 3) for method in METHODS)])
def test_training_is_bit_identical_with_and_without_the_callback(tmp_path, method, epochs, curves):
    def run(*callbacks):
        pl.seed_everything(0)
        trajectory, loaders = Trajectory(), [DataLoader(Jittered(seed), 8, shuffle=True) for seed in (0, 1)]
        options = {"max_epochs": epochs, "num_sanity_val_steps": 0}
        fit(tmp_path, *callbacks, trajectory, model=Observing(), train=loaders[0], val=loaders[1], **options)
        return trajectory, (torch.rand(1).item(), random.random(), np.random.rand())

    (plain, plain_draws), (watched, draws) = (
        run(),
        run(callback(method=method, curves_every_n_steps=curves, max_snapshots=8)),
    )
    assert_same_state(watched.states, plain.states)
    assert (watched.metrics, draws) == (plain.metrics, plain_draws)


def test_the_race_returns_the_model_that_it_scored(tmp_path):
    scored = []

    def loss(module, batch):
        scored.append(torch.cat([value.flatten().double() for value in module.state_dict().values()]))
        return awa.losses.zero_one(module, batch)

    ours = callback(method="race", loss_fn=loss, holdout=batches(400, 2, batch_size=400), report_fraction=0)
    model, _ = fit(tmp_path, ours, model=Classifier(batchnorm=True, lr=1.0), max_epochs=4)
    assert ours.result.summary.startswith("mean of steps")
    returned = torch.cat([value.flatten().double() for value in model.state_dict().values()])
    # Once in the race, and once for the table.
    assert sum(torch.equal(state, returned) for state in scored) >= 2
    torch.testing.assert_close(model.net[1].running_mean, model.net[0](blobs().tensors[0]).mean(0))


@each_method
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("epochs", [1, 2])
def test_precisions(tmp_path, method, precision, epochs):
    ours = callback(method=method, max_snapshots=64, loss_fn=awa.losses.brier)
    trajectory = Trajectory()
    model, _ = fit(
        tmp_path, ours, trajectory, model=Classifier(batchnorm=True), precision=precision, max_epochs=epochs
    )
    weights = [state["net.0.weight"] for state in trajectory.states.values()]
    exact = sum(w * value.double() for w, value in zip(ours.result.weights, weights, strict=True))
    torch.testing.assert_close(model.net[0].weight.data, exact.to(weights[0].dtype))


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_the_searchs_result_is_returned_as_it_was_scored(tmp_path, precision):
    model, ours = Classifier(batchnorm=True, lr=1.0), callback(method="search")
    _, made = fit(tmp_path, ours, model=model, precision=precision)
    (again,) = made.validate(model, batches(160, seed=1), verbose=False)
    assert again["val_loss"] == ours.result.losses["adaptive"] < ours.result.losses["final"]


@each_method
def test_accumulation_gives_one_snapshot_for_each_optimizer_step(tmp_path, method):
    ours = callback(method=method, every_n_steps=1)
    fit(tmp_path, ours, train=batches(80), accumulate_grad_batches=4, max_epochs=1)
    assert ours.result.steps == [1, 2, 3]


class TwoOptimizers(Classifier):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(cross_entropy(self, batch).mean())
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.SGD(self.net[layer].parameters(), 0.1) for layer in (0, -1)]


@each_method
def test_a_jumping_counter_loses_no_snapshot(tmp_path, method):
    ours = callback(method=method, every_n_steps=3)
    fit(tmp_path, ours, model=TwoOptimizers(), max_epochs=1)
    assert [step for step in ours.result.steps if step != 23] == [4, 6, 10, 12, 16, 18, 22, 24]


@each_method
@pytest.mark.filterwarnings("ignore:.*weight_norm.* is deprecated")
def test_weight_norm_lazy_layers_and_uncopyable_attributes(tmp_path, method):
    model, ours = Classifier(), callback(method=method)
    model.lock = threading.Lock()
    model.net = nn.Sequential(
        nn.utils.weight_norm(nn.Linear(4, 8)),
        nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
        nn.LazyLinear(3),
    )
    fit(tmp_path, ours, model=model)
    assert awa.losses.zero_one(model, blobs(1000, 2).tensors).mean() < 0.4


class Regression(pl.LightningModule):
    """Dict batches that need the data module's hooks, and no forward()."""

    def __init__(self):
        super().__init__()
        self.net = mlp(nn.BatchNorm1d(8))

    def errors(self, batch):
        return (self.net(batch.pop("ready"))[:, 0] - batch["target"]).square()

    def training_step(self, batch, index):
        return self.errors(batch).mean()

    def validation_step(self, batch, index):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Hooked(pl.LightningDataModule):
    def train_dataloader(self, seed=0):
        return DataLoader([{"raw": inputs, "target": label.float()} for inputs, label in blobs(96, seed)], 8)

    def val_dataloader(self):
        return self.train_dataloader(1)

    def on_before_batch_transfer(self, batch, index):
        return batch | {"moved": batch.pop("raw")}

    def on_after_batch_transfer(self, batch, index):
        return batch | {"ready": batch.pop("moved")}


@pytest.mark.parametrize(
    ("method", "loss", "epochs", "kind"),
    [
        ("race", Regression.errors, 2, "asymptotic"),
        ("online_to_batch", awa.losses.capped(Regression.errors, 4), 1, "convex"),
    ],
)
def test_other_models_pass_a_loss(tmp_path, method, loss, epochs, kind):
    ours = callback(method=method, loss_fn=loss)
    trainer(tmp_path, ours, max_epochs=epochs).fit(Regression(), Hooked())
    assert ours.result.guarantee_kind == kind
    assert 0 < ours.result.losses["adaptive"] < 1


@pytest.mark.parametrize(
    "options", [{}, {"max_epochs": 1}, {"check_val_every_n_epoch": 2, "num_sanity_val_steps": 0}]
)
@pytest.mark.parametrize(
    ("loss", "remedy"),
    [(cross_entropy, "capped"), (lambda m, b: m(b[0]).sigmoid(), 'reduction="none"')],
)
def test_a_bad_loss_is_reported_before_the_first_step(tmp_path, options, loss, remedy):
    trajectory = Trajectory()
    with pytest.raises(ValueError, match=remedy):
        fit(tmp_path, callback(method="online_to_batch", loss_fn=loss), trajectory, **options)
    assert not trajectory.states


@pytest.mark.parametrize(
    ("method", "fault", "cause"),
    [
        *((method, lambda: 1 / 0, "ZeroDivisionError") for method in METHODS),
        ("online_to_batch", lambda: 2, r"outside \[0, 1\]"),
        (awa.methods.Race(bounded=True), lambda: 2, r"outside \[0, 1\]"),
        ("search", lambda: math.nan, "had a finite loss"),  # it takes a loss of any size
    ],
)
def test_a_loss_that_fails_at_the_end_costs_nothing(tmp_path, method, fault, cause):
    def loss(module, batch):
        return awa.losses.zero_one(module, batch) + (fault() if module.global_step else 0)

    ours, trajectory = callback(method=method, loss_fn=loss), Trajectory()
    expected = callback(method=method, loss_fn=None if method == "online_to_batch" else awa.losses.zero_one)
    with pytest.warns(awa.AwaWarning, match=f"keeps its trained weights.*{cause}"):
        model, _ = fit(tmp_path, ours, trajectory)
    assert_same_state(model, trajectory.last)
    assert_same_state(Classifier.load_from_checkpoint(ours.result.checkpoint_path), trajectory.last)
    assert ours.result.guarantee_kind == "none"
    ours.finish(model, loss_fn=awa.losses.zero_one)
    assert_same_state(model, fit(tmp_path, expected)[0])


@each_method
def test_if_every_snapshot_is_nan_the_live_weights_stay(tmp_path, method):
    trajectory = Trajectory()
    with pytest.warns(awa.AwaWarning, match="No snapshot is usable"):
        model, _ = fit(tmp_path, callback(method=method), trajectory, model=Classifier(lr=math.inf))
    assert_same_state(model, trajectory.last)


@each_method
@pytest.mark.parametrize("options", [{"max_steps": 1}, {"fast_dev_run": True}, {"fast_dev_run": 4}])
def test_a_run_too_short_to_average_keeps_its_weights(tmp_path, method, options):
    ours, trajectory = callback(method=method), Trajectory()
    model, _ = fit(tmp_path, ours, trajectory, **options)
    assert_same_state(model, trajectory.last)
    assert "Nothing was averaged" in str(ours.result)
    ours.load(model, "adaptive")
    assert_same_state(model, trajectory.last)


@each_method
@pytest.mark.parametrize(
    ("options", "stopper", "last_step"),
    [
        ({"max_epochs": 10}, lambda: [EarlyStopping("val_loss", min_delta=9, patience=3)], 48),
        ({"max_epochs": -1, "max_steps": 7}, list, 7),
        ({"max_epochs": -1, "max_time": {"seconds": 0}, "min_steps": 5, "min_epochs": 0}, list, 5),
    ],
)
def test_runs_that_stop_early_have_a_result(tmp_path, method, options, stopper, last_step):
    ours = callback(method=method)
    model, made = fit(tmp_path, ours, *stopper(), **options)
    assert ours.result.steps[-1] == last_step
    assert len(ours.result.steps) >= 5
    assert_same_state(Classifier.load_from_checkpoint(ours.result.checkpoint_path), model)
    assert (made.max_epochs, made.max_steps) == (options["max_epochs"], options.get("max_steps", -1))


@each_method
@pytest.mark.parametrize("as_validation", [False, True])
def test_endless_streams(tmp_path, method, as_validation):
    held_out = Endless(10**6)
    loader = DataLoader(held_out, 50)
    ours = callback(method=method, holdout=None if as_validation else loader, batchnorm_examples=64)
    options = {
        "max_epochs": -1,
        "max_steps": 6,
        "limit_val_batches": 4,
        "val": loader if as_validation else None,
    }
    fit(tmp_path, ours, model=Classifier(batchnorm=True), train=DataLoader(Endless(), 8), **options)
    assert ours.result.steps == [1, 2, 3, 4, 5, 6]
    details = ours.result.details
    # The search, which also stands in for a race on four batches, validates each candidate on 200 examples.
    validated = 200 * len(details["candidates"]) if method != "online_to_batch" else 0
    assert held_out.served <= (500 + validated if as_validation else 10_050)
