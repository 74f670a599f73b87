"""The result reaches the user's next line: best checkpoints, copies of the callback, and hooks at the end."""

import copy
import pickle
import threading
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.loggers.logger import DummyLogger

import awa_torch as awa
from awa_lightning import AdaptiveWeightedAveraging
from regressors import Regressor, lines
from rigs import Classifier, RaiseAt, Trajectory, assert_same_result, callback, fit
from toys import assert_same_state, state_of


def run(folder, ours, *others, **options):
    options = {"train": lines(), "val": lines(104, 1), "enable_checkpointing": True} | options
    return fit(folder, ours, *others, model=Regressor(), **options)


def files(folder):
    return {path.name: torch.load(path, weights_only=True)["state_dict"] for path in folder.glob("*.ckpt")}


@pytest.mark.parametrize("monitor", [None, "val_loss"])
@pytest.mark.parametrize("options", [{}, {"method": "race"}, {"method": "best"}, {"as_best": True}])
def test_the_best_checkpoint_is_the_result_and_theirs_are_untouched(tmp_path, options, monitor):
    ours, saver = callback(**options), ModelCheckpoint(tmp_path / "with", monitor=monitor, save_last=True)
    model, made = run(tmp_path, ours, saver)
    result = state_of(model)
    run(tmp_path, Trajectory(), ModelCheckpoint(tmp_path / "without", monitor=monitor, save_last=True))
    found, theirs = files(tmp_path / "with"), files(tmp_path / "without")
    assert_same_state({name: found.pop(name) for name in theirs}, theirs)
    assert_same_state(*found.values(), result)
    assert_same_state(Regressor.load_from_checkpoint(saver.best_model_path), result)
    assert "best checkpoint holds" not in str(ours.result)
    assert "last checkpoint holds raw weights" in str(ours.result)
    assert "last.ckpt" in str(ours.result).partition("Raw weights:")[2]
    for path in (None, "best"):
        ours.load(model, "final")
        made.test(dataloaders=lines(), ckpt_path=path, verbose=False)
        assert_same_state(model, result)
    if monitor:
        assert saver.best_model_score == pytest.approx(ours.result.losses["adaptive"])

    ours.finish(
        model, method=awa.methods.EMA(0.9999)
    )  # nearly the first iterate, and worse than any checkpoint
    gives_way = monitor and not options.get("as_best")
    expected = theirs[Path(*saver.best_k_models).name] if gives_way else model
    assert_same_state(Regressor.load_from_checkpoint(saver.best_model_path), expected)


