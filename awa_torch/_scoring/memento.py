"""Remember all that running a model can change besides its weights, and put it back."""

import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from queue import Queue
from threading import Thread
from types import MethodType, SimpleNamespace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from awa_torch._kinds import protected
from awa_torch._model.encoding import is_copyable, values_preserved

# FSDP swaps parameters as it runs, and hooks belong to whoever set them.
_TORCHS_OWN = set(vars(nn.Module())) - {"_buffers", "_non_persistent_buffers_set", "_modules"}
_DEPTH = 6
# Anything larger is taken for data, which a forward pass does not edit in place.
_MOST_ITEMS = 1000
_MOST_ELEMENTS = 1 << 20
_VERBS_OF_A_METER = ("reset", "update", "state_dict")

# What is put back: "all" of it, only the "attributes" of objects, or only random "generators".
_Extent = Literal["all", "attributes", "generators"]


def _file_of(kind: type) -> str:
    return getattr(sys.modules.get(kind.__module__), "__file__", None) or ""


@cache
def _holds_state(kind: type) -> bool:
    """The user's own classes, and meters. A library's other objects may be half of a thing that we cannot undo."""
    return "-packages" not in _file_of(kind) or any(hasattr(kind, verb) for verb in _VERBS_OF_A_METER)


@cache
def _is_off_limits(kind: type) -> bool:
    """Python's own objects, ours, and the workings of a sharded model or of a loader's workers."""
    if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
        return kind not in (SimpleNamespace, Namespace)
    homes = ("awa_torch", "awa_lightning", "awa_transformers", "torch.distributed", "deepspeed")
    is_ours_or_sharding = any(base.__module__.startswith(homes) for base in kind.__mro__)
    return is_ours_or_sharding or issubclass(kind, type) or kind.__name__.endswith("DataLoaderIter")


@cache
def _is_engine(kind: type) -> bool:
    """Its records of what is gathered, or set up, must stay true."""
    homes = ("deepspeed.runtime", "torch.distributed.fsdp.fully_sharded_data_parallel")
    return not issubclass(kind, dict) and any(base.__module__.startswith(homes) for base in kind.__mro__)


def _runs_by_itself(holder: object) -> bool:
    return any(isinstance(value, Thread | Queue) for value in vars(holder).values())


def _contents(container: Any) -> list[Any]:
    if isinstance(container, dict):
        return [part for item in container.items() for part in item]
    return [*container]


def _refill(container: Any, contents: list[Any]) -> None:
    now = _contents(container)
    if len(now) == len(contents) and all(a is b for a, b in zip(now, contents, strict=True)):
        return
    if not isinstance(container, dict):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(contents)
        return
    # Never emptied, since a signal handler may look at an object's attributes at any moment.
    items = dict(zip(contents[::2], contents[1::2], strict=True))
    for key in container.keys() - items.keys():
        del container[key]
    container.update(items)


def _rewrite(tensor: Tensor, value: Tensor) -> None:
    if not torch.equal(tensor, value):
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            (tensor if tensor.shape == value.shape else tensor.resize_as_(value)).copy_(value)


def _rewinder(value: Any) -> Callable[[], object] | None:
    """For a random generator, the call that takes it back to where it is now."""
    if isinstance(value, torch.Generator | np.random.RandomState):
        return partial(value.set_state, value.get_state())  # type: ignore[arg-type]
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    return None


