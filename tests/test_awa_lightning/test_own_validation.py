"""Scoring by the figure that a module's own validation gives."""

import math
import re
from itertools import cycle

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import CombinedLoader
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import awa_torch as awa
from awa_torch._evaluation.classifier import Predictions, fitting_loss
from regressors import WAYS, AtTheEnd, Collection, MetricObject, Regressor, lines
from rigs import Classifier, Trajectory, callback, fit, trainer
from toys import assert_same_state, batches, blobs


def run(folder, model, *others, options=None, **settings):
    ours = callback(**{"max_snapshots": 4} | dict(model.options) | (options or {}))
    _, made = fit(folder, ours, *others, model=model, **{"train": lines(), "val": lines(104, 1)} | settings)
    return ours.result, made


def validated(made, model, loader=None):
    return made.validate(model, lines(104, 1) if loader is None else loader, verbose=False)[0]


@pytest.mark.parametrize(("way", "method"), [*zip(WAYS * 2, cycle(["online_to_batch", "race", "search"]))])
def test_the_table_gives_the_modules_own_figure(tmp_path, way, method):
    plain, watched, model = Trajectory(), Trajectory(), way()
    val = lines(104, 1, batch_size=12)
    _, before = fit(tmp_path, plain, model=way(), train=lines(), val=val)
    result, made = run(tmp_path, model, watched, options={"method": method}, val=val)
    assert (watched.metrics, made.raw_metrics) == (plain.metrics, before.callback_metrics)
    assert_same_state(watched.states, plain.states)
    assert getattr(model, "outputs", []) == []
    assert (result.measure, result.mode) == (way.name, "max" if way.name in ("val/elbo", "fit") else "min")
    assert result.losses["final"] == pytest.approx(float(made.raw_metrics[way.name]), rel=1e-5)
    assert result.losses["adaptive"] == pytest.approx(validated(made, model, val)[way.name], rel=1e-5)
    if method == "search" or issubclass(way, MetricObject | Collection | AtTheEnd):
        assert result.guarantee_kind == "none"
        assert method == "search" or "is no mean of batches (a loss_fn" in str(result)
    else:
        assert result.guarantee_kind == ("asymptotic" if method == "race" else "convex")
        assert "takes its batches for independent draws" in result.guarantee
        assert ("mapped into [0, 1]" in result.guarantee) == (method != "race")
    assert f"{result.losses['adaptive']:.4g}" in str(result).splitlines()[1].partition(way.name)[2]
    assert awa.Result.read(result.run_dir).measure == way.name


