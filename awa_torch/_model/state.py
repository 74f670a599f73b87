"""A model's state as a flat set of plain local tensors, whatever wraps, ties or shards them."""

import io
import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy

from awa_torch._model.mixing import mismatch, shapes_of
from awa_torch._model.ranks import Ranks


def canonical(key: str) -> str:
    """The same name with or without torch.compile."""
    return key.replace("_orig_mod.", "")


def _is_dtensor(value: object) -> bool:
    # Importing the module takes a while, and no DTensor exists until someone else has.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def _is_stored_as_bytes(key: str, value: object) -> bool:
    plain = isinstance(value, Tensor) and value.layout == torch.strided and not value.is_quantized
    return not plain or key.endswith("_extra_state")


def _plain(tensor: Any) -> Tensor:
    local: Tensor = tensor.to_local() if _is_dtensor(tensor) else tensor
    return torch.view_as_real(local) if local.is_complex() else local


def _encode(key: str, value: Any) -> Tensor:
    if not _is_stored_as_bytes(key, value):
        return _plain(value.detach())
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
    except Exception:
        return torch.empty(0, dtype=torch.uint8)
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


def _decode(key: str, stored: Tensor, live: Any) -> Any:
    if _is_stored_as_bytes(key, live):
        # State that only a full unpickling could rebuild stays as the module has it.
        with suppress(Exception):
            return torch.load(io.BytesIO(stored.numpy().tobytes()), map_location="cpu", weights_only=True)
        return live
    if live.is_complex():
        stored = torch.view_as_complex(stored)
    if _is_dtensor(live):
        local = stored.to(live.device, live.dtype)
        return type(live).from_local(
            local, live.device_mesh, live.placements, run_check=False, shape=live.shape, stride=live.stride()
        )
    return stored


class ModelState:
    """Reads and writes a model through `state_dict` and `load_state_dict`, which every wrapper honours."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model.module if isinstance(model, DistributedDataParallel) else model

    @property
    def sharded(self) -> bool:
        return any(_is_dtensor(value) for value in self.model.state_dict(keep_vars=True).values())

    @property
    def uninitialised(self) -> bool:
        return any(map(is_lazy, (*self.model.parameters(), *self.model.buffers())))

    @property
    def device(self) -> torch.device:
        return next((p.device for p in self.model.parameters()), torch.device("cpu"))

    def _state_and_names(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The state dict, and the name that each key is stored under. Tied tensors share one name."""
        state = self.model.state_dict(keep_vars=True)
        first_names: dict[int, str] = {}
        names = {
            key: canonical(key)
            if _is_stored_as_bytes(key, value)
            else first_names.setdefault(id(value), canonical(key))
            for key, value in state.items()
        }
        return state, names

    def variables(self) -> dict[str, Any]:
        """The parameters, buffers and extra state themselves, each once."""
        state, names = self._state_and_names()
        return {name: state[key] for key, name in names.items()}

    def entries(self) -> dict[str, Tensor]:
        """Views of the live state, not copies."""
        return {name: _encode(name, value) for name, value in self.variables().items() if not is_lazy(value)}

    def reader(self, names: Collection[str]) -> Callable[[], list[Tensor]]:
        """A function that fetches the named entries, cheaply enough to call at every step."""
        variables = self.variables()
        tensors = [variables[name] for name in names]
        # A module may rebind a buffer, so buffers are looked up each time.
        owners = {id(b): (m, key) for m in self.model.modules() for key, b in m.named_buffers(recurse=False)}
        buffers = [(place, *owners[id(t)]) for place, t in enumerate(tensors) if id(t) in owners]
        wrapped = any(_is_dtensor(t) or t.is_complex() for t in tensors)

        def read_directly() -> list[Tensor]:
            for place, module, key in buffers:
                tensors[place] = getattr(module, key)
            return [_plain(t) for t in tensors] if wrapped else tensors

        def read_through_hooks() -> list[Tensor]:
            entries = self.entries()
            return [entries[name] for name in names]

        own = all(isinstance(t, nn.Parameter) or id(t) in owners for t in tensors)
        return read_directly if own else read_through_hooks

    def check_fits(self, stored: Mapping[str, tuple[int, ...]], where: object) -> None:
        live = dict.fromkeys(self.variables()) | shapes_of(self.entries())
        expected = {name: None if live.get(name) is None else shape for name, shape in stored.items()}
        if problem := mismatch(expected, live):
            raise ValueError(
                f"The model does not match the run in {where}: {problem}. Use the model that made it."
            )

    def load(self, entries: Mapping[str, Tensor], ranks: Ranks | None = None) -> None:
        """Copy the given entries into the model, in place. Given `ranks`, this is a collective."""
        state, names = self._state_and_names()
        if ranks is not None and ranks.sharded:
            # Each rank's buffers follow its own batches. As under DDP, the leader's are the model's.
            whole = [
                name
                for key, name in names.items()
                if not (_is_dtensor(state[key]) or isinstance(state[key], nn.Parameter))
            ]
            own = {name: staged(entries[name]) for name in whole if name in entries and ranks.leads}
            entries = {**entries, **ranks.gather(own)[0]}
        given = OrderedDict(
            (key, _decode(key, entries[name], state[key]) if name in entries else state[key])
            for key, name in names.items()
            if name in entries or not isinstance(state[key], nn.Parameter)
        )
        vars(given).update(getattr(state, "__dict__", {}))
        self.model.load_state_dict(given, strict=False)


def staged(tensor: Tensor) -> Tensor:
    """A copy of our own on the CPU, laid out for writing."""
    return tensor.to("cpu", memory_format=torch.contiguous_format, copy=True)
