import errno
import os
import re
import shutil
import signal
from contextlib import nullcontext

import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder, ModelCheckpoint
from lightning.pytorch.tuner import Tuner

import awa_torch as awa
from awa_torch._storage.format import tensors as tensor_files
from rigs import Classifier, RaiseAt, Trajectory, assert_same_result, callback, fit, trainer
from toys import assert_same_state, batches, state_of

# One method for each kind of snapshot. The race records as the search does, and test_kills.py resumes it.
pytestmark = pytest.mark.parametrize("method", ["online_to_batch", "search"])


def saved_run(folder, method, *others, epochs, keep=1, model=None, **options):
    ours, saver = (
        callback(method=method, max_snapshots=10),
        ModelCheckpoint(folder / "checkpoints", "{step}", save_top_k=keep),
    )
    model = Classifier(batchnorm=True) if model is None else model
    fit(folder, ours, saver, *others, model=model, max_epochs=epochs, enable_checkpointing=True, **options)
    return model, ours, saver.best_model_path


def crash():
    raise MemoryError


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("first_epochs", [2, 3, 4])
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, method, first_epochs):
    expected_model, expected, _ = saved_run(tmp_path / "straight", method, epochs=4)
    first_model, first, checkpoint = saved_run(tmp_path, method, epochs=first_epochs)
    assert os.path.getsize(checkpoint) < 12_000
    torch.load(checkpoint, weights_only=True)
    model, resumed, _ = saved_run(tmp_path, method, epochs=4, ckpt_path=checkpoint)
    assert_same_result(resumed.result, expected.result)
    assert_same_state(model, expected_model)
    first.load(model, "adaptive")
    assert_same_state(model, first_model)


def test_a_checkpoint_saved_after_the_fit_resumes_from_the_raw_weights(tmp_path, method):
    options = {"method": method, "max_snapshots": 64}  # every step, whatever length was planned
    _, made = fit(tmp_path, callback(**options))
    made.save_checkpoint(tmp_path / "after.ckpt")
    resumed, _ = fit(tmp_path, callback(**options), max_epochs=3, ckpt_path=tmp_path / "after.ckpt")
    assert_same_state(resumed, fit(tmp_path, callback(**options), max_epochs=3)[0])


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_run_resumes(tmp_path, method, relocate):
    with pytest.raises(MemoryError):
        saved_run(tmp_path / "here", method, RaiseAt(30, crash), epochs=4)
    relocate(tmp_path / "here", tmp_path / "there")
    original = contents(tmp_path / "here")
    model, ours, _ = saved_run(
        tmp_path / "logs", method, epochs=4, ckpt_path=tmp_path / "there/checkpoints/step=24.ckpt"
    )
    assert ours.run_dir.is_relative_to(tmp_path / "there")
    assert contents(tmp_path / "here") == original
    assert_same_state(model, saved_run(tmp_path / "straight", method, epochs=4)[0])


def test_a_checkpoint_whose_snapshots_are_gone_still_resumes(tmp_path, method):
    saved_run(tmp_path, method, epochs=1)
    checkpoint = tmp_path / "checkpoints" / "step=12.ckpt"  # the best one may hold the result instead
    shutil.rmtree(tmp_path / "awa")
    with pytest.warns(awa.AwaWarning, match="was not found.*starts afresh"):
        _, ours, _ = saved_run(tmp_path, method, epochs=2, ckpt_path=checkpoint)
    assert ours.result.steps[0] == 14


class OtherFuture(Trajectory):
    def on_train_start(self, trainer, module):
        trainer.optimizers[0].param_groups[0]["lr"] = 0.3


def test_no_snapshot_comes_from_an_abandoned_future(tmp_path, method):
    past, future = Trajectory(), OtherFuture()
    saved_run(tmp_path, method, past, epochs=5, keep=-1, model=Classifier())
    with pytest.warns(awa.AwaWarning, match="thinned them since"):
        model, ours, _ = saved_run(
            tmp_path,
            method,
            future,
            epochs=5,
            model=Classifier(),
            ckpt_path=tmp_path / "checkpoints/step=24.ckpt",
        )
    lived = past.states | future.states
    steps = ours.result.steps if method == "online_to_batch" else list(lived)
    ours.load(model, "uniform")
    torch.testing.assert_close(
        model.state_dict(), awa.average([lived[s] for s in steps], [1 / len(steps)] * len(steps))
    )


