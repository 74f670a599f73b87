"""Validating, checkpointing and stopping on the running average."""

import os
import re
import signal
from contextlib import ExitStack, suppress

import lightning.pytorch as pl
import pytest
import schedulefree
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

import awa_torch as awa
from naive import running_average
from recordings import full_disk
from regressors import Regressor, lines
from rigs import Classifier, RaiseAt, Trajectory, callback, fit, trainer
from toys import MergingAdapter, assert_same_state, batches, state_of

VAL = lines(104, 1)


def live(**options):
    return callback(**{"method": "search", "validate_average": True, "max_snapshots": 8} | options)


def run(folder, *callbacks, model=None, **settings):
    usual = {"model": model or Regressor(), "train": lines(), "val": VAL, "max_epochs": 3}
    saves = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    return fit(folder, *callbacks, enable_checkpointing=saves, **usual | settings)


def loss_of(state):
    (model := Regressor()).load_state_dict(state)
    return model.error(VAL.dataset.tensors).item()


class Figures(pl.Callback):
    def __init__(self):
        self.at = {}

    def on_validation_end(self, trainer, module):
        if not trainer.sanity_checking:
            self.at[trainer.global_step] = {
                name: float(value) for name, value in trainer.callback_metrics.items()
            }


@pytest.mark.parametrize(("method", "interval"), [("search", 1.0), ("online_to_batch", 4), ("ema", 0.5)])
def test_the_figure_is_that_of_an_independent_average_and_training_is_unchanged(tmp_path, method, interval):
    plain, watched, raw, both = Trajectory(), Trajectory(), Figures(), Figures()
    run(tmp_path, plain, raw, val_check_interval=interval)
    run(tmp_path, both, live(method=method), watched, val_check_interval=interval)
    assert_same_state(watched.states, plain.states)
    assert both.at.keys() == raw.at.keys()
    for step, figures in both.at.items():
        assert figures.pop("awa/val_loss") == pytest.approx(
            loss_of(running_average(plain.states, step)), rel=1e-5
        )
        assert figures == raw.at[step]


class Plateau(Regressor):
    def validation_step(self, batch, index, dataloader_idx):
        self.log("val_loss", self.error(batch))

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.9)
        return [optimizer], [{"scheduler": scheduler, "monitor": "awa/val_loss/dataloader_idx_1"}]


def test_several_loaders_and_a_rate_that_follows_the_average(tmp_path):
    ours, figures, trajectory = live(method="race"), Figures(), Trajectory()
    _, made = run(tmp_path, ours, figures, trajectory, model=Plateau(), val=[lines(200, 2), VAL])
    expected = loss_of(running_average(trajectory.states, 18))
    assert figures.at[18]["awa/val_loss/dataloader_idx_1"] == pytest.approx(expected, rel=1e-5)
    assert made.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.002)
    assert "ReduceLROnPlateau lets the validation data steer" in ours.result.guarantee


class ScheduleFree(Regressor):
    def configure_optimizers(self):
        return schedulefree.SGDScheduleFree(self.parameters(), 0.2)

    def on_train_batch_start(self, *_):
        self.optimizers(False).train()

    def on_validation_start(self):
        self.optimizers(False).eval()


@pytest.mark.parametrize("way", ["BatchNorm and dropout", "bf16", "schedule-free"])
def test_awkward_training_is_unchanged_too(tmp_path, way):
    def trained(*others):
        settings = {"precision": "bf16-true"} if way == "bf16" else {}
        if way == "schedule-free":
            settings = {"train": lines(), "val": VAL}
        model = ScheduleFree() if way == "schedule-free" else Classifier(batchnorm=True, dropout=0.2)
        pl.seed_everything(0)
        _, made = fit(tmp_path, trajectory := Trajectory(), *others, model=model, **settings)
        return trajectory.states, made.raw_metrics

    (plain, raw), (watched, both) = trained(), trained(live(batchnorm_examples=64))
    assert_same_state(watched, plain)
    assert both.pop("awa/val_loss") != raw["val_loss"]
    assert both == raw


class FlagsWithANumber(MergingAdapter):
    def train(self, mode=True):
        super().train(mode)
        self.merged = int(self.merged)
        return self


class MergesIntoAChild(MergingAdapter):
    def __init__(self):
        super().__init__()
        self.base = torch.nn.ParameterList([self._parameters.pop("weight")])

    weight = property(lambda self: self.base[0])


