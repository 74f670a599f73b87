"""DeepSpeed's ZeRO, which steps float32 masters and runs the model on copies. Its private names are all here."""

from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from awa_torch._checks import check_private_names
from awa_torch._model.engines.shares import Shares
from awa_torch._model.state import ModelState

_TESTED = "deepspeed==0.20.3"
_NAMES = ("_get_fp32_opt_state_partition", "empty_partition_cache", "swap_optimizer")


class Replica(ModelState):
    """In stages 1 and 2 each rank has the whole model. Loads leave the masters alone, as training needs them."""

    mark = "_hp_mapping"
    saves_what_is_loaded = False

    def __init__(self, model: nn.Module, wrapper: nn.Module) -> None:
        super().__init__(model)

    def adopt(self) -> None:
        from deepspeed.utils import safe_set_full_fp32_param

        for parameter in self.model.parameters():
            safe_set_full_fp32_param(parameter, parameter.data)


class Partitions(Shares):
    """In stage 3 a rank owns a part of each master. A frozen weight has none, nor has any before training."""

    mark = "ds_tensor"

    def __init__(self, model: nn.Module, wrapper: nn.Module) -> None:
        super().__init__(model)
        self._parts: list[Any] = list(self._parameters.values())
        for part in self._parts:
            check_private_names(part, ["ds_tensor.final_location", "ds_numel", "ds_process_group"], _TESTED)
        self._optimizer: Any = next(
            (p._z3_optimizer for p in self._parts if hasattr(p, "_z3_optimizer")), None
        )
        if self._optimizer is not None:
            check_private_names(self._optimizer, _NAMES, _TESTED)
        if getattr(self._optimizer, "swap_optimizer", False) or any(
            p.ds_tensor.final_location == "nvme" or getattr(p, "ds_zero_param_process_group", None)
            for p in self._parts
        ):
            raise ValueError(
                "awa-torch does not support ZeRO-3 with offloading to NVMe or with zero_hpz_partition_size. Offload "
                "to the CPU, and leave that size at 1."
            )

    def _share(self, part: Any) -> Tensor:
        share: Tensor = part.ds_tensor
        if part.requires_grad and hasattr(part, "_z3_optimizer"):
            # The public getter gives a copy on the accelerator where the masters are offloaded.
            share = self._optimizer._get_fp32_opt_state_partition(part, release_swap_buffers=False)[0]
        # The last ranks' parts end in padding, which may hold anything.
        return share.detach()[: max(part.ds_numel - len(share) * dist.get_rank(part.ds_process_group), 0)]

    def _shares(self) -> list[Tensor]:
        return list(map(self._share, self._parts))

    def _publish(self) -> None:
        if self._optimizer is not None:
            self._optimizer.empty_partition_cache()  # small and reused weights stay gathered otherwise
        for part, share in zip(self._parts, self._shares(), strict=True):
            part.partition()
            part.ds_tensor.data[: len(share)] = share
