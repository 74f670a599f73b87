"""How a model's state dict relates to the tensors that its modules really hold."""

import inspect
from collections.abc import Callable, Collection, Hashable
from functools import cached_property, reduce
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from awa_torch._model.encoding import is_stored_as_bytes
from awa_torch._model.frozen import is_left_alone


def canonical(key: str) -> str:
    """The same name with or without torch.compile."""
    return key.replace("_orig_mod.", "")


def holder_of(model: nn.Module, path: str) -> Any:
    """The module that holds the tensor at `path`. TorchScript has no `get_submodule`."""
    return reduce(getattr, path.split(".")[:-1], model)


def accepts(function: Callable[..., Any], keyword: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(p.name == keyword or p.kind == p.VAR_KEYWORD for p in parameters)


def _state_dict(model: nn.Module) -> dict[str, Any]:
    try:
        return model.state_dict(keep_vars=True)
    except TypeError:  # an override need not take arguments, as Lightning passes none
        return model.state_dict()


def _memory(tensor: Tensor) -> Hashable:
    """What a tensor shares with its detached self."""
    if is_lazy(tensor) or type(tensor) not in (Tensor, nn.Parameter) or is_stored_as_bytes("", tensor):
        return id(tensor)
    return tensor.data_ptr() or id(tensor), tensor.device, tensor.dtype, tensor.shape, tensor.stride()


class Layout:
    """A state dict may rename, copy, convert, add or leave out. The model's own tensors are what counts.

    Attributes:
        names: The name that each key of the state dict is stored under. Tied tensors share one.
        variables: By name, the parameter or buffer itself, or failing that the state dict's value.
        paths: By name, where the model holds it, if it is a parameter or buffer.
        omitted: By name, the parameters that the state dict does not show.
        left_alone: By name, what is no variable because it is quantised or offloaded.
    """

    def __init__(self, model: nn.Module) -> None:
        self.state = _state_dict(model)
        self._tensors: dict[str, Tensor] = dict(model.named_parameters(remove_duplicate=False))
        self._tensors.update(model.named_buffers(remove_duplicate=False))
        self._paths = {id(tensor): path for path, tensor in reversed(self._tensors.items())}
        self.names: dict[str, str] = {}
        self.variables: dict[str, Any] = {}
        first_names: dict[int, str] = {}
        for key, value in self.state.items():
            name = canonical(key)
            if not is_stored_as_bytes(key, value):
                name, value = first_names.setdefault(id(value), name), self._original(key, value)
            self.names[key] = name
            self.variables.setdefault(name, value)
        shown = set(map(id, self.variables.values()))
        self.omitted: dict[str, Tensor] = {
            canonical(path): tensor
            for path, tensor in self._tensors.items()
            if id(tensor) not in shown and self._paths[id(tensor)] == path
            if isinstance(tensor, nn.Parameter) and canonical(path) not in self.variables
        }
        self.left_alone = {name: self.variables.pop(name) for name in self._names_left_alone()}

    def _names_left_alone(self) -> list[str]:
        """With a quantised tensor go the scales that its layer adds to the state dict."""
        paths = self.paths
        names = [name for name in paths if is_left_alone(self.variables[name])]
        layers = tuple(name[: name.rfind(".") + 1] for name in names if not self.variables[name].is_meta)
        return names + [name for name in self.variables if name not in paths and name.startswith(layers)]

    def holds(self, value: object) -> bool:
        """Whether this is one of the model's own parameters and buffers."""
        return id(value) in self._paths

    def include(self, names: Collection[str]) -> "Layout":
        """Count these among the variables, if they are omitted or left alone."""
        apart = self.omitted | self.left_alone
        self.variables.update({name: value for name, value in apart.items() if name in names})
        return self

    @property
    def paths(self) -> dict[str, str]:
        return {name: self._paths[id(v)] for name, v in self.variables.items() if id(v) in self._paths}

    @cached_property
    def _by_memory(self) -> dict[Hashable, Tensor]:
        return {_memory(tensor): tensor for tensor in self._tensors.values()}

    def _original(self, key: str, value: Tensor) -> Tensor:
        """The tensor that `value` is a view of, or a copy of under its own name."""
        if id(value) in self._paths:
            return value
        if (viewed := self._by_memory.get(_memory(value))) is not None:
            return viewed
        namesake = self._tensors.get(key)
        if namesake is None or is_lazy(namesake) or is_lazy(value) or namesake.shape != value.shape:
            return value
        return namesake

    def module_keys(self) -> dict[str, str]:
        """For each key, the one that the modules would have used had the state dict not renamed it."""
        paths = self.paths
        known = {key: paths[name] for key, name in self.names.items() if name in paths}
        key, path = next(iter(known.items()), ("", ""))
        added = path.removesuffix(key) if path.endswith(key) else ""
        dropped = key.removesuffix(path) if key.endswith(path) else ""
        return {key: known.get(key, added + key.removeprefix(dropped)) for key in self.names}
