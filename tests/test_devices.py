"""Run on_device/ on each device that there is. The pretend one would change this process for good."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pretend_device

PRESENT = {
    pretend_device.NAME: pretend_device.AVAILABLE,
    "cuda": torch.cuda.is_available(),
    "mps": torch.backends.mps.is_available(),
}


@pytest.mark.parametrize("name", PRESENT)
def test_on_device(name, tmp_path):
    if not PRESENT[name]:
        pytest.skip(f"there is no {name} device")
    folder = Path(__file__).with_name("on_device")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", tmp_path, folder]
    done = subprocess.run(command, env=os.environ | {"AWA_TEST_DEVICE": name}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
