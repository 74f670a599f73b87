"""The weights of a module that was pickled whole, reached without building it."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from awa_torch._storage.files.pickles import NeedsCodeError, Sealed


def is_module(node: object) -> bool:
    return isinstance(node, Sealed) and isinstance(node.state, dict) and "_parameters" in node.state


def state_dict_of(module: Any, prefix: str = "") -> dict[str, Any]:
    """The module's own parameters and buffers, under the names that Module.state_dict gives them."""
    kind = type(module).dotted if isinstance(module, Sealed) else type(module).__name__
    if not is_module(module) or ".quantized." in kind:
        raise NeedsCodeError(f"it holds a whole {kind}, which keeps its weights in a form of its own")
    attributes = module.state
    unsaved = attributes.get("_non_persistent_buffers_set", ())
    own = {**attributes["_parameters"], **attributes.get("_buffers", {})}
    state = {prefix + name: value for name, value in own.items() if value is not None and name not in unsaved}
    for name, inner in attributes.get("_modules", {}).items():
        if inner is not None:
            state |= state_dict_of(inner, f"{prefix}{name}.")
    return state


def load_into(module: Any, values: Mapping[str, Any]) -> None:
    """Each tensor stays the object that it was, since other attributes may refer to it, as an LSTM's do."""
    for name, tensor in state_dict_of(module).items():
        if isinstance(tensor, Tensor) and name in values:
            tensor.data = values[name]