class Wreck(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 23:
            trainer.optimizers[0].param_groups[0]["lr"] = 0
            module.net[0].weight.data += 40


@pytest.mark.parametrize("way", [Regressor, MetricObject, AtTheEnd])
@pytest.mark.parametrize("method", ["search", "race", "best", "bern"])
def test_every_method_moves_in_the_measures_direction(tmp_path, way, method):
    options = {"method": method, "max_snapshots": 8}
    result, _ = run(tmp_path, way(), Wreck(), options=options, max_epochs=4, val=lines(400, 1))
    assert result.weights[-1] < result.baseline[-1] / 4
    assert (result.differences["adaptive"] > 0) == (result.mode == "max")


@pytest.mark.parametrize(
    ("watcher", "name", "mode"),
    [
        (lambda: ModelCheckpoint(monitor="val_rmse"), "val_rmse", "min"),
        (lambda: EarlyStopping("closeness", mode="max", patience=99), "closeness", "max"),
        (lambda: EarlyStopping("train_loss", patience=99), "val_loss", "min"),
    ],
)
def test_what_the_trainer_monitors_comes_before_the_loss(tmp_path, watcher, name, mode):
    class Everything(AtTheEnd):
        def training_step(self, batch, index):
            self.log("train_loss", loss := self.error(batch))
            return loss

        def validation_step(self, batch, index):
            super().validation_step(batch, index)
            self.log_dict({"val_loss": self.error(batch), "closeness": -self.error(batch)})

    result, _ = run(tmp_path, Everything(), watcher(), enable_checkpointing=True)
    assert (result.measure, result.mode) == (name, mode)


class OnlyReturns(Regressor):
    def validation_step(self, batch, index):
        return self.error(batch)


class OnlyTrains(Regressor):
    validation_step = pl.LightningModule.validation_step


@pytest.mark.parametrize(
    ("way", "name"), [(OnlyReturns, "validation_step's loss"), (OnlyTrains, "training_step's loss")]
)
def test_a_loss_that_is_only_returned(tmp_path, way, name):
    model = way()
    result, _ = run(tmp_path, model, options={"holdout": lines(104, 1)}, val=None)
    assert result.measure == name
    assert result.losses["adaptive"] == pytest.approx(
        model.error(lines(104, 1).dataset.tensors).item(), rel=1e-5
    )


def test_one_pass_with_no_validation_is_scored_on_the_training_stream(tmp_path):
    result, _ = run(
        tmp_path,
        OnlyTrains(),
        options={"method": "online_to_batch"},
        train=lines(256),
        val=None,
        max_epochs=1,
    )
    assert (result.guarantee_kind, result.scores[:2].isfinite().all()) == ("convex", True)


def silent(self, batch, index):
    self.error(batch)


def ambiguous(self, batch, index):
    self.log_dict({"kl_loss": 1.0, "reconstruction_loss": self.error(batch), "sharpness": 2.0})


def accuracies_only(self, batch, index):
    self.log("val_acc", accuracy := (self.error(batch) < 9).float())
    self.log("val_f1", accuracy / 2)
    return accuracy


@pytest.mark.parametrize(("sanity", "stream"), [(0, True), (2, False)])
@pytest.mark.parametrize(
    ("step", "options", "message", "remedy"),
    [
        (silent, {}, "logs nothing", {"method": "ema"}),
        (ambiguous, {}, "'kl_loss', 'reconstruction_loss', 'sharpness'", None),
        (ambiguous, {"monitor": "val_loss"}, "does not log 'val_loss'", None),
        (accuracies_only, {}, "monitor='val_acc', mode='max'", None),
    ],
)
def test_a_missing_figure_is_warned_of_at_once_and_the_remedy_works_without_training_again(
    tmp_path, step, options, message, remedy, stream, sanity
):
    model, trajectory = type("Way", (Regressor,), {"validation_step": step})(), Trajectory()
    ours, val = (
        callback(max_snapshots=4, **options),
        DataLoader(list(lines(104, 1)), None) if stream else lines(104, 1),
    )
    with pytest.warns(awa.AwaWarning, match=message) as caught:
        fit(tmp_path, ours, trajectory, model=model, train=lines(), val=val, num_sanity_val_steps=sanity)
    early, late = (str(warning.message) for warning in caught if warning.category is awa.AwaWarning)
    # What the sanity check does not log, a real validation may.
    assert early.startswith("Going by the first validation")
    assert late.startswith("Averaging failed, so the model keeps its trained weights")
    assert_same_state(model, trajectory.last)
    vars(ours).update(remedy or dict(re.findall(r"(monitor|mode)='(\w+)'", early)))
    assert len(ours.finish(model).steps) > 1


@pytest.mark.parametrize("name", ["val_neg_mse", "val_neg_log_loss"])
def test_a_name_that_only_resembles_a_loss_is_maximised(tmp_path, name):
    way = type(
        "Way", (Regressor,), {"validation_step": lambda self, batch: self.log(name, -self.error(batch))}
    )
    result, _ = run(tmp_path, way(), options={"method": "search", "monitor": name})
    assert result.mode == "max"
    assert result.losses["adaptive"] >= result.losses["final"] > result.losses["uniform"]


def test_no_direction_is_suggested_for_a_name_that_states_none(tmp_path):
    way = type(
        "Way",
        (Regressor,),
        {"validation_step": lambda self, batch: self.log("val/score", -self.error(batch))},
    )
    with pytest.raises(ValueError, match="monitor='val/score', mode='min' or 'max'"):
        run(tmp_path, way(), options={"method": "search"})


@pytest.mark.parametrize(
    "loss_fn", [None, lambda module, batch: 1 / 0, lambda module, batch: [1 / (12 - module.global_step)]]
)
def test_a_method_that_scores_nothing_never_fails_over_a_loss(tmp_path, loss_fn):
    model, trajectory = type("Way", (Regressor,), {"validation_step": silent})(), Trajectory()
    result, _ = run(tmp_path, model, trajectory, options={"method": "uniform", "loss_fn": loss_fn})
    torch.testing.assert_close(
        model.state_dict(), awa.average(map(trajectory.states.get, range(1, 13)), [1 / 12] * 12)
    )
    assert result.steps[-1] == 12
    assert math.isnan(result.losses["adaptive"])
    assert "could not be measured" in str(result)


def test_a_loss_fn_may_give_one_number_and_may_log(tmp_path):
    def loss(module, batch):
        module.log("stray", 1.0)
        return module.error(batch)

    model = Regressor()
    result, made = run(tmp_path, model, options={"method": "race", "loss_fn": loss}, val=lines(104, 1, 12))
    assert result.losses["adaptive"] == pytest.approx(
        model.error(lines(104, 1).dataset.tensors).item(), rel=1e-5
    )
    assert (result.guarantee_kind, "stray" in made.callback_metrics) == ("asymptotic", False)
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        run(tmp_path, Regressor(), options={"method": "online_to_batch", "loss_fn": loss})


class Noisy(Regressor):
    def error(self, batch):
        return super().error((batch[0] + torch.randn_like(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-7)


@pytest.mark.parametrize(
    "loss_fn",
    [None, lambda module, batch: (module(batch[0] + torch.randn_like(batch[0])) - batch[1]).square()],
)
def test_every_model_meets_the_same_random_numbers(tmp_path, loss_fn):
    result, _ = run(tmp_path, Noisy(), options={"method": "race", "loss_fn": loss_fn})
    assert 0 < abs(result.differences["uniform"]) < 1e-3
    assert result.standard_errors["uniform"] < 1e-3


def test_a_model_that_takes_only_whole_batches_gets_the_loaders_own(tmp_path):
    class Rigid(Regressor):
        def forward(self, inputs):
            return self.net(inputs.view(16, 4))

    result, made = run(tmp_path, Rigid(), val=lines(104, 1, drop_last=True))
    assert result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]))
    assert result.measured_on.startswith("96 held-out")


