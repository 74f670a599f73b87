"""Training always goes on, and a mishap costs one snapshot at most."""

import copy
import itertools
import json
import os
import shutil
import stat
import sys
import threading
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
from torch import nn

import awa_torch as awa
from awa_torch._storage.recording import running_sum
from recordings import Tape, Wave, full_disk
from toys import Clock, advance, record

KINDS = pytest.mark.parametrize("kind", ["iterates", "means"])
METHODS = pytest.mark.parametrize("method", ["bern", "race"])


@contextmanager
def at_each_line_of_the_store(action):
    """As a signal handler would, but wherever it could."""

    def trace(frame, event, _):
        if f"{os.sep}_storage{os.sep}" not in frame.f_code.co_filename:
            return None
        if event == "line":
            action()
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(previous)


@KINDS
@pytest.mark.parametrize("step", [1, 10, 11])
def test_a_signal_handler_may_take_a_checkpoint_anywhere(tmp_path, kind, step):
    options = {"kind": kind, "limit": 4}
    straight, tape, states = Tape(tmp_path, **options).run_to(14).stop(), Tape(tmp_path, **options), []
    tape.run_to(step - 1)
    with at_each_line_of_the_store(lambda: states.append(tape.recording.state_dict())):
        tape.run_to(step)
    distinct = {json.dumps(state) for state in states if state["ledger"]["step"] == step}
    assert len(states) > 20
    assert distinct
    for state in distinct:
        Tape(tmp_path, saved=json.loads(state), **options).run_to(14).stop().assert_same_as(straight)
    tape.run_to(14).stop().assert_same_as(straight)


@pytest.mark.parametrize("step", [11, 12])
def test_an_interrupt_anywhere_in_a_step_leaves_true_means(tmp_path, step):
    def interrupt():
        if next(lines) == target:
            raise KeyboardInterrupt

    for target in itertools.count(0, 11):
        tape, lines = Tape(tmp_path, every=4).run_to(step - 1), itertools.count()
        with suppress(KeyboardInterrupt), at_each_line_of_the_store(interrupt):
            tape.run_to(step)
        assert torch.is_grad_enabled()
        if next(lines) <= target:
            break
        tape.recording.step(step)
        assert {4, 8, step} <= set(tape.stop().steps)
        tape.assert_true_means()
    assert target > 20
    tape.stop()


def truncate(pattern):
    return lambda folder: max(folder.glob(pattern)).write_bytes(b"")


def garble(folder):
    (folder / "run.json").write_text('{"format": "awa-torch run", "version": 2, "pins": [3]}')


@KINDS
@pytest.mark.parametrize(
    "harm", [truncate("run.json"), garble, lambda folder: (folder / "run.json").unlink()]
)
def test_resuming_needs_no_manifest(tmp_path, kind, harm):
    tape = Tape(tmp_path, kind=kind, limit=4).run_to(11, 11)
    tape.crash()
    harm(tape.recording.folder)
    resumed = Tape(tmp_path, saved=tape.saved, kind=kind, limit=4).run_to(15).stop()
    resumed.assert_same_as(Tape(tmp_path, kind=kind, limit=4).run_to(15).stop())


@pytest.mark.filterwarnings("ignore::awa_torch.AwaWarning")
@pytest.mark.parametrize(
    ("pattern", "covered"), [("base-*", 30), ("mean-*4-a0*", 30), ("mean-*", 26), ("sum-*", 28)]
)
def test_one_damaged_file_costs_one_snapshot_at_most(tmp_path, pattern, covered):
    model = Wave()
    model.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    tape = Tape(tmp_path, model=model, every=4).run_to(18, 18)
    tape.crash()
    truncate(pattern)(tape.recording.folder)
    resumed = Tape(tmp_path, model=model, saved=tape.saved, every=4).run_to(30).stop()
    assert sum(segment.size for segment in resumed.timeline.segments) == covered
    assert resumed.window(0, 2, "frozen").tolist() == [1, 1, 1]
    torch.testing.assert_close(resumed.window(0, 1), resumed.true_mean(1, resumed.steps[0]).float())


@METHODS
def test_a_purged_or_unwritable_folder_does_not_stop_training(tmp_path, method):
    model = Clock()
    first = record(model, tmp_path / "runs", 5, method=method)
    state = first.state_dict()
    for path in first.run_dir.iterdir():
        path.unlink()
    resumed = record(model, tmp_path / "runs", 0, method=method)
    with pytest.warns(awa.AwaWarning, match="no longer in"):
        resumed.load_state_dict(state)
    advance(resumed, model, [6, 7, 8])
    with pytest.warns(awa.AwaWarning, match="base.* is missing"):
        assert resumed.finish().steps == [6, 7, 8]

    shutil.rmtree(tmp_path / "runs")
    (tmp_path / "runs").write_text("not a folder")
    homeless = record(model, tmp_path / "runs", 0, method=method)
    with pytest.warns(awa.AwaWarning) as caught:
        homeless.load_state_dict(state)
    assert "Could not record" in str(caught[-1].message)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", awa.AwaWarning)
        advance(homeless, model, [6, 7])


@METHODS
@pytest.mark.filterwarnings("ignore::awa_torch.AwaWarning")
def test_training_resumes_whatever_is_wrong_with_the_saved_state(tmp_path, method):
    model = Clock()
    state = record(model, tmp_path, 3, method=method).state_dict()
    places = [(key,) for key in state if key != "ledger"] + [("ledger", key) for key in state["ledger"]]
    for place, junk in [
        *zip(places, itertools.cycle([None, "junk", [1], -1])),
        (("ledger", "facts"), {"lapse": 1}),
    ]:
        damaged = copy.deepcopy(state)
        (damaged["ledger"] if len(place) > 1 else damaged)[place[-1]] = junk
        resumed = record(model, tmp_path, 0, method=method)
        resumed.load_state_dict(damaged)
        advance(resumed, model, [4, 5])
        resumed.finish(method="final")
        assert model.time == 5, place


