"""Try awa-torch on your accelerator: its tests, then its time and memory beside an EMA's. Run it in a checkout.

It needs only torchvision, timm and pytest beside the library, and downloads nothing.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import timm
import torch
import torchvision
from humanize import naturalsize
from tabulate import tabulate
from timm.utils.model_ema import ModelEmaV3
from torch import Tensor, nn

import awa_torch as awa

_TESTS = Path("tests/on_device")
_PRECISIONS = {"bf16": torch.bfloat16, "fp16": torch.float16}
# A run of 512 steps sums nearly all of them. The last row has the spacing that a run has from step 16,384 on.
_OURS: dict[str, dict[str, Any]] = {
    "awa-torch, first steps": {},
    "awa-torch, long run": {"sum_every_n_steps": 128, "every_n_steps": 512},
}
_CONTENDERS = ("no averaging", "ModelEmaV3", *_OURS)


def _resnet(small: bool) -> tuple[nn.Module, Tensor, Tensor]:
    model = timm.create_model("test_resnet") if small else torchvision.models.resnet50()
    images = torch.randn(2, 3, 32, 32) if small else torch.randn(64, 3, 224, 224)
    return model, images, torch.randint(1000, images.shape[:1])


def _transformer(small: bool) -> tuple[nn.Module, Tensor, Tensor]:
    words, width, depth, length = (64, 16, 1, 8) if small else (8192, 512, 6, 256)
    layer = nn.TransformerEncoderLayer(width, 8, 4 * width, batch_first=True)
    encoder = nn.TransformerEncoder(layer, depth, enable_nested_tensor=False)
    model = nn.Sequential(nn.Embedding(words, width), encoder, nn.Linear(width, words), nn.Flatten(0, 1))
    tokens = torch.randint(words, (32, length))
    return model, tokens, tokens.roll(-1, 1).flatten()


_TASKS = {"ResNet-50": _resnet, "transformer": _transformer}


@contextmanager
def _averaging(contender: str, model: nn.Module, steps: int) -> Iterator[Callable[[], object]]:
    """What to call after each step."""
    if contender in _OURS:
        with tempfile.TemporaryDirectory() as folder:
            options: dict[str, Any] = _OURS[contender] | {"method": "uniform", "batchnorm_examples": 0}
            averager = awa.Averager(model, folder, total_steps=steps + 1, verbose=False, **options)
            averager.step()  # the first one writes the whole model
            yield averager.step
            averager.finish()
    elif contender == "ModelEmaV3":
        ema = ModelEmaV3(model)
        yield lambda: ema.update(model)
    else:
        yield lambda: None


def _measure(task: str, precision: str, contender: str, device: torch.device, steps: int) -> list[str]:
    """The mean time of a step, and the peak of the device's memory."""
    backend = torch.get_device_module(device)
    keeps_a_peak = hasattr(backend, "max_memory_allocated")
    gc.collect()
    torch.manual_seed(0)
    model, inputs, targets = _TASKS[task](device.type == "cpu")
    model, inputs, targets = model.to(device), inputs.to(device), targets.to(device)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4)
    scaler = torch.amp.GradScaler(device.type, enabled=precision == "fp16")

    def train() -> None:
        optimizer.zero_grad()
        with torch.autocast(device.type, _PRECISIONS[precision]):
            loss = nn.functional.cross_entropy(model(inputs), targets)
        torch.autograd.backward(scaler.scale(loss))
        scaler.step(optimizer)
        scaler.update()

    train()  # kernels are chosen at the first step
    if keeps_a_peak:
        backend.reset_peak_memory_stats()
    with _averaging(contender, model, steps) as average:
        backend.synchronize()
        start = time.perf_counter()
        for _ in range(steps):
            train()
            average()
        backend.synchronize()
        seconds = time.perf_counter() - start
        peak = naturalsize(backend.max_memory_allocated(), format="%.3f") if keeps_a_peak else "not kept"
    return [f"{1000 * seconds / steps:.1f} ms", peak]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}.accelerator", description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True)
    parser.add_argument(
        "--device",
        choices=["cuda", "mps", "cpu"],
        default=found.type if found else "cpu",
        help="on a CPU the tests use a pretend accelerator, and the models are tiny",
    )
    device = torch.device(parser.parse_args(arguments).device)
    if not _TESTS.is_dir():
        parser.error(f"{_TESTS} is not here. Run this at the top of a checkout of awa-torch.")

    tested = "pretend" if device.type == "cpu" else device.type
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "-p", "no:cacheprovider", f"--confcutdir={_TESTS}", f"--basetemp={folder}"]
        command = [sys.executable, "-m", "pytest", *options, str(_TESTS)]
        tests = subprocess.run(command, env=os.environ | {"AWA_TEST_DEVICE": tested}, check=False)

    steps = 3 if device.type == "cpu" else 512
    rows = [[*case, *_measure(*case, device, steps)] for case in product(_TASKS, _PRECISIONS, _CONTENDERS)]
    card = torch.cuda.get_device_name() if device.type == "cuda" else device.type
    caveat = ". The models are tiny here, so these figures mean nothing" if device.type == "cpu" else ""
    print(f"\n{card}, torch {torch.__version__}, {steps} steps on made-up data{caveat}.\n")
    print(tabulate(rows, ["model", "precision", "averaging", "a step", "peak memory"], "github"))
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