@pytest.mark.parametrize("stream", [False, True])
def test_a_limited_validation_epoch_is_the_one_measured(tmp_path, stream):
    val = DataLoader(list(lines(200, 1)), None) if stream else lines(200, 1)
    result, made = run(tmp_path, Regressor(), val=val, limit_val_batches=5)
    assert result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]))


@pytest.mark.parametrize("monitor", [None, "val_loss/dataloader_idx_1"])
def test_several_validation_loaders(tmp_path, monitor):
    class Several(Regressor):
        def validation_step(self, batch, index, dataloader_idx):
            self.log("val_loss", self.error(batch) + 1000 * dataloader_idx)

    result, made = run(tmp_path, Several(), options={"monitor": monitor}, val=[lines(104, 1), lines(64, 2)])
    assert result.losses["final"] == pytest.approx(
        float(made.raw_metrics[monitor or "val_loss/dataloader_idx_0"])
    )


@pytest.mark.parametrize("as_holdout", [False, True])
def test_combined_validation_loaders_stay_combined(tmp_path, as_holdout):
    class Paired(Regressor):
        def validation_step(self, batch, index):
            self.log("val_loss", self.error(batch["a"]) + self.error(batch["b"]), batch_size=16)

    both = [CombinedLoader({"a": lines(96, 1), "b": lines(96, 2)}, "max_size_cycle") for _ in range(2)]
    result, made = run(tmp_path, Paired(), options={"holdout": both[1] if as_holdout else None}, val=both[0])
    assert result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]))


@pytest.mark.parametrize("loss_fn", [None, lambda module, batch: (module(batch[0]) - batch[1]).square()])
def test_the_modules_own_eval_hook_runs(tmp_path, loss_fn):
    class Rescales(Regressor):
        scale = 1

        def forward(self, inputs):
            return self.scale * self.net(inputs)

        def on_validation_model_eval(self):
            self.scale = 3

        def on_validation_model_train(self):
            self.scale = 1

    model = Rescales()
    result, made = run(tmp_path, model, options={"method": "race", "loss_fn": loss_fn, "report_fraction": 0})
    assert result.losses["final"] == pytest.approx(float(made.raw_metrics["val_loss"]), rel=1e-5)
    assert model.scale == 1


def test_tensorboard_names_the_measure_and_gets_nothing_from_our_scoring(tmp_path):
    class Writes(Regressor):
        def validation_step(self, batch, index):
            super().validation_step(batch, index)
            self.logger.experiment.add_scalar("direct", 1, self.global_step)

    logger = TensorBoardLogger(tmp_path)
    result, _ = run(
        tmp_path, Writes(), logger=logger, num_sanity_val_steps=0, options={"curves_every_n_steps": 6}
    )
    events = EventAccumulator(logger.log_dir, {"scalars": 0}).Reload()
    assert events.Scalars("awa/val_loss/final")[0].value == pytest.approx(result.losses["final"])
    assert [event.step for event in events.Scalars("awa/curve/val_loss/adaptive")] == [6, 12]
    assert len(events.Scalars("direct")) == 2 * 7


class Autoencoder(Classifier):
    def __init__(self):
        super().__init__()
        self.net, self.decoder = nn.Linear(4, 8), nn.Linear(8, 4)

    def training_step(self, batch, index):
        return nn.functional.mse_loss(self.decoder(self(batch[0])), batch[0])

    def validation_step(self, batch, index):
        self.log("val_loss", self.training_step(batch, index))


