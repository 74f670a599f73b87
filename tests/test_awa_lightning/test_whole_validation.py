"""The Trainer's real validation is the judge, and leaves no trace."""

import random
import re
import signal
from decimal import Decimal

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.demos.boring_classes import ManualOptimBoringModel
from torch.utils.data import DataLoader, Dataset
from torchmetrics import MeanSquaredError, MetricTracker

import awa_torch as awa
from awa_lightning import _internals
from regressors import AtTheEnd, Regressor, lines
from rigs import Trajectory, callback, fit, trainer
from toys import assert_same_state

VAL = lines(200, 1)


def run(folder, model, *others, options=None, **settings):
    ours = callback(**{"method": "search"} | (options or {}))
    _, made = fit(folder, ours, *others, model=model, **{"train": lines(), "val": VAL} | settings)
    return ours, made


class Counting(pl.Callback):
    """The weights, epoch and number of batches of each validation that it takes part in."""

    def __init__(self):
        seen = []
        self.seen = lambda: seen  # in a closure, which nothing puts back

    def on_validation_batch_start(self, trainer, module, batch, index, loader=0):
        if index == 0:
            self.seen().append([tuple(module.net[0].weight.flatten().tolist()), trainer.current_epoch, 0])
        self.seen()[-1][2] += 1


@pytest.mark.parametrize(("method", "most"), [("search", 12), ("race", 24)])
def test_each_model_is_validated_once_whole_and_only_when_training_has_ended(tmp_path, method, most):
    counting = Counting()
    run(
        tmp_path,
        model := Regressor(),
        counting,
        options={"method": method},
        max_epochs=11,
        num_sanity_val_steps=0,
    )
    trainers, ours = counting.seen()[:11], counting.seen()[11:]
    assert [epoch for _, epoch, _ in trainers] == list(range(11))
    assert {epoch for _, epoch, _ in ours} == {10}
    *whole, last = (weights for weights, _, count in ours if count == len(VAL))
    assert most - 2 <= len(set(whole)) == len(whole) <= most
    assert last == tuple(model.net[0].weight.flatten().tolist())
    in_parts = sum(count for *_, count in ours if count < len(VAL))
    assert len(VAL) / 2 < in_parts < len(VAL) if method == "search" else not in_parts


def test_the_printed_table_adds_up_and_is_what_validate_gives(tmp_path):
    class Both(Regressor):
        def validation_step(self, batch):
            self.log_dict(
                {"val_loss": self.error(batch), "val_mae": (self(batch[0]) - batch[1]).abs().mean()}
            )

    model, saver = Both(), ModelCheckpoint(monitor="val_loss")
    ours, made = run(tmp_path, model, saver, enable_checkpointing=True)
    header, *lines = (re.split(" {2,}", line) for line in str(ours.result).splitlines()[3:9])
    rows = {name.removesuffix(" (in use)"): cells for name, *cells in lines}
    assert header[1:3] == ["val_loss", "val_mae"]
    assert rows.pop("best checkpoint")[0] == f"{min(saver.best_k_models.values()):.4g}"
    assert rows.pop("online_to_batch")[0] == f"{ours.result.losses['online_to_batch']:.4g}"
    assert list(rows) == ["final", "uniform", "adaptive"]
    for name, (loss, mae, *difference) in rows.items():
        ours.load(model, name)
        own = made.validate(model, VAL, verbose=False)[0]
        assert (loss, mae) == (f"{own['val_loss']:.4g}", f"{own['val_mae']:.4g}")
        assert name == "final" or Decimal(difference[0].split()[0]) == Decimal(loss) - Decimal(
            rows["final"][0]
        )
    assert "also chose the weights" in ours.result.measured_on


