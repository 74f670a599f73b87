"""Put a model into eval mode, and back."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import nn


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
