"""Borrow a model and the random generators, and give them back as they were."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import nn
from torch.nn.parameter import is_lazy


@contextmanager
def own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Data sets and modules draw from the global generators, which belong to the user's training."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerators = [] if device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cuda"):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed % 2**32)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        # train() first, for modules that override it; then the flags, for parts that were in eval mode.
        model.train(modes[0][1])
        for module, training in modes:
            if module.training != training:
                module.train(training)


@contextmanager
def buffers_preserved(model: nn.Module) -> Iterator[None]:
    """Some modules update buffers in any forward pass, as quantisation observers do."""
    saved = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if not is_lazy(buffer) and buffer.layout == torch.strided
    ]
    try:
        yield
    finally:
        with torch.no_grad():
            for module, name, buffer, value in saved:
                if not torch.equal(buffer, value):
                    buffer.resize_as_(value).copy_(value)
                setattr(module, name, buffer)