@pytest.mark.parametrize("as_best", [None, True])
def test_a_better_best_checkpoint_stays_unless_the_user_insists(tmp_path, as_best):
    class Wrecks(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.net[0].bias.data += 9 * (trainer.global_step not in range(3, 7))

    late = awa.methods.Race(candidates=lambda steps: torch.eye(len(steps))[-2:])
    ours, saver = callback(method=late, as_best=as_best), ModelCheckpoint(monitor="val_loss")
    run(tmp_path, Wrecks(), ours, saver)
    assert saver.best_model_path.endswith("-awa.ckpt") == bool(as_best)
    assert ("step=6.ckpt is the better file: its val_loss is" in str(ours.result)) != bool(as_best)
    best = Regressor.load_from_checkpoint(saver.best_model_path)
    assert best.error(lines(104, 1).dataset.tensors).item() == pytest.approx(float(saver.best_model_score))


def test_a_result_scored_otherwise_is_compared_by_the_checkpoints_own_monitor(tmp_path):
    ours = callback(method="search", loss_fn=lambda module, batch: (module(batch[0]) - batch[1]).abs())
    model, _ = run(tmp_path, ours, saver := ModelCheckpoint(monitor="val_loss"))
    figure = model.error(lines(104, 1).dataset.tensors).item()
    assert ours.result.details["best_checkpoint"]["result"] == pytest.approx(figure)
    assert float(saver.best_model_score) == pytest.approx(
        min(figure, *map(float, saver.best_k_models.values()))
    )


def test_loggers_hear_of_the_new_best_file_and_exports_are_named(tmp_path):
    class Uploader(CSVLogger):
        def after_save_checkpoint(self, saver):
            self.uploaded = saver.best_model_path

    class Exporter(ModelCheckpoint):
        def _update_best_and_save(self, *args):
            super()._update_best_and_save(*args)

    ours, saver, logger = callback(as_best=True), Exporter(monitor="val_loss"), Uploader(tmp_path)
    run(tmp_path, ours, saver, logger=logger)
    assert logger.uploaded == saver.best_model_path
    assert logger.uploaded.endswith("-awa.ckpt")
    assert "that Exporter exports beside its checkpoints holds raw weights" in str(ours.result)


def test_loading_the_last_checkpoint_over_the_result_warns(tmp_path):
    model, made = run(tmp_path, callback(method="search"), ModelCheckpoint(save_last=True))
    with pytest.warns(awa.AwaWarning, match="last.ckpt over the adaptive result"):
        made.test(model, lines(), ckpt_path="last", verbose=False)


@pytest.mark.parametrize("method", ["race", "online_to_batch"])
def test_a_fit_that_only_loads_a_saved_result_leaves_it_alone(tmp_path, method):
    model, made = run(tmp_path, first := callback(method=method))
    made.save_checkpoint(path := tmp_path / "saved.ckpt")
    loaded, _ = run(tmp_path, second := callback(method=method), train=lines(0), val=None, ckpt_path=path)
    assert_same_state(loaded, model)
    assert second.result.losses == first.result.losses


def test_snapshots_stay_out_of_mlflows_store(tmp_path):
    class MLFlowLogger(DummyLogger):
        __module__ = "lightning.pytorch.loggers.mlflow"
        save_dir = str(tmp_path / "mlruns")

    run(tmp_path, ours := callback(), logger=MLFlowLogger(), enable_checkpointing=False)
    assert ours.run_dir.parent == tmp_path / "awa"


@pytest.mark.parametrize("keep", [True, False])
def test_the_report_ends_with_the_disk_and_snapshots_can_go(tmp_path, keep):
    model, _ = run(tmp_path, ours := callback(method="search", keep_snapshots=keep))
    result, last_line = state_of(model), str(ours.result).splitlines()[-1]
    assert last_line.startswith("Run's folder:")
    assert (f"awa_torch.delete_snapshots({str(ours.run_dir)!r})" in last_line) == keep
    assert (len([*ours.run_dir.glob("*.safetensors"), *ours.run_dir.glob("*.ckpt")]) > 5) == keep
    ours.load(model, "final")
    ours.load(model)
    assert_same_state(model, result)


def test_snapshots_outlive_a_failed_finish(tmp_path):
    ours = callback(method="search", keep_snapshots=False, monitor="val_mae")
    with pytest.warns(awa.AwaWarning, match="does not log 'val_mae'"):
        model, _ = run(tmp_path, ours)
    ours.monitor = None
    assert len(ours.finish(model).steps) > 5


def test_training_resumes_from_the_best_checkpoint_with_its_raw_weights(tmp_path):
    _, made = run(tmp_path, callback(as_best=True))
    resumed, straight = Trajectory(), Trajectory()
    run(
        tmp_path,
        callback(as_best=True),
        resumed,
        max_epochs=3,
        ckpt_path=made.checkpoint_callback.best_model_path,
    )
    run(tmp_path / "straight", straight, max_epochs=3)
    assert_same_state(resumed.last, straight.last)


@pytest.mark.parametrize("options", [{"as_best": False}, {"method": "race", "as_best": False}])
def test_otherwise_the_report_says_that_the_best_file_is_raw(tmp_path, options):
    ours, trajectory = callback(**options), Trajectory()
    _, made = run(tmp_path, ours, trajectory)
    assert_same_state(
        Regressor.load_from_checkpoint(made.checkpoint_callback.best_model_path), trajectory.last
    )
    assert sum("best checkpoint holds raw weights" in line for line in str(ours.result).splitlines()) == 1


def test_a_failure_leaves_their_best_checkpoint_in_place(tmp_path):
    ours = callback(
        method="race", loss_fn=lambda module, batch: module.error(batch) * (1 // (12 - module.global_step))
    )
    with pytest.warns(awa.AwaWarning, match="Averaging failed"):
        _, made = run(tmp_path, ours)
    assert made.checkpoint_callback.best_model_path.endswith("step=12.ckpt")


def test_a_last_checkpoint_first_written_at_the_end_holds_raw_weights(tmp_path):
    saver, trajectory = ModelCheckpoint(tmp_path, save_last=True, every_n_epochs=9), Trajectory()
    run(tmp_path, callback(), saver, trajectory)
    assert_same_state(Regressor.load_from_checkpoint(saver.last_model_path), trajectory.last)


def test_weights_that_the_module_swaps_in_at_the_end_are_the_final_ones(tmp_path):
    class Swaps(Regressor):
        def on_train_end(self):
            self.net[0].bias.data += 0.25

    ours = callback()
    plain, model = (
        fit(tmp_path, *more, model=Swaps(), train=lines(), val=lines(104, 1))[0] for more in ([], [ours])
    )
    assert_same_state(Regressor.load_from_checkpoint(ours.result.checkpoint_path), model)
    ours.load(model, "final")
    assert_same_state(model, plain)


def test_a_fit_that_dies_at_once_leaves_no_stale_result(tmp_path):
    ours = callback()
    fit(tmp_path, ours)
    with pytest.raises(RuntimeError):
        fit(tmp_path, ours, model=Classifier(), val=[(torch.zeros(2, 9), torch.zeros(2))])
    assert ours.result is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda ours: pickle.loads(pickle.dumps(ours))])
