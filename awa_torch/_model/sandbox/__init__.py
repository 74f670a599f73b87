"""Run the user's code and leave their training as it was."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Protocol

import torch

from awa_torch._model import kinds
from awa_torch._model.encoding import values_preserved
from awa_torch._model.ranks import Ranks
from awa_torch._model.sandbox.defaults import own_defaults, own_randomness
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._model.state import ModelState
from awa_torch._patches import Patches


class Sandboxed(Protocol):
    """The part of a host that the sandbox needs."""

    state: ModelState
    ranks: Ranks
    patches: Patches
    optimizers: Sequence[Any]
    swap: Any  # the `Swap` that is open, or None
    holds_result: bool

    def savers(self) -> list[tuple[object, str]]: ...

    def saved_state(self, data: Iterable[object] = (), buffers: bool = True) -> SavedState: ...

    def validating(self) -> AbstractContextManager[Any]: ...


@contextmanager
def isolated(host: Sandboxed, seed: int) -> Iterator[None]:
    """The sandbox for work that is meant to change the model, such as putting the result into it."""
    with own_randomness(seed, host.state.device), host.validating(), own_defaults():
        yield


@contextmanager
def sandbox(
    host: Sandboxed | None = None, seed: int = 0, *, data: Iterable[object] = (), weights: bool = False
) -> Iterator[None]:
    """What runs inside meets the random numbers of `seed`, and all that it changes is put back.

    Args:
        host: None if only `data` is read, and no model runs.
        data: Loaders that are read, besides the host's own.
        weights: Put back the weights too, as some layers edit them in any pass. That takes a copy of them, so
            it is left to callers that do not load other weights anyway.
    """
    with ExitStack() as stack:
        if host is None:
            stack.enter_context(own_randomness(seed, torch.device("cpu")))
            stack.enter_context(own_defaults())
            stack.enter_context(SavedState(data=data))
        else:
            stack.enter_context(isolated(host, seed))
            stack.enter_context(host.saved_state(data))
        if host is not None and weights:
            stack.enter_context(values_preserved(p for p in host.state.model.parameters() if p.requires_grad))
            stack.enter_context(kinds.protected(host.state.model))
        yield