class Adapted(Regressor):
    def __init__(self, adapter):
        super().__init__()
        self.net = torch.nn.Sequential(adapter(), torch.nn.Linear(3, 1), torch.nn.Flatten(0))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.005)


CURVES = {"validate_average": False, "curves_every_n_steps": 5}


@pytest.mark.parametrize(
    ("adapter", "options"),
    [(adapter, options) for adapter in (MergingAdapter, FlagsWithANumber) for options in ({}, CURVES)]
    + [(MergesIntoAChild, {})],
)
@pytest.mark.parametrize("sanity", [0, 2])
def test_an_adapter_that_lightning_leaves_merged_is_not_merged_again(tmp_path, adapter, options, sanity):
    plain, watched, ours = Trajectory(), Trajectory(), live(**options)
    untouched, _ = run(tmp_path, plain, model=Adapted(adapter), num_sanity_val_steps=sanity)
    model, _ = run(tmp_path, ours, watched, model=Adapted(adapter), num_sanity_val_steps=sanity)
    assert untouched.net[0].merged  # Lightning sets `training` after validation without calling train()
    assert_same_state(watched.states, plain.states)
    for which, one in (("final", untouched), ("adaptive", model)):
        loss = one.eval().error(VAL.dataset.tensors).item()
        assert ours.result.losses[which] == pytest.approx(loss, rel=1e-5)


@pytest.mark.parametrize("train", [batches(), DataLoader(list(batches()), batch_size=None)])
def test_batchnorm_statistics_are_measured_for_the_average(tmp_path, train):
    saver = ModelCheckpoint(monitor="awa/val_loss")
    fit(tmp_path, live(), saver, model=Classifier(batchnorm=True), train=train, enable_checkpointing=True)
    net, inputs = (
        Classifier.load_from_checkpoint(saver.best_model_path.replace("-awa", "")).net,
        batches().dataset.tensors[0],
    )
    place = next(i for i, layer in enumerate(net) if isinstance(layer, torch.nn.BatchNorm1d))
    torch.testing.assert_close(net[place].running_mean, net[:place](inputs).mean(0).detach())


@pytest.mark.parametrize(("weights_only", "last"), [(False, "link"), (True, True)])
def test_each_checkpoint_holds_the_weights_that_earned_its_score(tmp_path, weights_only, last):
    by_average = ModelCheckpoint(
        tmp_path / "a", monitor="awa/val_loss", save_top_k=2, save_last=last, save_weights_only=weights_only
    )
    by_raw, trajectory = ModelCheckpoint(tmp_path / "r", monitor="val_loss", save_top_k=2), Trajectory()
    # With this interval the saver hears of a figure two steps after it was measured.
    late = ModelCheckpoint(tmp_path / "l", monitor="awa/val_loss", every_n_train_steps=6)
    run(tmp_path, by_average, by_raw, late, live(), trajectory, val_check_interval=4)
    for saver in (by_average, by_raw, late):
        for path, score in saver.best_k_models.items():
            assert loss_of(state_of(Regressor.load_from_checkpoint(path))) == pytest.approx(
                float(score), rel=1e-5
            )
        best = Regressor.load_from_checkpoint(saver.best_model_path)
        assert saver is not by_average or loss_of(state_of(best)) == pytest.approx(
            float(saver.best_model_score)
        )
    saved = torch.load(by_average.last_model_path)
    assert_same_state(saved["state_dict"], trajectory.states[saved["global_step"]])


def test_a_run_resumed_from_an_averaged_checkpoint_ends_as_an_uninterrupted_one(tmp_path):
    def trained(folder, **settings):
        saver, ours, figures = (
            ModelCheckpoint(folder, monitor="awa/val_loss", save_top_k=-1),
            live(),
            Figures(),
        )
        model = Classifier(batchnorm=True)
        fit(folder, saver, ours, figures, model=model, max_epochs=3, enable_checkpointing=True, **settings)
        return model, ours, figures.at, sorted(saver.best_k_models)

    whole, ours, figures, paths = trained(tmp_path / "whole")
    resumed, again, later, _ = trained(tmp_path / "resumed", ckpt_path=paths[1])
    assert_same_state(resumed, whole)
    assert (again.result.losses, later[max(later)]) == (ours.result.losses, figures[max(figures)])
    ours.load(whole, "final")
    again.load(resumed, "final")
    assert_same_state(resumed, whole)
    awa.delete_snapshots(ours.run_dir)
    assert not (ours.run_dir / "averages").exists()
    with pytest.raises(OSError, match="holds the running average, and its raw weights cannot be read"):
        trained(tmp_path / "lost", ckpt_path=paths[1])


