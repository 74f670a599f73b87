"""Which tensors are a frozen base, which a run recognises and does not store. See docs/formats.md."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from awa_torch._model.derived import may_merge
from awa_torch._model.encoding import is_dtensor, plain

# A smaller base is stored, so that its run stands alone.
LARGE_BYTES = 100_000_000


def is_left_alone(value: Any) -> bool:
    """Frozen, and not there to be copied: quantised, offloaded or on the meta device."""
    if not isinstance(value, Tensor) or value.requires_grad:
        return False
    local = plain(value) if is_dtensor(value) else value
    packed = nn.Parameter in type(local).__mro__[1:]
    # The parameters of bitsandbytes hold packed bits, and those of torchao wrap other tensors.
    quantised = hasattr(local, "quant_state") or (packed and not local.is_floating_point())
    return local.is_meta or quantised or hasattr(local, "__tensor_flatten__")


def frozen_pretrained(model: nn.Module, variables: Mapping[str, Any]) -> dict[str, Tensor]:
    """The frozen parameters that `from_pretrained` read from a file, and so can read again.

    transformers has no public way to tell them from those that it drew at random, such as a new head's.
    """
    layers = [layer for layer in model.modules() if not may_merge(layer)]
    found = {
        id(parameter)
        for layer in layers
        for parameter in layer.parameters(recurse=False)
        if not parameter.requires_grad and getattr(parameter, "_is_hf_initialized", False)
    }
    return {name: value for name, value in variables.items() if id(value) in found}