def test_batches_count_by_their_size(tmp_path):
    inputs, targets = VAL.dataset.tensors
    buckets = [part.tolist() for part in (*torch.arange(160).split(40), *torch.arange(160, 200).split(4))]
    model = Regressor()
    ours, _ = run(
        tmp_path, model, options={"method": "race"}, val=DataLoader(VAL.dataset, batch_sampler=buckets)
    )
    losses = {}
    for name in ("final", "uniform"):
        ours.load(model, name)
        losses[name] = torch.stack([model.error((inputs[rows], targets[rows])) for rows in buckets]).detach()
    shares, gaps = torch.tensor([len(rows) / 200 for rows in buckets]), losses["uniform"] - losses["final"]
    assert ours.result.differences["uniform"] == pytest.approx(float(shares @ gaps), rel=1e-3)
    variance = (shares * (gaps - shares @ gaps)).square().sum() * 14 / 13
    assert ours.result.standard_errors["uniform"] == pytest.approx(float(variance.sqrt()), rel=1e-3)
    assert ours.result.guarantee_kind == "asymptotic"


def test_a_figure_that_is_a_mean_only_for_some_models_gives_no_units(tmp_path):
    class Fickle(Regressor):
        def validation_step(self, batch, index):
            self.log("val_loss", self.error(batch), batch_size=16 + int(index * self.error(batch)) % 3)

    assert "no mean of batches" in str(run(tmp_path, Fickle(), options={"method": "race"})[0].result)


def test_a_share_of_the_batches_can_be_kept_from_the_choice_and_a_limit_takes_the_first(tmp_path):
    ours, made = run(tmp_path, Regressor(), options={"method": "race", "report_fraction": 0.25})
    assert "of whose 13 batches 10 also chose" in ours.result.measured_on
    assert ours.result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]))
    ours, _ = run(tmp_path, model := Regressor(), options={"max_holdout_examples": 48})
    first = [part[:48] for part in VAL.dataset.tensors]
    assert ours.result.losses["adaptive"] == pytest.approx(model.error(first).item())


class Measures(pl.Callback):
    def on_validation_batch_end(self, trainer, module, outputs, batch, index):
        if trainer.current_epoch % 2:
            module.log("val_error", module.error(batch))


class Acts(pl.Callback):
    calls = 0

    def on_validation_end(self, *_):
        Acts.calls += 1


@pytest.mark.filterwarnings("ignore:Going by the")
def test_callbacks_that_measure_take_part_in_the_last_epoch_and_others_do_not(tmp_path):
    Acts.calls = 0
    ours, made = run(tmp_path, Regressor(), Measures(), Acts(), options={"monitor": "val_error"})
    assert ours.result.losses["final"] == pytest.approx(float(made.raw_metrics["val_error"]))
    assert Acts.calls == 3


def test_a_fresh_module_is_finished_from_disk_with_its_own_callbacks_at_the_last_epoch(tmp_path):
    way = type("Way", (Regressor,), {"configure_callbacks": lambda _: Measures()})
    with pytest.warns(awa.AwaWarning, match="Going by the first validation"):
        ours, _ = run(tmp_path, first := way(), options={"monitor": "val_error"})
    again = callback(method="search", monitor="val_error").finish(
        second := way(), run_dir=ours.run_dir, holdout=VAL
    )
    assert again.losses == ours.result.losses
    assert_same_state(second, first)


def test_a_loader_that_fetches_whole_batches_and_an_inherited_step(tmp_path):
    class WholeBatches(DataLoader):
        _auto_collation = property(lambda self: False)
        _index_sampler = property(lambda self: self.batch_sampler)

    val = WholeBatches(VAL.dataset, 16, collate_fn=lambda batch: batch)
    ours, made = run(tmp_path, Regressor(), options={"method": "online_to_batch"}, val=val)
    assert ours.result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]))
    with pytest.warns(awa.AwaWarning, match="validation_step logs nothing"):
        trainer(tmp_path, callback(), max_epochs=1).fit(ManualOptimBoringModel())


class Noise:
    def __init__(self):
        self.generators = torch.Generator().manual_seed(1), np.random.default_rng(1), random.Random(1)

    def __call__(self):
        torchs, numpys, pythons = self.generators
        return float(torch.rand((), generator=torchs)) + numpys.random() + pythons.random()