def test_another_models_checkpoint_starts_afresh(tmp_path):
    saved = record(Clock(), tmp_path, 3, method="race").state_dict()
    with pytest.warns(awa.AwaWarning, match="does not match.*starts afresh"):
        assert Tape(tmp_path, saved=saved).run_to(5).stop().steps == [4, 5]


def test_a_sum_that_cannot_be_allocated_is_allocated_again(tmp_path, monkeypatch):
    calls, real = itertools.count(), torch.zeros_like

    def second_fails(*arguments, **options):
        if next(calls) == 1:
            raise RuntimeError("out of memory")
        return real(*arguments, **options)

    monkeypatch.setattr(running_sum.torch, "zeros_like", second_fails)
    model = Wave()
    model.other = nn.Parameter(torch.ones(3))
    with pytest.warns(awa.AwaWarning, match="out of memory"):
        tape = Tape(tmp_path, model=model, limit=4).run_to(20).stop()
    assert sum(segment.size for segment in tape.timeline.segments) == 19
    tape.assert_true_means()


@KINDS
def test_steps_may_be_taken_in_and_out_of_inference_mode(tmp_path, kind):
    tape = Tape(tmp_path, kind=kind, limit=4)
    for step in range(1, 14):
        tape.put(step)
        with torch.inference_mode(step % 4 < 3):
            tape.recording.step(step)
    tape.stop().assert_same_as(Tape(tmp_path, kind=kind, limit=4).run_to(13).stop())


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_files_and_folders_get_the_umasks_mode(tmp_path, umask):
    previous = os.umask(umask)
    try:
        record(Clock(), tmp_path / "runs", 3).finish()
    finally:
        os.umask(previous)
    for path in (tmp_path / "runs").rglob("*"):
        if path.name != "lock":
            assert stat.S_IMODE(path.stat().st_mode) == (0o777 if path.is_dir() else 0o666) & ~umask


@KINDS
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_nothing_is_deleted_before_what_replaces_it_is_on_the_device(tmp_path, monkeypatch, kind):
    flushed, threads, unsafe, deleted = set(), set(), [], []
    fsync, unlink = os.fsync, Path.unlink

    def noted_fsync(descriptor):
        fsync(descriptor)
        flushed.add(Path(os.readlink(f"/proc/self/fd/{descriptor}")).name)
        threads.add(threading.current_thread())

    def checked_unlink(path, **options):
        ledger = json.loads((path.parent / "run.json").read_text())["ledger"]
        needed = {path.parent.name, "run.json", ledger["base"], *(s["file"] for s in ledger["snapshots"])}
        unsafe.extend(needed - flushed)
        deleted.append(path)
        unlink(path, **options)

    monkeypatch.setattr(os, "fsync", noted_fsync)
    monkeypatch.setattr(Path, "unlink", checked_unlink)
    Tape(tmp_path, kind=kind, limit=4).run_to(20, 7).stop()
    assert deleted
    assert not unsafe
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("method", ["search", "bern"])
@pytest.mark.parametrize("name", ["its own", "its parent", "a link"])
def test_finishing_an_open_run_by_its_folder_keeps_the_trained_weights(tmp_path, method, name):
    averager = record(model := Clock(), tmp_path / "runs", 75, method=method)
    (tmp_path / "link").symlink_to(averager.run_dir)
    folder = {"its own": averager.run_dir, "its parent": tmp_path / "runs", "a link": tmp_path / "link"}[name]
    assert averager.finish(run_dir=folder).steps[-1] == 75
    averager.load("final")
    assert model.time.item() == 75


def test_loading_from_a_run_that_is_still_training_is_refused(tmp_path):
    averager = record(model := Clock(), tmp_path, 75)
    with pytest.raises(RuntimeError, match="still training"):
        averager.load("final")
    assert model.time.item() == 75


def test_resuming_from_a_result_without_its_run_says_that_the_weights_are_not_raw(tmp_path):
    averager = record(model := Clock(), tmp_path / "here", 6)
    averager.finish()
    saved = averager.state_dict()
    shutil.rmtree(tmp_path / "here")
    with pytest.warns(awa.AwaWarning) as caught:
        record(model, tmp_path / "there", 0).load_state_dict(saved)
    assert "Training goes on from the result" in str(caught[-1].message)


@METHODS
@pytest.mark.filterwarnings("ignore::awa_torch.AwaWarning")
def test_trained_weights_that_a_full_disk_kept_out_are_not_replaced_until_they_are_stored(tmp_path, method):
    averager = record(model := Clock(), tmp_path, 4, method=method)
    averager.state_dict()
    with full_disk():
        advance(averager, model, range(5, 10))
        for attempt in (averager.finish, lambda: averager.load("final"), averager.finish):
            with pytest.raises(OSError, match="final iterate could not be stored"):
                attempt()
            assert model.time == 9
    assert averager.finish().steps[-1] == 9
    averager.load("final")
    assert model.time == 9


def test_loading_the_final_weights_of_a_killed_run_says_what_stands_in(tmp_path):
    (tape := Tape(tmp_path, kind="iterates", every=4).run_to(10)).crash()
    averager = record(model := Wave(), tmp_path, 0)
    with pytest.warns(awa.AwaWarning, match="no final iterate.*up to step 8"):
        averager.load("final", run_dir=tape.recording.run_dir)
    assert torch.equal(model.weight, tape.path(8))
