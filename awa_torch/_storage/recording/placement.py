"""Whether our copies of the weights may join the model on its accelerator. What fits without us must fit with us."""

from collections import Counter
from typing import Protocol

import torch
from humanize import naturalsize
from torch import Tensor

from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import Ledger

CPU = torch.device("cpu")
# An optimizer makes its state as the first step ends, so only the second shows that beside the activations.
_STEPS_TO_THE_PEAK = 2
# The share of the device that is left for longer batches, validation and fragmentation.
_MARGIN = 0.1
_SUM_EVERY_ON_CPU = 16


class Copy(Protocol):
    """A running sum or average."""

    @property
    def tensors(self) -> dict[str, Tensor]:
        """By the names of the entries that they follow."""

    def move(self, device: torch.device | None) -> None:
        """None puts each tensor with its weight."""


def spare_bytes(device: torch.device) -> float:
    """What this process could still take at the peak of its use so far, less a margin."""
    backend = torch.get_device_module(device)
    if hasattr(backend, "recommended_max_memory"):  # MPS keeps no peak, but its driver keeps what was freed
        return float((1 - _MARGIN) * backend.recommended_max_memory() - backend.driver_allocated_memory())
    try:
        free, total = backend.mem_get_info(device)
        # Other processes, and libraries such as NCCL, have the rest.
        ours = free + backend.memory_reserved(device)
        peak = backend.max_memory_reserved(device)
    except (AttributeError, RuntimeError):
        return 0.0  # it cannot tell
    if hasattr(backend, "get_per_process_memory_fraction"):
        ours = min(ours, total * backend.get_per_process_memory_fraction(device))
    return float((1 - _MARGIN) * ours - peak)


class Placement:
    """The copies wait on the CPU until training has shown how much room it needs, unless the user names a device.

    Attributes:
        first_device: Where they start.
    """

    def __init__(self, state: ModelState, ranks: Ranks, asked: str | torch.device | None, step: int) -> None:
        self._state, self._ranks = state, ranks
        self._due = step + _STEPS_TO_THE_PEAK if asked is None else None
        self.first_device = CPU if asked is None else torch.device(asked)

    def _too_full_for(self, copies: list[Copy]) -> list[str]:
        entries, sizes = self._state.entries(), Counter[torch.device]()
        for copy in copies:
            for name in copy.tensors.keys() & entries.keys():
                sizes[entries[name].device] += copy.tensors[name].nbytes
        return [str(device) for device, size in sizes.items() if device != CPU and size > spare_bytes(device)]

    def is_due(self, step: int) -> bool:
        return self._due is not None and step >= self._due

    def settle(self, ledger: Ledger, copies: list[Copy]) -> None:
        """A collective, so that all ranks sum the same iterates."""
        self._due = None
        tight = [device for found in self._ranks.gather(self._too_full_for(copies)) for device in found]
        if not tight:
            ledger.sum_every = ledger.sum_every or 1
            for copy in copies:
                copy.move(None)
            return
        ledger.sum_every = ledger.sum_every or _SUM_EVERY_ON_CPU
        if self._ranks.leads:
            warn(
                f"Training may need all of {tight[0]}, so the weights are summed on the CPU, every {ledger.sum_every} "
                "steps. sum_device and sum_every_n_steps settle both."
            )


def warn_of_moving(what: str) -> None:
    warn(
        f'{what} ran out of memory, so it is now on the CPU, which is slower. sum_device="cpu" accepts that.'
    )


def explain_out_of_memory(error: BaseException, copies: list[Copy]) -> None:
    """Tell the user if their own code ran out of memory while we held some."""
    held = sum(tensor.nbytes for copy in copies for tensor in copy.tensors.values() if tensor.device != CPU)
    if held and isinstance(error, torch.OutOfMemoryError):
        note = f'awa-torch holds {naturalsize(held)} of the accelerator\'s memory. Pass sum_device="cpu" to free it.'
        getattr(error, "add_note", warn)(note)  # Python 3.10 has no notes
