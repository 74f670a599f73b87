"""These tests get a process of their own from test_devices.py. To run them alone: pytest tests/on_device

AWA_TEST_DEVICE names the device: "pretend" (the default), "cuda" or "mps".
"""

import gc
import os

import pytest
import torch

import pretend_device

os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")

_NAME = os.environ.get("AWA_TEST_DEVICE", pretend_device.NAME)
# Before any backward pass, which fixes the devices that autograd knows.
_DEVICE = pretend_device.install() if _NAME == pretend_device.NAME else torch.device(_NAME, 0)


def pytest_collection_finish():
    # These tests collect garbage before each measurement, and would walk every imported module each time.
    gc.collect()
    gc.freeze()


@pytest.fixture
def device():
    return _DEVICE


@pytest.fixture
def meter():
    """The pretend device's counts, from zero. Set `meter.has_float64 = False` for the rule of MPS."""
    if _NAME != pretend_device.NAME:
        pytest.skip("only the pretend device counts")
    pretend_device.meter.reset()
    yield pretend_device.meter
    pretend_device.meter.has_float64 = True
    pretend_device.meter.reset()
