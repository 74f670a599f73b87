"""Jobs that a time limit ends, each of which resumes the last."""

import pytest
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint

import awa_torch as awa
from regressors import Regressor, lines
from rigs import RaiseAt, Trajectory, assert_same_result, callback, fit
from toys import assert_same_state

EPOCHS, STEPS = 10, 6


class Heavy(Regressor):
    """Large enough that a file's size is that of its weights."""

    def __init__(self):
        super().__init__()
        self.ballast = torch.nn.Parameter(torch.zeros(50_000))

    def error(self, batch):
        return super().error(batch) + (self.ballast - 1).square().mean()


class TimeLimit(Callback):
    """What `max_time` does, at a fixed step."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == self.step


def job(folder, until, *others, resume="last.ckpt", **options):
    ours = callback(method="search", **options)
    savers = [
        ModelCheckpoint(folder, "best", monitor="val_loss"),
        ModelCheckpoint(folder, "last", enable_version_counter=False),
    ]
    settings = {"train": lines(), "val": lines(16, 1), "max_epochs": EPOCHS, "enable_checkpointing": True}
    resume = folder / resume if (folder / resume).exists() else None
    model, made = fit(
        folder, ours, TimeLimit(until), *savers, *others, model=Heavy(), ckpt_path=resume, **settings
    )
    return model, ours, made


def copies(folder):
    sizes = {
        path.stat().st_ino: path.stat().st_size for path in (folder / "awa").rglob("*") if path.is_file()
    }
    return sum(sizes.values()) / Heavy().ballast.nbytes


@pytest.mark.parametrize("keep_snapshots", [True, False])
def test_a_chain_of_ten_and_a_spare_job_end_as_one_run_does_on_the_disk_of_one(tmp_path, keep_snapshots):
    unbroken, expected, _ = job(tmp_path / "unbroken", 0, keep_snapshots=keep_snapshots, as_best=True)
    for number in range(1, EPOCHS + 2):
        model, ours, made = job(tmp_path, number * STEPS, keep_snapshots=keep_snapshots, as_best=True)
        assert ours.result.steps[-1] == min(number, EPOCHS) * STEPS
        assert ("paused" in str(ours.result)) == (number < EPOCHS)
        assert copies(tmp_path) <= (22 if keep_snapshots or number < EPOCHS else 4.2)
        assert [str(path) for path in tmp_path.glob("*-awa*")] == [made.checkpoint_callback.best_model_path]
        if number >= EPOCHS:
            assert_same_result(ours.result, expected.result)
            assert_same_state(model, unbroken)
    assert len(list((tmp_path / "awa").iterdir())) == 1


def test_early_stopping_is_a_real_end(tmp_path):
    ours = job(tmp_path, 0, EarlyStopping("val_loss", min_delta=1e9, patience=1), keep_snapshots=False)[1]
    assert ours.result.steps[-1] == 2 * STEPS
    assert not list(ours.run_dir.glob("mean-*"))


def test_a_paused_result_can_be_resumed_from_again_after_a_crash(tmp_path):
    job(tmp_path / "unbroken", 3 * STEPS, plain := Trajectory())
    _, first, made = job(tmp_path, 2 * STEPS, as_best=True)
    resume = made.checkpoint_callback.best_model_path
    with pytest.raises(ZeroDivisionError):
        job(tmp_path, 0, RaiseAt(2 * STEPS + 2, lambda: 1 / 0), resume=resume)
    with pytest.raises(FileNotFoundError, match="no result yet"):
        awa.Result.read(first.run_dir)
    ours = job(tmp_path, 3 * STEPS, resumed := Trajectory(), resume=resume)[1]
    assert ours.run_dir == first.run_dir
    assert_same_state(resumed.last, plain.last)


class TwoOptimizers(Regressor):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(self.error(batch))
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.SGD(self.parameters(), 0.01) for _ in range(2)]


@pytest.mark.parametrize(
    ("batches", "is_paused"), [(3 * STEPS, True), (4 * STEPS - 1, True), (4 * STEPS, False)]
)
def test_with_two_optimizers_a_time_limit_before_the_last_batch_is_a_pause(tmp_path, batches, is_paused):
    ours = callback(method="search", keep_snapshots=False)
    fit(
        tmp_path,
        ours,
        TimeLimit(2 * batches),
        model=TwoOptimizers(),
        train=lines(),
        val=lines(16, 1),
        max_epochs=4,
    )
    assert ours.result.steps[-1] == 2 * batches
    assert any(ours.run_dir.glob("mean-*")) == ("paused" in ours.result.details) == is_paused


def test_finishing_after_a_crash_keeps_the_snapshots(tmp_path):
    ours, model = callback(method="search", keep_snapshots=False), Regressor()
    with pytest.raises(ZeroDivisionError):
        fit(
            tmp_path,
            ours,
            RaiseAt(8, lambda: 1 / 0),
            model=model,
            train=lines(),
            val=lines(16, 1),
            max_epochs=4,
        )
    assert ours.finish(model).details["paused"]
    assert any(ours.run_dir.glob("mean-*"))
