"""The pretend device must object and count, or the tests that use it prove nothing."""

import copy
import threading

import pytest
import torch

from awa_torch._model.batches import is_plain
from toys import blobs, mlp


def test_it_computes_what_the_cpu_does(device):
    inputs, here = blobs().tensors[0], mlp(torch.nn.BatchNorm1d(8))
    there = copy.deepcopy(mlp(torch.nn.BatchNorm1d(8)).to(device))
    for model, batch in ((here, inputs), (there, inputs.to(device))):
        model(batch).square().mean().backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
    torch.testing.assert_close(there.state_dict(), here.state_dict(), check_device=False)
    assert torch.tensor([1, 2], device=device).add(torch.arange(2, device=device)).tolist() == [1, 3]


def test_it_rejects_mixed_devices_and_can_reject_float64(device, meter):
    there = torch.ones(2, device=device)
    for mixed in (lambda: there + torch.ones(2), lambda: torch.zeros(()).add_(there.sum())):
        with pytest.raises(RuntimeError, match="same device"):
            mixed()
    there.double()
    meter.has_float64 = False
    with pytest.raises(TypeError, match="float64"):
        there.double()


def test_it_counts(device, meter):
    there = torch.ones(5).to(device) * 2
    assert (meter.bytes_to_device, meter.bytes_to_host, meter.synchronisations) == (20, 0, 0)
    there.cpu(), torch.empty(5).copy_(there), there.sum().item()
    assert (meter.bytes_to_host, meter.synchronisations, meter.off_main_thread) == (40, 3, 0)
    thread = threading.Thread(target=there.neg)
    thread.start()
    thread.join()
    assert meter.off_main_thread == 1


def test_a_copy_without_blocking_arrives_with_its_event_and_in_the_order_of_the_stream(device, meter):
    there, here = torch.ones(5, device=device), torch.zeros(5).pin_memory()
    here.copy_(there, non_blocking=True)
    event = torch.get_device_module(device).current_stream(device).record_event()
    there.add_(1)
    assert here.isnan().all()
    assert meter.synchronisations == 0
    event.synchronize()
    assert here.eq(1).all()
    assert meter.synchronisations == 1


def test_it_has_its_own_random_numbers(device):
    before = torch.get_rng_state()
    assert not torch.equal(torch.rand(4, device=device), torch.rand(4, device=device))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_batch_on_a_device_can_be_stored(device):
    class Tagged(torch.Tensor):
        pass

    assert is_plain({"inputs": torch.ones(2, device=device)})
    assert not is_plain(torch.ones(2).as_subclass(Tagged))
