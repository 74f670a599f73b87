"""Borrow the random generators, the modes of a model and the attributes of a host, and give them back."""

import hashlib
import random
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import nn

from awa_torch._patches import Patches  # noqa: F401  (pickles name it here)


def derived_seed(*parts: object) -> int:
    """A seed unrelated to any that a user would type, so that our draws never replay training's."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7], "big")


def reseed(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        with backend.device(device) if hasattr(backend, "device") else nullcontext():
            backend.manual_seed(seed)


@contextmanager
def own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Data sets and modules draw from the global generators, which belong to the user's training."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerators = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cuda"):
            reseed(derived_seed(seed), device)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def default_device() -> torch.device:
    return torch.empty(0).device


def creating_on(device: torch.device | str) -> AbstractContextManager[Any]:
    """Make `device` the default. Doing so slows every operation, so it is not done in vain."""
    return nullcontext() if default_device() == torch.device(device) else torch.device(device)


@contextmanager
def modes_preserved(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    try:
        yield
    finally:
        # train() first, for modules that override it; then the flags, for parts that were in eval mode.
        model.train(modes[0][1])
        for module, training in modes:
            if module.training != training:
                module.train(training)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    with modes_preserved(model), torch.no_grad(), ExitStack() as stack:
        model.eval()
        if "torch._dynamo" in sys.modules:
            # Compiled code would be rebuilt for each of our batch sizes, and would skip our hooks.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield
