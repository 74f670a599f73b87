"""What means cost on disk, and how true they are."""

import itertools
import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import awa_torch as awa
from awa_torch._storage import RESULT, folder_size
from awa_torch._storage.format import tensors as tensor_files
from awa_torch._storage.format.ledger import Ledger, Snapshot
from awa_torch._storage.format.schedule import WINDOW_EDGES
from awa_torch.methods import _windows
from recordings import Tape, Wave, wavy
from toys import record


@pytest.fixture
def writes(monkeypatch):
    """For each copy of the weights that is written, how many its folder holds with it."""
    held, real = [], tensor_files.atomically

    def counted(path, **options):
        copies = {
            f
            for f in (path, *path.parent.glob("*.safetensors"))
            if not f.name.startswith(("state", "layout"))
        }
        held.extend([len(copies)] if path in copies else [])
        return real(path, **options)

    monkeypatch.setattr(tensor_files, "atomically", counted)
    return held


def edges(plan, last, every=1, may_stop=False, stride=1):
    """The edges held at step `last`, and how many were written."""
    ledger, written = Ledger("means", every, 32, 0, 0), 0
    ledger.plan(plan, may_stop)
    for step in range(stride, last + 1, stride):
        if ledger.advance(step):
            ledger.add(Snapshot(1, step, 0, ""))
            written += 1
    return [snapshot.last for snapshot in ledger.snapshots], written


def test_the_planned_edges_are_those_of_the_default_windows():
    assert {edge for window in _windows._WINDOWS for edge in window[:2]} == {0, *WINDOW_EDGES}


@pytest.mark.parametrize(("plan", "every"), [(65, 1), (999, 1), (6000, 1), (6001, 10), (200_000, 1)])
@pytest.mark.parametrize("may_stop", [False, True])
def test_a_run_that_keeps_to_its_plan_ends_with_the_windows_edges(plan, every, may_stop):
    held, written = edges(plan, plan, every, may_stop)
    assert held == pytest.approx([plan * edge / 32 for edge in WINDOW_EDGES], abs=every / 2)
    assert all(edge % every == 0 for edge in held[:-1])
    assert written <= (70 if may_stop else 50)


def test_a_counter_that_jumps_still_finds_the_edges():
    assert edges(6000, 6000, stride=3)[0] == pytest.approx([6000 * e / 32 for e in WINDOW_EDGES], abs=3)


@pytest.mark.parametrize("last", [40, 63, 333, 600, 1499, 4100, 7400, 7600, 20_000])
@pytest.mark.parametrize(("plan", "may_stop", "widest"), [(6000, True, 0.21), (10**9, False, 0.34)])
def test_a_run_that_stops_early_or_late_has_edges_all_along(last, plan, may_stop, widest):
    held = edges(plan, last, may_stop=may_stop)[0]
    assert 10 <= len(held) <= 12
    assert max(b - a for a, b in itertools.pairwise([0, *held, last])) <= widest * last + 1


def test_the_shortest_runs_keep_the_even_spacing():
    assert edges(12, 12) == edges(math.inf, 12) == (list(range(1, 13)), 12)
    assert edges(6000, 6000, every=500)[0] == list(range(500, 6001, 500))


class Wide(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(4096, 8))


def copies(tape):
    """Rounded, for the headers."""
    return round(folder_size(tape.recording.run_dir) / tape.model.weight.nbytes)


@pytest.mark.parametrize(("steps", "every"), [(2, 1), (12, 1), (13, 1), (60, 1), (59, 5), (69, 5)])
@pytest.mark.parametrize("saved_at", [0.46, 0.9, 1])
def test_a_planned_run_leaves_few_copies_and_its_newest_checkpoint_resumes(tmp_path, steps, every, saved_at):
    options = {"plan": steps, "every": every}
    tape = Tape(tmp_path, model=Wide(), **options).run_to(last := math.ceil(saved_at * steps), last)
    tape.run_to(steps).stop()
    results = 3  # finishing adds the uniform and adaptive models, and a checkpoint
    assert copies(tape) + results <= 18
    (tape.recording.run_dir / RESULT).touch()
    Tape(tmp_path, model=Wide(), saved=tape.saved, **options).run_to(steps).stop().assert_same_as(tape)


def test_an_older_checkpoint_on_a_windows_edge_resumes_bit_for_bit(tmp_path):
    tape = Tape(tmp_path, plan=64).run_to(32)
    saved = tape.recording.state_dict()
    tape.run_to(64, checkpoint_every=8).stop()
    Tape(tmp_path, saved=saved, plan=64).run_to(64).stop().assert_same_as(tape)