def test_a_compiled_run_resumes_uncompiled(tmp_path, method):
    compiled = torch.compile(Classifier(batchnorm=True), backend="eager")
    _, _, checkpoint = saved_run(tmp_path, method, epochs=2, model=compiled)
    model, _, _ = saved_run(tmp_path, method, epochs=3, ckpt_path=checkpoint)
    assert_same_state(model, saved_run(tmp_path / "straight", method, epochs=3)[0])


@pytest.mark.parametrize(
    ("action", "raised"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), SystemExit),
        (lambda: signal.raise_signal(signal.SIGTERM), SystemExit),
        (crash, MemoryError),
    ],
)
def test_an_interrupted_run_is_finished_from_disk(tmp_path, method, action, raised):
    ours, model, trajectory = callback(method=method), Classifier(batchnorm=True), Trajectory()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(raised):
            fit(tmp_path, trajectory, RaiseAt(17, action), ours, model=model)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_same_state(model, trajectory.last)

    result, finished = ours.finish(model), state_of(model)
    assert result.steps[-1] == 17
    # With the same planned length, by which the search places its snapshots.
    stopped = Classifier(batchnorm=True)
    stop = RaiseAt(17, lambda: setattr(stopped.trainer, "should_stop", True))
    fit(tmp_path / "stopped", stop, callback(method=method), model=stopped)
    assert_same_state(model, stopped)
    later, fresh = callback(method=method), Classifier(batchnorm=True)
    for again in (
        ours.finish(model),
        later.finish(fresh, run_dir=tmp_path, holdout=batches(160, 1), train_data=batches()),
    ):
        assert_same_result(again, result)
    for same in (model, fresh, Classifier.load_from_checkpoint(later.result.checkpoint_path)):
        assert_same_state(same, finished)
    ours.finish(model, method="final")
    assert_same_state(model, trajectory.last)


def test_runs_never_see_or_overwrite_each_other(tmp_path, method):
    shared = tmp_path / "shared"
    ours, inner = callback(method=method, dirpath=shared), callback(method=method, dirpath=shared)
    model, _ = fit(tmp_path, ours, RaiseAt(5, lambda: fit(tmp_path, inner, model=Classifier(lr=0.5))))
    first, before = ours.result, contents(shared)
    assert_same_state(model, fit(tmp_path, callback(method=method))[0])
    fit(tmp_path, ours, max_steps=11)
    assert ours.result.steps == list(range(1, 12))
    assert len({first.run_dir, ours.run_dir, inner.run_dir}) == 3
    assert before.items() <= contents(shared).items()


def test_resuming_from_a_run_that_is_still_training_branches_off(tmp_path, method):
    def branch():
        saved_run(
            tmp_path / "branch",
            method,
            OtherFuture(),
            epochs=3,
            ckpt_path=tmp_path / "checkpoints/step=12.ckpt",
        )

    model, _, _ = saved_run(tmp_path, method, RaiseAt(20, branch), epochs=3)
    assert_same_state(model, saved_run(tmp_path / "straight", method, epochs=3)[0])


@pytest.mark.parametrize("as_callback", [False, True])
def test_the_learning_rate_finder_leaves_no_snapshots(tmp_path, method, as_callback):
    ours, model, trajectory = (
        callback(method=method, max_snapshots=64),
        Classifier(),
        Trajectory(),
    )
    finder = [LearningRateFinder(num_training_steps=30, update_attr=False)] if as_callback else []
    made = trainer(tmp_path, ours, trajectory, *finder)
    if not as_callback:
        Tuner(made).lr_find(model, batches(), batches(160, 1), num_training=30, update_attr=False)
    made.fit(model, batches(), batches(160, 1))
    assert ours.result.steps == list(trajectory.states)
    torch.testing.assert_close(
        model.state_dict(), awa.average(trajectory.states.values(), ours.result.weights)
    )


@pytest.mark.parametrize("space_returns", [False, True])
def test_a_full_disk_never_ends_training(tmp_path, method, space_returns, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    ours, trajectory = callback(method=method, max_snapshots=8), Trajectory()
    fill, free = (
        RaiseAt(7, lambda: monkeypatch.setattr(tensor_files, "atomically", fail)),
        RaiseAt(13, monkeypatch.undo),
    )
    kept = (
        nullcontext()
        if space_returns
        else pytest.warns(awa.AwaWarning, match="keeps its trained weights.*No space")
    )
    with pytest.warns(awa.AwaWarning) as caught, kept:
        model, made = fit(tmp_path, ours, trajectory, fill, *[free][:space_returns])
    assert any(re.search(r"No space left on device.*\. Training goes on", str(w.message)) for w in caught)
    assert made.global_step == 24
    if space_returns:
        assert ours.result.steps[0] == 4
        ours.load(model, "final")
    assert_same_state(model, trajectory.last)
