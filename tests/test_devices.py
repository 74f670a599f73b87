"""Run on_device/ on each device that there is, by the command that users run. The CPU stands for the pretend one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pretend_device

PRESENT = {
    "cpu": pretend_device.AVAILABLE,
    "cuda": torch.cuda.is_available(),
    "mps": torch.backends.mps.is_available(),
}


@pytest.mark.parametrize("name", PRESENT)
def test_on_device(name):
    if not PRESENT[name]:
        pytest.skip(f"there is no {name} device")
    command = [sys.executable, "-m", "awa_experiments.benchmarks.accelerator", "--device", name]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " passed" in done.stdout
    assert done.stdout.count(" ms ") == 16
