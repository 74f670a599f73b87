"""What recording asks of an accelerator."""

import gc

import pytest
import torch
from torch import nn

import awa_torch as awa
from awa_torch._model.checksums import _checksums, fingerprints_of
from awa_torch._model.fingerprints import Fingerprints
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
def test_frozen_weights_reach_the_host_once_and_plain_steps_never_wait(tmp_path, device, meter, kind):
    meter.has_float64 = False
    model, waiting = mostly_frozen(device), []
    tape = Tape(tmp_path, model=model, kind=kind, every=4)
    for step in range(1, 23):
        model.teacher.data.fill_(step)
        before = meter.synchronisations
        tape.put(step)
        tape.recording.step(step, batch=[model.teacher.detach()])
        tape.recording.place(tape.placement, [])
        waiting += [step] * (meter.synchronisations > before)
    saved = tape.recording.state_dict()
    tape.crash()
    tape = Tape(tmp_path, model=model, saved=saved, kind=kind, every=4).run_to(25).stop()
    assert waiting == [1, *[2] * (kind == "means"), 4, 8, 12, 16, 20]
    assert 1 < meter.bytes_to_host / sum(p.nbytes for p in model.backbone.parameters()) < 1.02
    assert meter.off_main_thread == 0
    assert tape.window(2, 3, "teacher").tolist() == pytest.approx([12 if kind == "iterates" else 10.5] * 8)
    tape.assert_true_means()


@KINDS
@pytest.mark.parametrize("sum_device", [None, "cpu"])
def test_a_run_resumes_bit_for_bit_under_a_default_device(tmp_path, device, kind, sum_device):
    options = {"kind": kind, "limit": 4, "sum_device": sum_device}
    straight = Tape(tmp_path, model=Wave().to(device), **options).run_to(15).stop()
    with torch.device(device):
        broken = Tape(tmp_path, **options).run_to(11, 11)
        broken.crash()
        resumed = Tape(tmp_path, saved=broken.saved, **options).run_to(15).stop()
        assert resumed.window(0, 2).device.type == "cpu"
        resumed.assert_same_as(straight)
    resumed.assert_true_means()


def large(device):
    """A model on the device, its size, and the memory in use with it."""
    model = Wave()
    model.layers = nn.ParameterList(torch.ones(250, 250) for _ in range(16))
    model.to(device)
    gc.collect()
    return model, sum(p.nbytes for p in model.parameters()), bytes_in_use()


def test_the_sum_joins_the_model_after_the_second_step_and_is_never_there_twice(tmp_path, device, meter):
    model, size, before = large(device)
    meter.capacity = before + 1.9 * size
    tape = Tape(tmp_path, model=model, every=4).run_to(1)
    assert bytes_in_use() < before + 0.1 * size
    assert tape.run_to(2).recording.ledger.sum_every == 1
    assert bytes_in_use() == pytest.approx(before + size, rel=0.05)
    tape.run_to(9).recording.save_ending()
    tape.stop().assert_true_means()
    assert bytes_in_use() < before + 0.1 * size


def test_a_sum_that_would_not_fit_at_the_peak_stays_on_the_host_and_is_sparse(tmp_path, device, meter):
    model, size, before = large(device)
    meter.capacity = before + 2.2 * size
    torch.empty(size, dtype=torch.uint8, device=device)
    with pytest.warns(awa.AwaWarning, match="may need all of pretend:0.*on the CPU, every 16 steps"):
        tape = Tape(tmp_path, model=model, every=64).run_to(2)
    meter.bytes_to_host = 0
    tape.run_to(62)
    assert meter.bytes_to_host == pytest.approx(3 * size, rel=0.05)
    tape.run_to(63, 63)
    assert bytes_in_use() < before + 0.1 * size
    tape.crash()
    meter.reset()
    assert Tape(tmp_path, model=model, saved=tape.saved, every=64).run_to(66).recording.ledger.sum_every == 16


@pytest.mark.parametrize(("room", "sum_device"), [(0.9, "pretend:0"), (1.01, None)])
def test_a_sum_whose_memory_runs_out_goes_wholly_to_the_host(tmp_path, device, meter, room, sum_device):
    model, size, before = large(device)
    tape = Tape(tmp_path, model=model, every=4, sum_device=sum_device).run_to(0 if sum_device else 2)
    meter.capacity = before + room * size + (0 if sum_device else 100_000)
    with pytest.warns(awa.AwaWarning, match="running sum ran out of memory"):
        tape.run_to(9)
    assert bytes_in_use() < before + 0.1 * size
    tape.stop().assert_true_means()


def test_mixed_dtypes_keep_the_fused_add(tmp_path, device, monkeypatch):
    model, calls, real = Wave(), [], torch._foreach_add_
    model.wide, model.narrow = (
        nn.Linear(3, 3),
        nn.Conv2d(3, 3, 2).to(torch.bfloat16, memory_format=torch.channels_last),
    )
    tape = Tape(tmp_path, model=model.to(device), every=4, sum_device=device).run_to(1)

    def noted(sums, terms, alpha):
        calls.append({tensor.dtype for tensor in (*sums, *terms)})
        assert [total.stride() for total in sums] == [term.stride() for term in terms]
        real(sums, terms, alpha=alpha)

    monkeypatch.setattr(torch, "_foreach_add_", noted)
    first = model.narrow.weight.detach().cpu().float()
    model.narrow.weight.data.mul_(2)
    tape.run_to(5).stop()
    assert calls == [{torch.float32}] * 8
    torch.testing.assert_close(tape.window(0, 1, "narrow.weight"), 1.75 * first)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64, torch.bool])
def test_fingerprints_match_the_hosts_and_notice_rearrangements(device, dtype):
    fingerprints, tensor = Fingerprints(), (torch.arange(40_000) % 7).to(dtype).view(200, 200)
    first = fingerprints.of(tensor)
    assert torch.equal(fingerprints.of(tensor.to(device)).cpu(), first)
    poked = tensor.clone()
    poked[-1, -1] = 0
    for other in (tensor.roll(1, 0), tensor.t(), poked, ~tensor if dtype is torch.bool else -tensor):
        assert not torch.equal(fingerprints.of(other.to(device)).cpu(), first)


def test_comparing_and_loading_a_model_need_no_room_on_its_device(device, meter):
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
