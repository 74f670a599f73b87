"""torch's sharding. FSDP2's DTensors need nothing here. FSDP1's private names are all in this file."""

from typing import Any

from torch import Tensor, nn

from awa_torch._checks import check_private_names
from awa_torch._model.encoding import is_dtensor
from awa_torch._model.engines.shares import Shares

_TESTED = "torch==2.14.1"
_NAMES = (
    "_is_root",
    "_handle.needs_unshard",
    "_handle.flat_param._params",
    "_handle.flat_param._shard_param_infos",
)


def refuse_tensor_parallelism(model: nn.Module) -> None:
    """Its ranks must all see the same batch, and scoring gives each its own."""
    split: dict[str, Any] = {name: p for name, p in model.named_parameters() if is_dtensor(p)}
    if not split:
        return
    from torch.distributed.fsdp import FSDPModule

    under_fsdp = {
        id(p) for unit in model.modules() if isinstance(unit, FSDPModule) for p in unit.parameters()
    }
    for name, parameter in split.items():
        if id(parameter) not in under_fsdp or not all(p.is_replicate() for p in parameter.placements[:-1]):
            raise ValueError(
                f"{name!r} is split by tensor parallelism, which awa-torch does not support. Shard the model with "
                "FSDP alone; or leave awa-torch out, and run awa-average on the checkpoints."
            )


class FlatSlices(Shares):
    """Under FSDP1 a rank owns one stretch of each unit's flat parameter."""

    mark = "_fsdp_flattened"

    def __init__(self, model: nn.Module, wrapper: nn.Module) -> None:
        from torch.distributed.fsdp import FullyShardedDataParallel, _runtime_utils

        super().__init__(model)
        check_private_names(_runtime_utils, ["_reshard"], _TESTED)
        self._reshard = _runtime_utils._reshard
        units = FullyShardedDataParallel.fsdp_modules(wrapper)
        self._units: list[Any] = [unit for unit in units if getattr(unit, "_handle", True)]
        for unit in self._units:
            check_private_names(unit, _NAMES, _TESTED)
        owned = self._slices()
        if any(hasattr(p, self.mark) and id(p) not in owned for p in self._parameters.values()):
            raise ValueError("This model is inside a FullyShardedDataParallel. Pass that in its place.")

    def _slices(self) -> dict[int, Tensor]:
        slices = {}
        for unit in self._units:
            flat = unit._handle.flat_param
            slices[id(flat)] = local = getattr(flat, "_local_shard", flat).detach()
            # With use_orig_params the model shows these in its place.
            for parameter, place in zip(flat._params or (), flat._shard_param_infos, strict=False):
                slices[id(parameter)] = local[place.offset_in_shard :][: place.numel_in_shard or 0]
        return slices

    def _shares(self) -> list[Tensor]:
        slices = self._slices()
        return [slices.get(id(parameter), parameter).detach() for parameter in self._parameters.values()]

    def _publish(self) -> None:
        """A pass without gradients leaves units gathered, and the next would use them as they are."""
        for unit in self._units:
            has_run = unit._is_root is not None
            if has_run and unit._handle.uses_sharded_strategy and not unit._handle.needs_unshard():
                self._reshard(unit, unit._handle, True)