class Wreck(pl.Callback):
    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step >= 12:
            module.net[0].weight.data += 3


def test_stopping_late_costs_nothing_and_old_averages_do_not_pile_up(tmp_path):
    ours, figures, saver = live(max_snapshots=2), Figures(), ModelCheckpoint(monitor="awa/val_loss")
    stopper = EarlyStopping("awa/val_loss", patience=6)
    model, made = run(tmp_path, stopper, saver, Wreck(), ours, figures, max_epochs=50)
    best = min(figures.at, key=lambda step: figures.at[step]["awa/val_loss"])
    assert made.global_step == best + 36
    assert ours.result.summary == f"the running average at step {best}"
    assert loss_of(state_of(model)) == pytest.approx(figures.at[best]["awa/val_loss"])
    assert ours.result.losses["adaptive"] == pytest.approx(figures.at[best]["awa/val_loss"])
    assert ours.finish(Regressor(), made).losses == ours.result.losses
    assert len(list((ours.run_dir / "averages").glob("*.safetensors"))) <= 6


@pytest.mark.parametrize("mishap", ["Ctrl-C", "SIGTERM", "error"])
def test_a_mishap_while_the_average_is_in_the_model_leaves_raw_weights(tmp_path, mishap):
    trajectory = Trajectory()

    class Unlucky(Regressor):
        def validation_step(self, batch):
            if self.global_step == 12 and not torch.equal(
                self.net[0].weight, trajectory.last["net.0.weight"]
            ):
                if mishap == "error":
                    raise ZeroDivisionError
                os.kill(os.getpid(), signal.SIGINT if mishap == "Ctrl-C" else signal.SIGTERM)
            self.log("val_loss", self.error(batch))

    model, saver = Unlucky(), ModelCheckpoint(tmp_path / "saved", save_on_exception=True, save_last=True)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    warns = pytest.warns(awa.AwaWarning, match="could not be validated. ZeroDivisionError")
    try:
        with warns if mishap == "error" else pytest.raises(SystemExit):
            run(tmp_path, trajectory, live(), saver, model=model)
    finally:
        signal.signal(signal.SIGINT, handler)
    run(tmp_path, plain := Trajectory())
    assert_same_state(trajectory.last, plain.states[18 if mishap == "error" else 12])
    assert_same_state(torch.load(saver.last_model_path)["state_dict"], trajectory.last)
    if mishap != "error":
        assert_same_state(model, trajectory.last)


