"""Borrow a model and the random generators, and give them back as they were."""

import hashlib
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

# FSDP swaps parameters as it runs, and hooks belong to whoever set them.
_TORCHS_OWN = set(vars(nn.Module())) - {"_buffers", "_non_persistent_buffers_set"}
# Anything larger is taken for data, which a forward pass does not edit in place.
_MOST_ITEMS = 1000
_MOST_ELEMENTS = 1 << 20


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
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.no_grad(), ExitStack() as stack:
            if "torch._dynamo" in sys.modules:
                # Compiled code would be rebuilt for each of our batch sizes, and would skip our hooks.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield
    finally:
        # train() first, for modules that override it; then the flags, for parts that were in eval mode.
        model.train(modes[0][1])
        for module, training in modes:
            if module.training != training:
                module.train(training)


def _contents(container: Any) -> list[Any]:
    return (
        [part for item in container.items() for part in item] if isinstance(container, dict) else [*container]
    )


def _is_copyable(value: object) -> bool:
    dense = isinstance(value, Tensor) and not is_lazy(value) and value.layout == torch.strided
    return dense and not value.is_meta and not hasattr(value, "to_local")  # type: ignore[attr-defined]


class Memento:
    """What a forward pass can change besides the weights: attributes, lists of outputs, metrics, caches."""

    def __init__(self, model: nn.Module, buffer_values: bool = True) -> None:
        self._containers: dict[int, tuple[Any, list[Any]]] = {}
        self._tensors: dict[int, tuple[Tensor, Tensor]] = {}
        for module in model.modules():
            self._note(vars(module), depth=0)
            for name, value in vars(module).items():
                if name not in _TORCHS_OWN:
                    self._note(value, depth=0 if name == "_buffers" else 3)
        if buffer_values:
            self._tensors |= {id(b): (b, b.detach().clone()) for b in model.buffers() if _is_copyable(b)}

    @classmethod
    def of_attributes(cls, holder: object) -> "Memento":
        """The lists, dicts and meters of an object that is no module."""
        memento = cls(nn.Module())
        for name, value in vars(holder).items():
            if not isinstance(value, Tensor | nn.Module) and "dataset" not in name:
                memento._note(value, depth=3)
        return memento

    def _note(self, value: Any, depth: int) -> None:
        if isinstance(value, Tensor):
            if (
                _is_copyable(value)
                and not isinstance(value, nn.Parameter)
                and value.numel() <= _MOST_ELEMENTS
            ):
                self._tensors[id(value)] = value, value.detach().clone()
        elif isinstance(value, dict | list | set | deque):
            contents = _contents(value)
            self._containers.setdefault(id(value), (value, contents))
            for item in contents if depth and len(contents) <= _MOST_ITEMS else ():
                # Tensors in a list are earlier outputs.
                if isinstance(value, dict) or not isinstance(item, Tensor):
                    self._note(item, depth - 1)
        elif (
            depth
            and hasattr(value, "__dict__")
            and any(hasattr(type(value), verb) for verb in ("reset", "update"))
        ):
            self._note(vars(value), depth)  # a meter

    def restore(self) -> None:
        for container, contents in self._containers.values():
            now = _contents(container)
            if len(now) != len(contents) or any(a is not b for a, b in zip(now, contents, strict=True)):
                container.clear()
                if isinstance(container, dict):
                    container.update(dict(zip(contents[::2], contents[1::2], strict=True)))
                else:
                    (container.update if isinstance(container, set) else container.extend)(contents)
        for tensor, value in self._tensors.values():
            if not torch.equal(tensor, value):
                with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                    (tensor if tensor.shape == value.shape else tensor.resize_as_(value)).copy_(value)


@contextmanager
def buffers_preserved(model: nn.Module) -> Iterator[None]:
    """Put back the buffers, and with them everything else that is not a weight."""
    memento = Memento(model)
    try:
        yield
    finally:
        memento.restore()


@contextmanager
def weights_preserved(model: nn.Module, frozen_too: Callable[[nn.Module], bool]) -> Iterator[None]:
    """Some layers edit their weights in any forward pass, as an Embedding with `max_norm` does."""
    saved = [
        (weight, weight.detach().to("cpu", copy=True))
        for module in model.modules()
        for weight in module.parameters(recurse=False)
        if _is_copyable(weight) and (weight.requires_grad or frozen_too(module))
    ]
    try:
        yield
    finally:
        for weight, value in saved:
            weight.data.copy_(value)
