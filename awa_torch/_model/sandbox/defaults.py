"""What is global to a process and belongs to the user: the random generators, the default device and modes."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import torch


class _Defaults(NamedTuple):
    device: torch.device
    inference_mode: bool
    autocast: dict[str, torch.dtype]  # by the type of device, where it is on


# Set while our own code runs.
_users_defaults: ContextVar[_Defaults | None] = ContextVar("users_defaults", default=None)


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


def _present_defaults() -> _Defaults:
    accelerator = torch.accelerator.current_accelerator()
    kinds = [
        kind
        for kind in ("cpu", accelerator and accelerator.type)
        if kind and torch.amp.is_autocast_available(kind)
    ]
    autocast = {kind: torch.get_autocast_dtype(kind) for kind in kinds if torch.is_autocast_enabled(kind)}
    return _Defaults(torch.empty(0).device, torch.is_inference_mode_enabled(), autocast)


@contextmanager
def own_defaults() -> Iterator[None]:
    """For our own tensors: the CPU, no autocast and no inference mode. The user's code goes in `users_defaults`."""
    present, has_gradients = _present_defaults(), torch.is_grad_enabled()
    with ExitStack() as stack:
        stack.callback(_users_defaults.reset, _users_defaults.set(_users_defaults.get() or present))
        if present.device.type != "cpu":  # making a device the default slows every operation
            stack.enter_context(torch.device("cpu"))
        if present.inference_mode:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(has_gradients))
        for kind in present.autocast:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def users_defaults() -> Iterator[None]:
    present = _present_defaults()
    theirs = _users_defaults.get() or present
    with ExitStack() as stack:
        if theirs.device != present.device:
            stack.enter_context(theirs.device)
        if theirs.inference_mode and not present.inference_mode:
            stack.enter_context(torch.inference_mode())
        for kind in theirs.autocast.keys() - present.autocast.keys():
            stack.enter_context(torch.autocast(kind, theirs.autocast[kind]))
        yield