def test_an_autoencoder_is_not_taken_for_a_classifier(tmp_path):
    ours = callback(method="bern", max_snapshots=4)
    fit(tmp_path, ours, model=Autoencoder())
    assert ours.result.measure == "val_loss"
    mute, trajectory = type("Mute", (Autoencoder,), {"validation_step": lambda *_: None})(), Trajectory()
    with pytest.warns(awa.AwaWarning, match="0/1 loss does not evidently fit"):
        fit(tmp_path, ours, trajectory, model=mute)
    assert_same_state(mute, trajectory.last)
    assert ours.result.guarantee_kind == "none"


class LuckyCode(Autoencoder):
    def forward(self, inputs):
        return 0.01 * self.net(inputs) + nn.functional.pad(inputs[:, :3], (0, 5))


def test_a_code_that_matches_the_labels_is_no_classifier_if_validation_ignores_them(tmp_path):
    ours = callback(max_snapshots=4)
    fit(tmp_path, ours, model=LuckyCode())
    assert ours.result.measure == "val_loss"


def test_outputs_that_would_do_far_better_under_other_names_are_no_classifiers():
    labels = torch.arange(500).remainder(10).sort().values.unsqueeze(1)

    def loss_if(right):
        guesses = torch.where(labels < right, labels, right + (labels + 1) % (10 - right))
        return fitting_loss([Predictions(labels, guesses, torch.full((500, 1), -5.0), None)])

    assert (loss_if(right=3), loss_if(right=7)) == (None, awa.losses.zero_one)


def test_a_classifier_that_has_learnt_nothing_keeps_the_zero_one_loss(tmp_path):
    ours = callback(method="online_to_batch", max_snapshots=2)
    fit(tmp_path, ours, model=Classifier(lr=1e-6), max_epochs=1)
    assert ours.result.measure == "0/1 loss"


def test_a_classifier_keeps_the_zero_one_loss_even_if_its_end_is_wrecked(tmp_path):
    ours = callback(method="best")
    model, _ = fit(tmp_path, ours, Wreck(), model=Classifier(lr=0.5))
    assert ours.result.measure == "0/1 loss"
    assert awa.losses.zero_one(model, blobs(500, 2).tensors).mean() < 0.4


def test_a_single_sigmoid_output_is_a_probability(tmp_path):
    class Probability(Regressor):
        def forward(self, inputs):
            return self.net(inputs).sigmoid()

        def error(self, batch):
            return nn.functional.binary_cross_entropy(self(batch[0]), batch[1])

    data = [lines(count, seed).dataset.tensors for count, seed in ((256, 0), (200, 1))]
    train, val = (DataLoader(TensorDataset(inputs, (targets > 0).float()), 16) for inputs, targets in data)
    model = Probability()
    result, _ = run(
        tmp_path, model, options={"method": "online_to_batch", "report_fraction": 0}, train=train, val=val
    )
    wrong = (model(data[1][0]) > 0.5) != (data[1][1] > 0)
    assert (result.measure, result.losses["adaptive"]) == (
        "0/1 loss",
        pytest.approx(wrong.double().mean().item()),
    )
    assert result.losses["adaptive"] < 0.2


def test_a_fresh_module_is_finished_with_the_runs_batch_hooks(tmp_path):
    class Shifted(pl.LightningDataModule):
        def train_dataloader(self):
            return lines()

        def val_dataloader(self):
            return lines(104, 1)

        def on_after_batch_transfer(self, batch, index):
            return batch[0], batch[1] + (100 if self.trainer.training else 50)

    ours = callback(max_snapshots=4)
    made = trainer(tmp_path, ours)
    made.fit(Regressor(), Shifted())
    first = ours.result
    assert ours.finish(Regressor(), made).losses == first.losses
    with pytest.raises(ValueError, match="transfer hooks, which are not at hand"):
        callback().finish(Regressor(), run_dir=ours.run_dir, holdout=lines(104, 1))
    ready = [(inputs, targets + 50) for inputs, targets in lines(104, 1)]
    with pytest.warns(awa.AwaWarning, match="transfer hooks, which are not at hand"):
        callback().finish(Regressor(), run_dir=ours.run_dir, holdout=ready)


def test_the_exact_race_shows_one_bar_and_scores_few_passes(tmp_path, capsys):
    seen = []

    class Counts(Classifier):
        def forward(self, inputs):
            seen.append(len(inputs) * (self.current_epoch == 3))
            return self.net(inputs)

    ours = callback(method="race", loss_fn=awa.losses.zero_one)
    fit(tmp_path, ours, model=Counts(), val=batches(5000, 1, 500), max_epochs=3, enable_progress_bar=True)
    assert sum(seen) <= 8 * 5000
    counts = [
        (int(n), int(total))
        for n, total in re.findall(r"awa: scoring.*?(\d+)/(\d+)", capsys.readouterr().err)
    ]
    assert counts == sorted(counts)
    assert len({total for _, total in counts}) == 1
    assert ours.result.guarantee_kind == "exact"