class Memento:
    """Attributes, lists of outputs, metrics, caches, schedules and random generators. As a context, it restores.

    Args:
        holders: Modules, and other objects whose state is to be put back.
        data: Loaders, data sets and collators, of which the generators and plain attributes are.
        left_alone: Objects that the holders refer to, and that must not be touched.
        buffer_values: False leaves what is written into buffers.
    """

    def __init__(
        self,
        *holders: object,
        data: Iterable[object] = (),
        left_alone: Iterable[object] = (),
        buffer_values: bool = True,
    ) -> None:
        self._buffer_values = buffer_values
        self._undoings: list[Callable[[], object]] = []
        self._seen: set[tuple[int, _Extent]] = set()
        self._left_alone = set(map(id, left_alone))
        for holder in holders:
            self._note_object(holder, _DEPTH, "all")
        for source in data:
            self._note(source, _DEPTH, "attributes")

    def _is_new(self, value: object, extent: _Extent) -> bool:
        keys = {(id(value), extent), (id(value), "all")}
        new = id(value) not in self._left_alone and keys.isdisjoint(self._seen)
        self._seen.add((id(value), extent))
        return new and not _is_engine(type(value))  # type: ignore[arg-type]

    def _note(self, value: Any, depth: int, extent: _Extent) -> None:
        if isinstance(value, str | int | float | None) or depth < 0:
            return
        kind: Any = type(value)
        if isinstance(value, Tensor):
            if extent == "all" and not isinstance(value, nn.Parameter):
                self._note_tensor(value, _MOST_ELEMENTS)
        elif isinstance(value, dict | list | set | deque | tuple):
            self._note_container(value, depth, extent)
        elif rewind := _rewinder(value):
            self._undoings.append(rewind)
        elif isinstance(value, MethodType):
            self._note(value.__self__, depth - 1, "generators")
        elif isinstance(value, partial):
            self._note((value.func, *value.args, *value.keywords.values()), depth, "generators")
        elif isinstance(value, Dataset | DataLoader):
            self._note_object(value, depth, "attributes")
        elif isinstance(value, nn.Module):
            self._note_object(value, depth, "all")
        elif not _is_off_limits(kind):
            feeds = extent == "attributes" and (callable(value) or isinstance(value, Sampler))
            self._note_object(value, depth, extent if feeds or _holds_state(kind) else "generators")

    def _note_tensor(self, tensor: Tensor, most: float) -> None:
        if is_copyable(tensor) and tensor.numel() <= most and self._is_new(tensor, "all"):
            # A subclass's own clone() may need what detach() drops.
            self._undoings.append(partial(_rewrite, tensor, Tensor.clone(Tensor.detach(tensor))))

    def _note_container(self, container: Any, depth: int, extent: _Extent) -> None:
        if not self._is_new(container, extent):
            return
        if len(container) > _MOST_ITEMS:
            if extent == "all" and isinstance(container, list):
                self._undoings.append(partial(container.__delitem__, slice(len(container), None)))
            return
        contents = _contents(container)
        if extent == "all" and not isinstance(container, tuple):
            self._undoings.append(partial(_refill, container, contents))
        for item in contents:
            # Tensors in a list are earlier outputs.
            if isinstance(container, dict) or not isinstance(item, Tensor):
                self._note(item, depth - 1, extent)

    def _note_object(self, holder: Any, depth: int, extent: _Extent) -> None:
        if isinstance(holder, nn.Module):
            for module in holder.modules():
                self._note_module(module)
        elif not (hasattr(holder, "__dict__") and self._is_new(holder, extent)):
            return
        elif isinstance(holder, torch.optim.Optimizer):
            groups = getattr(holder, "param_groups", ())  # a wrapper may have none
            self._undoings += [partial(_refill, group, _contents(group)) for group in groups]
        elif not _runs_by_itself(holder):
            if extent != "generators":
                self._undoings.append(partial(_refill, vars(holder), _contents(vars(holder))))
            for value in list(vars(holder).values()):
                self._note(value, depth - 1, extent)

    def _note_module(self, module: nn.Module) -> None:
        if not self._is_new(module, "all"):
            return
        attributes = vars(module)
        self._undoings.append(partial(_refill, attributes, _contents(attributes)))
        for name, value in list(attributes.items()):
            if name in ("_buffers", "_modules") and isinstance(value, dict):
                self._undoings.append(partial(_refill, value, _contents(value)))
            elif name not in _TORCHS_OWN:
                self._note(value, _DEPTH - 1, "all")
        for buffer in module.buffers(recurse=False) if self._buffer_values else ():
            self._note_tensor(buffer, float("inf"))

    def restore(self) -> None:
        for undo in self._undoings:
            undo()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.restore()


@contextmanager
def weights_preserved(model: nn.Module, trainable_too: bool) -> Iterator[None]:
    """Some layers edit their weights in any forward pass, as an Embedding with `max_norm` does."""
    trainable = [weight for weight in model.parameters() if trainable_too and weight.requires_grad]
    with values_preserved(trainable), protected(model):
        yield