@pytest.mark.parametrize("tracked", [True, False])
def test_averaged_lends_the_average_and_a_checkpoint_saved_within_resumes_raw(tmp_path, tracked):
    ours, lent, path = live(validate_average=tracked, max_snapshots=32), [], tmp_path / "lent.ckpt"

    class Borrows(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            if trainer.current_epoch == 1:
                with pytest.raises(KeyError), ours.averaged(), ours.averaged():  # noqa: PT012
                    lent.append(state_of(module.eval()))
                    trainer.save_checkpoint(path)
                    raise KeyError

    run(tmp_path, plain := Trajectory())
    run(tmp_path, ours, Borrows(), watched := Trajectory())
    assert_same_state(watched.states, plain.states)
    torch.testing.assert_close(
        lent[0], running_average(plain.states, 12), rtol=0, atol=1e-5 if tracked else 0.2
    )
    assert_same_state(torch.load(path)["state_dict"], lent[0])
    run(tmp_path, live(validate_average=tracked, max_snapshots=32), resumed := Trajectory(), ckpt_path=path)
    assert_same_state(resumed.last, plain.last)
    with pytest.raises(RuntimeError, match="during fit"):
        ours.averaged()


def test_tensorboard_and_the_progress_bar_show_both(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    _, made = run(tmp_path, live(), logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    averaged, (*raw, results) = (
        [e.step for e in events.Scalars(tag)] for tag in ("awa/val_loss", "val_loss")
    )
    assert (averaged, results) == (raw, made.global_step)
    assert b"^awa/val_loss$" in events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert made.progress_bar_metrics == {
        n: float(made.callback_metrics[n]) for n in ("val_loss", "awa/val_loss")
    }


@pytest.mark.parametrize("watcher", [EarlyStopping, ModelCheckpoint])
def test_monitoring_the_average_without_the_option_is_refused_before_training(tmp_path, watcher):
    with pytest.raises(ValueError, match="Pass validate_average=True"):
        run(tmp_path, callback(), watcher(monitor="awa/val_loss"), trajectory := Trajectory())
    assert not trajectory.states
    with pytest.raises(ValueError, match="needs a validation_step and a validation loader"):
        trainer(tmp_path, live(method="ema")).fit(Regressor(), lines())


@pytest.mark.parametrize("mends", [True, False])
def test_a_full_disk_changes_neither_the_averages_metrics_nor_its_checkpoints(tmp_path, mends):
    def watched(name, *others):
        saver = ModelCheckpoint(tmp_path / name, monitor="awa/val_loss")
        run(tmp_path, ours := live(), metrics := Figures(), saver, EarlyStopping("awa/val_loss"), *others)
        return ours, metrics.at, torch.load(min(saver.best_k_models), weights_only=True)["state_dict"]

    _, expected, best = watched("roomy")
    disk = ExitStack()
    fill, free = RaiseAt(3, lambda: disk.enter_context(full_disk())), RaiseAt(15 * mends, disk.close)
    with disk, pytest.warns(awa.AwaWarning) as caught:
        ours, found, state = watched("full", fill, free)
    assert sum("in memory" in str(warning.message) for warning in caught) == 1
    assert found == expected
    assert_same_state(state, best)
    assert (ours.run_dir / "averages" / "best.safetensors").exists() == mends


def test_preemptions_leave_only_the_averages_that_checkpoints_need(tmp_path):
    last = tmp_path / "last.ckpt"
    for step in (8, 14, 20, 26, 32, 0):
        ours, savers = live(), [ModelCheckpoint(tmp_path, "best", monitor="awa/val_loss")]
        savers.append(ModelCheckpoint(tmp_path, "last", enable_version_counter=False))
        with suppress(ZeroDivisionError):
            resume = last if last.exists() else None
            run(tmp_path, ours, *savers, RaiseAt(step, lambda: 1 / 0), max_epochs=6, ckpt_path=resume)
    states = [torch.load(path, weights_only=True)["callbacks"] for path in tmp_path.glob("*.ckpt")]
    averages = [state["AdaptiveWeightedAveraging"]["average"] for state in states]
    needed = {name for one in averages for name in (one.get("raw"), *one["files"].values()) if name}
    assert {path.name for path in (ours.run_dir / "averages").glob("*-*")} == needed


def test_the_estimate_covers_the_averages_of_the_checkpoints_that_are_kept(tmp_path, capsys):
    (model := Regressor()).ballast = torch.nn.Parameter(torch.zeros(20_000))
    model.error = lambda batch: Regressor.error(model, batch) + (model.ballast - 1).square().mean()
    saver = ModelCheckpoint(monitor="awa/val_loss", save_top_k=5)
    run(tmp_path, ours := live(verbose=True), saver, model=model, max_epochs=5)
    sizes = re.search(r"about ([\d.]+) MB of disk \(up to ([\d.]+) MB more", capsys.readouterr().out)
    assert float(sizes[1]) < ours.result.details["disk"]["bytes"] / 1e6 < float(sizes[1]) + float(sizes[2])


def test_the_last_steps_average_can_be_resumed_once_the_snapshots_are_deleted(tmp_path):
    run(tmp_path, plain := Trajectory(), max_epochs=2)
    saver = ModelCheckpoint(tmp_path / "best", monitor="awa/val_loss")
    run(tmp_path, live(keep_snapshots=False, as_best=False), saver, max_epochs=1)
    with pytest.warns(awa.AwaWarning, match="no longer in|starts afresh"):
        run(tmp_path, live(), resumed := Trajectory(), max_epochs=2, ckpt_path=saver.best_model_path)
    assert_same_state(resumed.last, plain.last)


class Thawing(Regressor):
    """Its large offset is frozen at first, and is ruined once it trains."""

    def __init__(self):
        super().__init__()
        self.offset = torch.nn.Parameter(torch.zeros(70_000), requires_grad=False)

    def error(self, batch):
        return super().error(batch) + self.offset.mean()

    def on_train_batch_start(self, *_):
        if self.current_epoch >= 2:
            self.offset.requires_grad_(True).data.add_(1)


def test_the_best_average_keeps_the_values_that_were_frozen_then(tmp_path):
    ours, figures = live(max_snapshots=2), Figures()
    model, _ = run(tmp_path, ours, figures, model=Thawing(), max_epochs=6)
    best = min(at["awa/val_loss"] for at in figures.at.values())
    assert ours.result.losses["adaptive"] == pytest.approx(best)
    assert not model.offset.any()