class NoisyRows(Dataset):
    def __init__(self):
        self.noise = Noise()

    def __len__(self):
        return 48

    def __getitem__(self, index):
        return VAL.dataset[index][0] + self.noise(), VAL.dataset[index][1]


class Eventful(AtTheEnd):
    """Validation draws from a generator that training uses, steps the scheduler, and keeps records."""

    def __init__(self):
        super().__init__()
        self.noise, self.tracker, self.history = (
            Noise(),
            MetricTracker(MeanSquaredError(), maximize=False),
            [],
        )
        self.automatic_optimization = False

    def forward(self, inputs):
        return self.net(inputs + 0.1 * self.noise())

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(self.error(batch))
        self.optimizers().step()

    def on_validation_epoch_end(self):
        super().on_validation_epoch_end()
        self.tracker.increment()
        self.history.append(self.current_epoch)
        self.lr_schedulers().step()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.02)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


@pytest.mark.parametrize("options", [{}, {"curves_every_n_steps": 4}])
def test_all_that_validation_changes_is_put_back(tmp_path, options):
    seen = []
    for others in ([], [callback(method="search", max_snapshots=4, **options)]):
        rows, model, trajectory = NoisyRows(), Eventful(), Trajectory()
        loaders = {"train": DataLoader(rows, 8), "val": DataLoader(rows.__class__(), 16)}
        loaders["val"].dataset.noise = rows.noise
        _, made = fit(tmp_path, trajectory, *others, model=model, **loaders)
        rate = made.optimizers[0].param_groups[0]["lr"]
        seen.append((trajectory, (rate, model.history, model.tracker.n_steps, model.noise(), rows.noise())))
    assert_same_state(seen[1][0].states, seen[0][0].states)
    assert seen[1][1] == seen[0][1]


@pytest.mark.parametrize("workers", [0, 1])
def test_every_candidate_meets_the_same_draws_of_the_data_set(tmp_path, workers):
    class Blind(Regressor):
        def validation_step(self, batch):
            self.log_dict({"val_loss": self.error(batch), "noise": batch[0].sum()})

    val = DataLoader(NoisyRows(), 16, num_workers=workers, persistent_workers=bool(workers))
    ours, _ = run(tmp_path, Blind(), options={"method": "uniform"}, val=val, max_epochs=1)
    assert len({figures["noise"] for figures in ours.result.details["figures"].values()}) == 1


class Named(torch.Tensor):
    def clone(self):
        (twin := super().clone()).columns = self.columns
        return twin


def test_a_fitted_threshold_belongs_to_its_candidate(tmp_path):
    class Fits(AtTheEnd):
        def on_validation_epoch_end(self):
            self.threshold.copy_(torch.cat(self.outputs).max())
            self.kept = torch.ones(2).as_subclass(Named)
            super().on_validation_epoch_end()

    model = Fits()
    model.register_buffer("threshold", torch.zeros(()))
    ours, _ = run(tmp_path, model, options={"method": "ema"})
    saved = torch.load(ours.result.checkpoint_path)["state_dict"]["threshold"]
    assert saved == model.threshold
    for name in ("uniform", "adaptive"):
        ours.load(model, name)
        inputs, targets = VAL.dataset.tensors
        assert model.threshold == pytest.approx((model(inputs) - targets).square().max().item())


class Shadow(pl.Callback):
    mean = None

    def on_train_batch_end(self, trainer, module, *_):
        weight = module.net[0].weight.detach()
        self.mean = weight.clone() if self.mean is None else self.mean.lerp(weight, 0.1)

    def on_validation_epoch_start(self, trainer, module):
        if self.mean is not None:
            self.mean, module.net[0].weight.data = module.net[0].weight.data, self.mean

    on_validation_epoch_end = on_validation_epoch_start


