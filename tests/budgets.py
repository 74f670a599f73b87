"""A run that fits on a device without us fits with us."""

import gc
import math
from contextlib import contextmanager

import pytest
import torch
from torch import nn

import pretend_device

WIDTH = 256
SEARCH, LIVE = {"method": "search"}, {"method": "search", "validate_average": True}
SAMPLED_BYTES = 2 * 6 * 64 * 4  # of six parameters, as one sample replaces the last


class Meter:
    """The peak and the limit of the pretend device, or of a CUDA one."""

    def __init__(self, device):
        self.device, self.is_real = device, device.type == "cuda"
        if device.type not in ("cuda", pretend_device.NAME):
            pytest.skip("this device cannot be held to a budget")

    @contextmanager
    def limited_to(self, budget):
        gc.collect()
        if self.is_real:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(self.device)
            total = torch.cuda.mem_get_info(self.device)[1]
            torch.cuda.set_per_process_memory_fraction(min(budget / total, 1.0), self.device)
        pretend_device.meter.capacity, pretend_device.meter.peak = budget, 0
        try:
            yield
        finally:
            pretend_device.meter.capacity = math.inf
            if self.is_real:
                torch.cuda.set_per_process_memory_fraction(1.0, self.device)

    def peak(self):
        return torch.get_device_module(self.device).max_memory_allocated(self.device)


def assert_fits(device, train, options):
    """`train(options, ended)` returns the result, or goes without us if they are None.

    It calls `ended` before finishing. Up to there we may take only the sampled weights, and afterwards 5% more.
    """
    meter, peaks = Meter(device), []

    def ended(*_):
        peaks.append(meter.peak())

    with meter.limited_to(1 << 50):
        train(None, ended)
        reserved = torch.get_device_module(device).max_memory_reserved(device)
    with meter.limited_to(1.05 * reserved):
        result = train(options, ended)
    assert peaks[-1] <= peaks[len(peaks) // 2 - 1] + SAMPLED_BYTES
    assert math.isfinite(result.losses["adaptive"]), result.notes
    assert len(result.steps) > 2
    assert not result.unchanged
    assert "incomplete" not in result.details


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, WIDTH), nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3))


def adam(model):
    return torch.optim.Adam([p for p in model.parameters() if p.requires_grad], foreach=False, fused=False)