def test_the_callback_is_copied_at_any_moment_lambda_and_all(tmp_path, duplicate):
    ours, undisturbed, copies = (
        *(callback(method="race", loss_fn=lambda m, b: m.error(b)) for _ in range(2)),
        [],
    )

    class Copier(pl.Callback):
        pass

    for hook in (
        "setup",
        "on_sanity_check_end",
        "on_train_start",
        "on_train_batch_end",
        "on_train_end",
        "on_fit_end",
    ):
        setattr(Copier, hook, lambda *_, **__: copies.append(duplicate(ours)))
    model, _ = run(tmp_path, ours, Copier(), enable_checkpointing=False)
    assert_same_state(model, run(tmp_path, undisturbed, enable_checkpointing=False)[0])
    for twin in (copies[5], copies[-1]):
        assert_same_result(twin.result, ours.result)
    assert_same_state(run(tmp_path, copies[5], enable_checkpointing=False)[0], model)


def test_an_option_that_cannot_be_pickled_is_dropped_and_missed(tmp_path):
    lock = threading.Lock()
    ours, copies = callback(method="race", loss_fn=lambda module, batch: lock and module.error(batch)), []
    model, _ = run(tmp_path, ours, RaiseAt(3, lambda: copies.append(pickle.loads(pickle.dumps(ours)))))
    copies[0].load(model, "final")
    with pytest.raises(ValueError, match="without its loss_fn"):
        run(tmp_path, copies[0])


def test_a_used_callback_loads_without_running_code_once_its_class_is_allowed(tmp_path):
    ours = callback(method="race")
    run(tmp_path, ours)
    torch.save(ours, tmp_path / "callback.pt")
    with torch.serialization.safe_globals([AdaptiveWeightedAveraging]):
        assert_same_result(torch.load(tmp_path / "callback.pt", weights_only=True).result, ours.result)


class Unwrapped(Regressor):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        optimizer = self.optimizers(use_pl_optimizer=False)
        self.manual_backward(self.error(batch) / 2)
        if index % 2:
            optimizer.step()
            optimizer.zero_grad()


def test_steps_of_an_unwrapped_optimizer_are_counted_across_a_resume(tmp_path):
    ours, data = callback(), {"train": lines(), "val": lines(104, 1)}
    _, made = fit(tmp_path, ours, model=Unwrapped(), **data)
    assert ours.result.steps == list(range(1, 7))
    made.save_checkpoint(tmp_path / "two.ckpt")
    resumed, _ = fit(tmp_path, ours, model=Unwrapped(), max_epochs=3, ckpt_path=tmp_path / "two.ckpt", **data)
    assert ours.result.steps == list(range(1, 10))
    assert_same_state(resumed, fit(tmp_path, callback(), model=Unwrapped(), max_epochs=3, **data)[0])