@pytest.mark.parametrize("method", ["bern", "race"])
def test_without_its_snapshots_a_run_is_four_copies_that_still_load(tmp_path, method):
    model = Wide()
    model.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    averager = record(model, tmp_path, 9, lambda m, step: m.weight.fill_(step), method=method)
    averager.finish()
    expected = {"adaptive": model.weight[0, 0].item(), "final": 9, "uniform": 5}
    awa.delete_snapshots(tmp_path)
    assert 4 < folder_size(averager.run_dir) / model.weight.nbytes < 4.1
    for which, value in expected.items():
        model.frozen.data.zero_()
        averager.load(which)
        torch.testing.assert_close(model.weight.data, torch.full((4096, 8), float(value)))
        assert model.frozen.tolist() == [1, 1, 1]


@pytest.mark.parametrize("checkpoint_every", [None, 313, 2900])
def test_a_planned_run_is_cheap_and_true(tmp_path, writes, checkpoint_every):
    tape = Tape(tmp_path, plan=6000).run_to(6000, checkpoint_every).stop()
    results = 3  # finishing adds the uniform and adaptive models, and a checkpoint
    assert max(writes) + results <= 20
    assert len(writes) + results <= 64
    tape.assert_true_means()
    for start, stop in itertools.combinations(range(len(tape.steps) + 1), 2):
        files = {file for file, _ in tape.timeline.terms(tape.weights(start, stop))}
        assert len(files - {tape.timeline.final}) <= 2


@pytest.mark.parametrize("plan", [math.inf, 150])
def test_no_step_writes_more_than_one_snapshot(tmp_path, writes, plan):
    tape = Tape(tmp_path, plan=plan).run_to(1)
    for step in range(2, 140):
        tape.recording._writer.wait()
        writes.clear()
        tape.run_to(step).recording._writer.wait()
        assert len(writes) <= 1
    tape.stop()


@pytest.mark.parametrize(("saved_at", "crash_at"), [(1, 2), (50, 190), (100, 100), (189, 197)])
def test_a_planned_run_resumes_bit_for_bit(tmp_path, saved_at, crash_at):
    broken = Tape(tmp_path, plan=200).run_to(saved_at)
    saved = broken.recording.state_dict()
    broken.run_to(crash_at).crash()
    resumed = Tape(tmp_path, saved=saved, plan=200).run_to(200).stop()
    resumed.assert_same_as(Tape(tmp_path, plan=200).run_to(200).stop())


def test_a_planned_run_resumes_twice_from_a_checkpoint_whose_edges_were_thinned(tmp_path):
    broken = Tape(tmp_path, plan=200).run_to(50)
    saved = broken.recording.state_dict()
    broken.run_to(190).crash()
    Tape(tmp_path, saved=saved, plan=200).run_to(51).crash()
    resumed = Tape(tmp_path, saved=saved, plan=200).run_to(200).stop()
    resumed.assert_same_as(Tape(tmp_path, plan=200).run_to(200).stop())


def test_the_record_of_the_model_repeats_no_ordinary_weight(tmp_path):
    (file,) = Tape(tmp_path).run_to(4, 4).recording.folder.glob("state-*")
    assert not tensor_files.TensorFile.open(file).shapes


def test_an_extended_run_follows_its_new_plan(tmp_path):
    saved = Tape(tmp_path, plan=100).run_to(100).stop().recording.state_dict()
    tape = Tape(tmp_path, saved=saved, plan=320).run_to(320).stop()
    assert tape.steps[-8:] == [160, 200, 240, 280, 300, 310, 319, 320]
    tape.assert_true_means()


def test_long_stretches_cost_no_writes_and_survive_previews_and_resuming(tmp_path, writes):
    straight = Tape(tmp_path, every=3000).run_to(5500).stop()
    assert len(writes) <= 7  # the last one empties the base
    straight.assert_true_means()
    broken = Tape(tmp_path, every=3000).run_to(1500)
    broken.recording.save_ending()
    broken.run_to(5200, 2600).crash()
    Tape(tmp_path, saved=broken.saved, every=3000).run_to(5500).stop().assert_same_as(straight)


