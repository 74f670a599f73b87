"""What is global to a process and belongs to the user: the random generators and the default device."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

# Set while our own code runs with the CPU as the default.
_users_device: ContextVar[torch.device | None] = ContextVar("users_device", default=None)


def derived_seed(*parts: object) -> int:
    """A seed unrelated to any that a user would type, so that our draws never replay training's."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7], "big")


def reseed(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        getattr(backend, "manual_seed_all", backend.manual_seed)(seed)


@contextmanager
def own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Data sets and modules draw from the global generators, which belong to the user's training."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    # A model may be spread over all the devices of its kind. Their generators' states are on the host.
    accelerators = [] if device.type == "cpu" else range(torch.get_device_module(device).device_count())
    try:
        with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cuda"):
            reseed(derived_seed(seed), device)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _default_device() -> torch.device:
    return torch.empty(0).device


def _creating_on(device: torch.device) -> AbstractContextManager[Any]:
    """Making a device the default slows every operation, so it is not done in vain."""
    return nullcontext() if _default_device() == device else device


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """For our own bookkeeping. The user's code that it calls goes inside `users_default_device`."""
    token = _users_device.set(_users_device.get() or _default_device())
    try:
        with _creating_on(torch.device("cpu")):
            yield
    finally:
        _users_device.reset(token)


def users_default_device() -> AbstractContextManager[Any]:
    return _creating_on(_users_device.get() or _default_device())
