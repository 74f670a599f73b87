"""What recording asks of an accelerator."""

import gc
from unittest.mock import Mock

import pytest
import torch
from torch import nn

import awa_torch as awa
from awa_torch._model import fingerprints
from awa_torch._model.checksums import _checksums, fingerprints_of
from awa_torch._model.fingerprints import fingerprint
from awa_torch._model.state import ModelState
from pretend_device import bytes_in_use
from recordings import Tape, Wave

KINDS = pytest.mark.parametrize("kind", ["iterates", "means"])


def mostly_frozen(device):
    model = Wave()
    model.backbone = nn.Linear(300, 300).requires_grad_(False)
    model.teacher = nn.Parameter(torch.zeros(8), requires_grad=False)
    return model.to(device)


@KINDS
def test_large_frozen_weights_reach_the_host_once_and_plain_steps_never_wait(
    tmp_path, device, meter, kind, monkeypatch
):
    monkeypatch.setattr(fingerprints, "_MOST_FETCHED_BYTES", -1)
    meter.has_float64 = False
    model, waiting = mostly_frozen(device), []
    tape = Tape(tmp_path, model=model, kind=kind, every=4)
    for step in range(1, 23):
        model.teacher.data.fill_(step)
        before = meter.synchronisations
        tape.put(step)
        tape.recording.step(step, batch=[model.teacher.detach()])
        waiting += [step] * (meter.synchronisations > before)
    saved = tape.recording.state_dict()
    tape.crash()
    tape = Tape(tmp_path, model=model, saved=saved, kind=kind, every=4).run_to(25).stop()
    assert waiting == [1, 4, 8, 12, 16, 20]
    assert 1 < meter.bytes_to_host / sum(p.nbytes for p in model.backbone.parameters()) < 1.02
    assert meter.off_main_thread == 0
    assert tape.window(2, 3, "teacher").tolist() == pytest.approx([12 if kind == "iterates" else 10.5] * 8)
    tape.assert_true_means()


@KINDS
@pytest.mark.parametrize("sums_there", [False, True])
def test_a_run_resumes_bit_for_bit_under_a_default_device(tmp_path, device, kind, sums_there):
    options = {"kind": kind, "limit": 4, "sum_device": device if sums_there else None}
    straight = Tape(tmp_path, model=Wave().to(device), **options).run_to(15).stop()
    with torch.device(device):
        broken = Tape(tmp_path, **options).run_to(11, 11)
        broken.crash()
        resumed = Tape(tmp_path, saved=broken.saved, **options).run_to(15).stop()
        assert resumed.window(0, 2).device.type == "cpu"
        resumed.assert_same_as(straight)
    resumed.assert_true_means()


def mixed(device):
    torch.manual_seed(0)
    model = Wave()
    model.wide = nn.Linear(100, 100)
    model.narrow = nn.Conv2d(3, 3, 2).to(torch.bfloat16, memory_format=torch.channels_last)
    return model.to(device)


def moved_on(averager, model, steps):
    for step in steps:
        for parameter in model.parameters():
            parameter.data.fill_(step % 7 / 8)
        averager.step()


def averager_of(model, folder, **options):
    return awa.Averager(
        model, folder, evaluate=lambda m: m.weight.sum().item(), mode="min", verbose=False, **options
    )


def averages(folder, device, **options):
    """The running average and the mean of a run that is long enough to pass steps over."""
    averager = averager_of(model := mixed(device), folder, **options)
    moved_on(averager, model, range(1, 11))
    averager.validate()
    moved_on(averager, model, range(11, 301))
    with averager.averaged():
        running = {name: value.cpu().clone() for name, value in model.state_dict().items()}
    averager.finish()
    averager.load("uniform")
    return running, {name: value.cpu() for name, value in model.state_dict().items()}


def test_sums_that_cross_in_the_background_are_those_of_the_cpu_bit_for_bit(tmp_path, device):
    there, here = (averages(tmp_path / d.type, d) for d in (device, torch.device("cpu")))
    torch.testing.assert_close(there, here, rtol=0, atol=0)


def test_without_pinned_memory_they_are_the_same(tmp_path, device, meter):
    meter.can_pin = False
    there, here = (averages(tmp_path / d.type, d) for d in (device, torch.device("cpu")))
    torch.testing.assert_close(there, here, rtol=0, atol=0)


def test_one_copy_feeds_both_sums_at_a_spacing_that_doubles_and_nothing_waits_for_it(tmp_path, device, meter):
    averager = averager_of(model := mixed(device), tmp_path, total_steps=2048)
    moved_on(averager, model, range(1, 11))
    averager.validate()
    for first, spacing in [(193, 1), (385, 2), (769, 4), (1025, 8)]:
        moved_on(averager, model, range(averager.state_dict()["ledger"]["step"] + 1, first))
        meter.reset()
        moved_on(averager, model, range(first, first + 24))
        assert meter.bytes_to_host == 24 / spacing * sum(p.nbytes for p in model.parameters())
        assert meter.synchronisations == meter.off_main_thread == 0


def test_an_add_that_fails_in_the_background_is_reported_and_left_out(tmp_path, device, monkeypatch):
    tape = Tape(tmp_path, model=Wave().to(device), every=4).run_to(5)
    with monkeypatch.context() as patch:
        patch.setattr(torch, "_foreach_add_", Mock(side_effect=MemoryError))
        tape.run_to(6)
    with pytest.warns(awa.AwaWarning, match="MemoryError"):
        tape.run_to(12).stop()
    assert [segment.size for segment in tape.timeline.segments] == [4, 1, 3, 1]
    torch.testing.assert_close(tape.window(1, 4).double(), tape.true_mean(8, 12), rtol=1e-5, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64, torch.bool])
def test_fingerprints_match_the_hosts_and_notice_rearrangements(device, dtype):
    tensor = (torch.arange(40_000) % 7).to(dtype).view(200, 200)
    first = fingerprint(tensor)
    assert fingerprint(tensor.to(device)) == first
    poked = tensor.clone()
    poked[-1, -1] = 0
    for other in (tensor.roll(1, 0), tensor.t(), poked, ~tensor if dtype is torch.bool else -tensor):
        assert fingerprint(other.to(device)) != first


def test_comparing_and_loading_a_model_need_no_room_on_its_device(device, meter, monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_FETCHED_BYTES", -1)
    model = nn.Linear(300, 300).bfloat16().to(device)
    state, other = ModelState(model), {"weight": torch.ones(300, 300)}
    roomy, checksums = fingerprints_of(state), _checksums(state.entries())
    gc.collect()
    meter.capacity = bytes_in_use() + 0.01 * model.weight.nbytes
    assert fingerprints_of(state) == roomy
    assert _checksums(state.entries())["weight"] == pytest.approx(checksums["weight"], abs=1e-4)
    state.load(other)
    assert model.weight.cpu().eq(1).all()
    assert fingerprints_of(state) != roomy