@pytest.mark.parametrize("size", [1e4, 1e20, math.inf, math.nan])
@pytest.mark.parametrize("wrecked", [range(1, 21), range(70, 75), range(305, 321)])
def test_a_wreck_spoils_no_window_before_or_after_it(tmp_path, size, wrecked):
    tape = Tape(tmp_path, lambda step: wavy(step) * (size if step in wrecked else 1), plan=320)
    tape.run_to(320).stop()
    clear = [
        (place, s)
        for place, s in enumerate(tape.timeline.segments)
        if not set(wrecked) & {*range(s.first, s.last + 1)}
    ]
    assert len(clear) >= 9
    for place, segment in clear:
        expected = tape.true_mean(segment.first, segment.last).float()
        torch.testing.assert_close(tape.window(place, place + 1), expected, rtol=1e-5, atol=0)
    if math.isfinite(size):
        whole = tape.window(0, len(tape.steps))
        torch.testing.assert_close(whole, tape.true_mean(1, 320).float(), rtol=1e-5, atol=0)
    else:
        assert "NaN or infinite" in tape.timeline.warnings[0]


def test_huge_weights_within_a_long_stretch_keep_their_share(tmp_path):
    tape = Tape(tmp_path, lambda step: wavy(step) * (1e9 if step < 10 else 1), every=2500)
    assert tape.run_to(2600).stop().steps == [2500, 2599, 2600]
    tape.assert_true_means()


def test_a_buffer_that_turns_infinite_is_copied_from_then_on(tmp_path):
    model = Wave()
    model.register_buffer("bound", torch.zeros(2))
    tape = Tape(tmp_path, model=model, every=4)
    for step in range(1, 17):
        model.bound.copy_(torch.tensor([step, -math.inf if step > 5 else 0]))
        tape.run_to(step)
    assert tape.stop().window(2, 3, "bound").tolist() == [12, -math.inf]
    tape.assert_true_means()


def in_place(model):
    model.weight.data.mul_(-3)


def rebound(model):
    model.weight.data = -3 * model.weight.data


@pytest.mark.parametrize("change", [in_place, rebound])
@pytest.mark.parametrize("steps", [5, 32, 37])
def test_weights_changed_after_the_last_step_are_final_but_in_no_window(tmp_path, change, steps):
    model = Wave()
    model.frozen = nn.Parameter(torch.ones(3), requires_grad=False)
    tape = Tape(tmp_path, model=model, limit=8).run_to(steps)
    change(model)
    model.frozen.data.zero_()
    count = len(tape.stop().steps)
    assert tape.recording.changed_since_last_step
    assert torch.equal(tape.window(count - 1, count), -3 * wavy(steps))
    for start, stop in itertools.product(range(count - 1), (count - 1, count)):
        expected = tape.true_mean(tape.timeline.segments[start].first, steps).float()
        torch.testing.assert_close(tape.window(start, stop), expected)
        assert tape.window(start, stop, "frozen").tolist() == [1, 1, 1]


@pytest.mark.parametrize("kind", ["iterates", "means"])
@pytest.mark.parametrize("factor", [1, 1 + 1e-7, 1.001])
def test_a_change_is_told_from_rounding(tmp_path, kind, factor):
    tape = Tape(tmp_path, kind=kind).run_to(3)
    tape.model.weight.data.mul_(factor)
    assert tape.stop().recording.changed_since_last_step == (factor == 1.001)


@pytest.mark.parametrize("method", ["bern", "race"])
def test_pruning_made_permanent_after_the_last_step_keeps_the_run(tmp_path, method):
    model = nn.Linear(2, 2, bias=False)
    prune.custom_from_mask(model, "weight", torch.eye(2))
    averager = record(model, tmp_path, 5, lambda m, step: m.weight_orig.fill_(step), method=method)
    prune.remove(model, "weight")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", awa.AwaWarning)
        averager.finish()
    for which, value in (("uniform", 3), ("final", 5)):
        averager.load(which)
        torch.testing.assert_close(model.weight.data, value * torch.eye(2))


def test_after_a_kill_the_newest_stretch_stands_in_for_the_final_iterate(tmp_path):
    tape = Tape(tmp_path, every=10).run_to(35)
    tape.crash()
    for tidy in (lambda _: None, awa.delete_snapshots):
        tidy(tmp_path)
        with pytest.warns(awa.AwaWarning, match="up to step 30, stands in"):
            awa.Averager(model := Wave(), tmp_path).load("final", run_dir=tmp_path)
        torch.testing.assert_close(model.weight.data, tape.true_mean(21, 30).float())
