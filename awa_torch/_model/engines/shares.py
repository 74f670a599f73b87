"""The state of a model whose engine keeps each rank's share of the weights apart from the modules."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.frozen import is_left_alone
from awa_torch._model.layout import Layout
from awa_torch._model.state import ModelState

_WRAPPERS = re.compile(r"(_fsdp_wrapped_module|_checkpoint_wrapped_module|_orig_mod)\.")


class Shares(ModelState):
    """The model's own state dict would gather or be empty, so its hooks and any extra state play no part."""

    sharded = is_flat = True

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model)
        self._parameters = {
            _WRAPPERS.sub("", path): p for path, p in model.named_parameters() if not is_left_alone(p)
        }
        self._holder: Any = nn.Module()
        for name, parameter in self._parameters.items():
            self._holder._parameters[name] = share = nn.Parameter(torch.empty(0), requires_grad=False)
            vars(share)["_is_hf_initialized"] = getattr(parameter, "_is_hf_initialized", False)

    def _shares(self) -> list[Tensor]:
        """For each parameter, a flat view of what this rank owns, even in the middle of a pass."""
        raise NotImplementedError

    def _publish(self) -> None:
        """Make the next pass use the shares as they are now."""
        raise NotImplementedError

    def holder(self) -> nn.Module:
        holder: nn.Module = self._holder
        for own, parameter, share in zip(
            holder.parameters(), self._parameters.values(), self._shares(), strict=True
        ):
            own.requires_grad_(False).data = share
            own.requires_grad_(parameter.requires_grad)
        holder._buffers = {
            _WRAPPERS.sub("", f"{path}.{key}".lstrip(".")): buffer
            for path, layer in self.model.named_modules()
            for key, buffer in layer._buffers.items()
            if key not in layer._non_persistent_buffers_set
        }
        return holder

    def reader(self, names: Collection[str]) -> Callable[[], list[Tensor]]:
        def read() -> list[Tensor]:
            tensors = self.holder().state_dict()
            return [tensors[name] for name in names]

        return read

    @torch.no_grad()
    def _put(self, layout: Layout, entries: Mapping[str, Tensor], exact: bool) -> None:
        for name, entry in entries.items():
            layout.variables[name].copy_(entry)
        self._publish()
