"""Any value of a state dict as a plain local tensor that a file can hold, and back."""

import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy


def is_dtensor(value: object) -> bool:
    # Importing the module takes a while, and no DTensor exists until someone else has.
    return isinstance(value, getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", ()))


def is_table(tensor: Tensor) -> bool:
    return sum(size > 1 for size in tensor.shape) > 1


def is_complex(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_complex()


def is_copyable(value: object) -> bool:
    """Whether a copy can be taken now and written back later."""
    if not isinstance(value, Tensor) or is_lazy(value) or value.layout != torch.strided or value.is_meta:
        return False
    # An engine gathers and frees its weights, and any views of them, as it pleases.
    return not (is_dtensor(value) or "ds_tensor" in vars(value) or isinstance(value._base, nn.Parameter))


def is_stored_as_bytes(key: str, value: object) -> bool:
    dense = isinstance(value, Tensor) and value.layout == torch.strided and not value.is_quantized
    return not dense or key.endswith("_extra_state")


def plain(tensor: Any) -> Tensor:
    local: Tensor = tensor.to_local() if is_dtensor(tensor) else tensor
    return torch.view_as_real(local) if local.is_complex() else local


def encode(key: str, value: Any) -> Tensor:
    if not is_stored_as_bytes(key, value):
        return plain(value.detach())
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
    except Exception:
        return torch.empty(0, dtype=torch.uint8, device="cpu")
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


def decode(key: str, stored: Tensor, live: Any) -> Any:
    if is_stored_as_bytes(key, live):
        if not holds(key, live, stored):
            # State that only a full unpickling could rebuild stays as the module has it.
            with suppress(Exception):
                return torch.load(io.BytesIO(stored.numpy().tobytes()), map_location="cpu", weights_only=True)
        return live
    if live.is_complex():
        stored = torch.view_as_complex(stored)
    if is_dtensor(live):
        local = stored.to(live.device, live.dtype)
        return type(live).from_local(
            local, live.device_mesh, live.placements, run_check=False, shape=live.shape, stride=live.stride()
        )
    return stored


def holds(key: str, live: Any, stored: Tensor) -> bool:
    """Whether the live value is the stored one, as nearly as its dtype allows. NaN equals NaN."""
    if is_lazy(live) or (found := encode(key, live)).shape != stored.shape or found.is_meta:
        return False
    # Compared where the stored one is, as an accelerator may have no room for it.
    found, wanted = found.to(stored.device), stored.to(found.dtype)
    return torch.equal(found, wanted) or bool(((found == wanted) | (found.isnan() & wanted.isnan())).all())


@contextmanager
def values_preserved(weights: Iterable[Tensor]) -> Iterator[None]:
    """The copies wait on the CPU."""
    saved = [(weight, weight.detach().to("cpu", copy=True)) for weight in weights if is_copyable(weight)]
    try:
        yield
    finally:
        for weight, value in saved:
            weight.data.copy_(value)