def test_someone_elses_ema_is_named_and_the_trained_weights_stay(tmp_path):
    plain, beside = Shadow(), Shadow()
    trained, _ = fit(tmp_path, plain, model=Regressor(), train=lines(), val=VAL)
    with pytest.warns(awa.AwaWarning, match="Shadow puts other weights into the model"):
        ours, _ = run(tmp_path, model := Regressor(), beside)
    assert_same_state(model, trained)
    assert torch.equal(beside.mean, plain.mean)
    assert ours.result.guarantee_kind == "none"


@pytest.mark.parametrize("way", ["raises", "is NaN"])
def test_a_candidate_that_fails_drops_out_and_the_snapshots_stay(tmp_path, way):
    class Brittle(Regressor):
        def validation_step(self, batch):
            self.outputs.append(loss := self.error(batch))
            broken = self.trainer.global_step == 24 and self.net[0].weight[0, 0] < self.least
            self.log(
                "val_loss", {}["early"] if broken and way == "raises" else loss / (not broken) * (not broken)
            )

    model = Brittle()
    model.least = 9
    with pytest.warns(awa.AwaWarning) as caught:
        ours, _ = run(tmp_path, model, options={"keep_snapshots": False}, max_epochs=4, train=lines(96, 0))
    assert any(("KeyError" if way == "raises" else "val_loss is nan") in str(w.message) for w in caught)
    assert len(model.outputs) == 2 + 4 * len(VAL)
    assert ours.result.losses["adaptive"] <= ours.result.losses["final"]
    model.least = 0
    assert "incomplete" not in ours.finish(model).details


@pytest.mark.parametrize(("step", "options"), [(12, {}), (8, {"curves_every_n_steps": 8})])
def test_a_checkpoint_from_a_signal_handler_holds_the_trained_weights(tmp_path, step, options):
    trajectory, path = Trajectory(), tmp_path / "requeue.ckpt"

    class Signals(Regressor):
        def validation_step(self, batch, index):
            trained = trajectory.states.get(self.global_step, {}).get("net.0.weight", self.net[0].weight)
            if index == 2 and not path.exists() and not torch.equal(trained, self.net[0].weight):
                signal.raise_signal(signal.SIGUSR1)
            super().validation_step(batch, index)

    model, undisturbed = Signals(), Regressor()
    before = signal.signal(signal.SIGUSR1, lambda *_: model.trainer.save_checkpoint(path))
    try:
        ours = callback(method="search", **options)
        fit(tmp_path, trajectory, ours, model=model, train=lines(), val=VAL)
    finally:
        signal.signal(signal.SIGUSR1, before)
    saved = torch.load(path)
    assert_same_state(saved["state_dict"], trajectory.states[step])
    assert not saved["callbacks"][ours.state_key]["holds_result"]
    assert run(tmp_path, undisturbed)[0].result.losses == ours.result.losses


def test_a_result_that_measures_worse_always_warns(tmp_path):
    with pytest.warns(awa.AwaWarning, match=r'measures worse .* callback.load\(model, "final"\)'):
        run(tmp_path, AtTheEnd(), options={"method": "uniform"}, max_epochs=1)


def test_lightnings_private_names_are_checked_before_training(tmp_path, monkeypatch):
    _internals.check_internals(trainer(tmp_path))
    monkeypatch.setattr(_internals, "_NAMES", [*_internals._NAMES, "_logger_connector.renamed"])
    with pytest.raises(RuntimeError, match=r"no Trainer\._logger_connector\.renamed"):
        run(tmp_path, Regressor(), trajectory := Trajectory())
    assert not trajectory.states


def test_a_renamed_private_class_is_found_before_training(tmp_path, monkeypatch):
    monkeypatch.delattr("lightning.pytorch.trainer.connectors.data_connector._DataHookSelector")
    with pytest.raises(RuntimeError, match="_DataHookSelector, which awa-torch needs"):
        _internals.check_internals(trainer(tmp_path))
