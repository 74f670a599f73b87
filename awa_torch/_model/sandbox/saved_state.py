"""Remember all that running a model can change besides its weights, and put it back.

Only Python's and torch's own methods are called. The user's objects may do anything in theirs, even in `__getattr__`.
"""

import random
import sys
from argparse import Namespace
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from functools import cache, partial
from queue import Queue
from threading import Thread
from types import MethodType, NoneType, SimpleNamespace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from awa_torch._model.encoding import is_copyable

# FSDP swaps parameters as it runs, and hooks belong to whoever set them.
_TORCHS_OWN = set(vars(nn.Module())) - {"_buffers", "_non_persistent_buffers_set", "_modules"}
_DEPTH = 6
# Anything larger is taken for data, which a forward pass does not edit in place.
_MOST_ITEMS = 1000
_MOST_ELEMENTS = 1 << 20
_CONTAINERS = (OrderedDict, dict, list, set, deque, tuple)
_VERBS_OF_A_METER = ("reset", "update", "state_dict")

# What is put back: "all" of it, only the "attributes" of objects, or only random "generators".
_Extent = Literal["all", "attributes", "generators"]


def _file_of(kind: type) -> str:
    return getattr(sys.modules.get(kind.__module__), "__file__", None) or ""


@cache
def _holds_state(kind: type) -> bool:
    """The user's own classes, and meters. A library's other objects may be half of a thing that we cannot undo."""
    is_meter = any(verb in vars(base) for base in kind.__mro__ for verb in _VERBS_OF_A_METER)
    return is_meter or "-packages" not in _file_of(kind)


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


def _attributes(holder: object) -> dict[str, Any]:
    try:
        attributes: dict[str, Any] = object.__getattribute__(holder, "__dict__")
    except AttributeError:
        return {}
    return attributes


def _builtin(container: object) -> Any:
    return next(kind for kind in _CONTAINERS if issubclass(type(container), kind))


def _contents(container: Any) -> list[Any]:
    kind = _builtin(container)
    if issubclass(kind, dict):
        return [part for item in kind.items(container) for part in item]
    return [*kind.__iter__(container)]


def _refill(container: Any, contents: list[Any]) -> None:
    kind, now = _builtin(container), _contents(container)
    if len(now) == len(contents) and all(a is b for a, b in zip(now, contents, strict=True)):
        return
    if not issubclass(kind, dict):
        kind.clear(container)
        (set.update if kind is set else kind.extend)(container, contents)
        return
    # Never emptied, since a signal handler may look at an object's attributes at any moment.
    items = dict(zip(contents[::2], contents[1::2], strict=True))
    for key in set(now[::2]) - items.keys():
        kind.__delitem__(container, key)
    for key, value in items.items():
        kind.__setitem__(container, key, value)


def _is_readable(tensor: Tensor) -> bool:
    """Under CUDA graphs, each pass makes the outputs of the one before raise at any access."""
    try:
        Tensor.untyped_storage(tensor)
    except RuntimeError as error:
        return isinstance(error, NotImplementedError)  # a wrapper of other tensors has no storage
    return True


def _rewrite(tensor: Tensor, value: Tensor) -> None:
    if _is_readable(tensor) and not torch.equal(Tensor.to(tensor, value.device), value):
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            (tensor if tensor.shape == value.shape else tensor.resize_(value.shape)).copy_(value)


def _rewinder(value: Any) -> Callable[[], object] | None:
    """For a random generator, the call that takes it back to where it is now."""
    kind = type(value)
    if issubclass(kind, torch.Generator | np.random.RandomState):
        return partial(value.set_state, value.get_state())
    if issubclass(kind, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
        return partial(random.Random.setstate, value, random.Random.getstate(value))
    return None


class SavedState:
    """Attributes, lists of outputs, metrics, caches, schedules and random generators. As a context, it restores.

    Args:
        holders: Modules, and other objects whose state is to be put back.
        data: Loaders, data sets and collators, of which the generators and plain attributes are.
        left_alone: Objects that the holders refer to, and that must not be touched.
        buffers: False leaves what is written into buffers.
    """

    def __init__(
        self,
        *holders: object,
        data: Iterable[object] = (),
        left_alone: Iterable[object] = (),
        buffers: bool = True,
    ) -> None:
        self._buffers = buffers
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
        kind: Any = type(value)  # isinstance would ask a proxy for its __class__
        if issubclass(kind, str | int | float | NoneType) or depth < 0:
            return
        if issubclass(kind, Tensor):
            if extent == "all" and not issubclass(kind, nn.Parameter):
                self._note_tensor(value, _MOST_ELEMENTS)
        elif issubclass(kind, _CONTAINERS):
            self._note_container(value, depth, extent)
        elif rewind := _rewinder(value):
            self._undoings.append(rewind)
        elif kind is MethodType:
            self._note(value.__self__, depth - 1, "generators")
        elif issubclass(kind, partial):
            self._note((value.func, *value.args, *value.keywords.values()), depth, "generators")
        elif issubclass(kind, Dataset | DataLoader):
            self._note_object(value, depth, "attributes")
        elif issubclass(kind, nn.Module):
            self._note_module(value)
        elif not _is_off_limits(kind):
            feeds = extent == "attributes" and (callable(value) or issubclass(kind, Sampler))
            self._note_object(value, depth, extent if feeds or _holds_state(kind) else "generators")

    def _note_tensor(self, tensor: Tensor, most: float) -> None:
        if (
            is_copyable(tensor)
            and tensor.numel() <= most
            and self._is_new(tensor, "all")
            and _is_readable(tensor)
        ):
            # A subclass's own clone() may need what detach() drops.
            plain = Tensor.detach(tensor)
            # Buffers may hold a whole quantised model, and an accelerator has no room for a second.
            moves = most > _MOST_ELEMENTS and plain.device.type != "cpu"
            self._undoings.append(
                partial(_rewrite, tensor, Tensor.cpu(plain) if moves else Tensor.clone(plain))
            )

    def _note_contents(self, container: Any) -> None:
        self._undoings.append(partial(_refill, container, _contents(container)))

    def _note_container(self, container: Any, depth: int, extent: _Extent) -> None:
        kind = _builtin(container)
        if not self._is_new(container, extent):
            return
        if (length := kind.__len__(container)) > _MOST_ITEMS:
            if extent == "all" and kind is list:
                self._undoings.append(partial(list.__delitem__, container, slice(length, None)))
            return
        if extent == "all" and kind is not tuple:
            self._note_contents(container)
        for item in _contents(container):
            # Tensors in a list are earlier outputs.
            if issubclass(kind, dict) or not issubclass(type(item), Tensor):
                self._note(item, depth - 1, extent)

    def _note_object(self, holder: Any, depth: int, extent: _Extent) -> None:
        attributes = _attributes(holder)
        if issubclass(type(holder), nn.Module):
            self._note_module(holder)
        elif not self._is_new(holder, extent):
            return
        elif issubclass(type(holder), torch.optim.Optimizer):
            for group in attributes.get("param_groups", ()):
                self._note_contents(group)
            if "optimizer" in attributes:  # a wrapper
                self._note_object(attributes["optimizer"], depth, extent)
        elif not any(issubclass(type(value), Thread | Queue) for value in attributes.values()):
            if extent != "generators":
                self._note_contents(attributes)
            for value in list(attributes.values()):
                self._note(value, depth - 1, extent)

    def _note_module(self, module: nn.Module) -> None:
        attributes = _attributes(module)
        if (id(module), "all") in self._seen:
            return
        if self._is_new(module, "all"):
            self._note_contents(attributes)
            for name, value in list(attributes.items()):
                if name in ("_buffers", "_modules") and isinstance(value, dict):
                    self._note_contents(value)
                elif name not in _TORCHS_OWN:
                    self._note(value, _DEPTH - 1, "all")
            for _, buffer in attributes["_buffers"].items() if self._buffers else ():
                self._note_tensor(buffer, float("inf"))
        for _, child in attributes["_modules"].items():
            if child is not None:
                self._note_module(child)

    def restore(self) -> None:
        for undo in self._undoings:
            undo()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.restore()
