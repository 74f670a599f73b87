"""Bring an accelerator's weights to the CPU and add them up there, while training goes on.

A copy into pinned memory returns at once and runs in the order of the current stream. So the next optimizer step
cannot overtake it, and the CPU may read it once an event that was recorded after it has passed.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

Update = Callable[[list[Tensor], list[Tensor]], object]


class _Buffer(NamedTuple):
    tensor: Tensor
    is_pinned: bool


@torch.inference_mode(False)  # or no later step could write to it
def _buffer_for(weight: Tensor) -> _Buffer:
    """With the weight's dtype and strides, so that the copy needs no temporary on the device."""
    tensor = torch.empty_like(weight, device="cpu")
    if hasattr(torch.get_device_module(weight.device), "current_stream"):
        with suppress(RuntimeError):  # there is a limit to pinned memory
            return _Buffer(tensor.pin_memory(), True)
    return _Buffer(tensor, False)


def _after(
    events: Mapping[torch.device, Any], update: Update, totals: list[Tensor], copies: list[Tensor]
) -> None:
    for device, event in events.items():
        torch.get_device_module(device).set_device(device)  # or this thread would open device 0
        event.synchronize()
    update(totals, copies)


class CpuCopy:
    """One copy of a step's weights, for all who add them up."""

    def __init__(self) -> None:
        self._buffers: dict[str, _Buffer] = {}
        self._step: int | None = None
        self._copied: set[str] = set()  # at that step
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="awa-sum")
        self._jobs: list[Future[None]] = []

    def feed(
        self, step: int, totals: Mapping[str, Tensor], weights: Sequence[Tensor], update: Update
    ) -> Future[None] | None:
        """Call `update(totals, weights)`, with each weight on its total's device.

        If a future is returned, leave the totals alone until it is done.
        """
        now: tuple[list[Tensor], list[Tensor]] = [], []
        later = {}
        for (name, total), weight in zip(totals.items(), weights, strict=True):
            if total.shape != weight.shape:
                raise ValueError(f"{name!r} has changed its shape")
            if total.device == weight.device:
                now[0].append(total)
                now[1].append(weight)
            elif total.is_cpu:
                later[name] = weight
            else:
                update([total], [weight.to(total.device)])
        if now[0]:
            update(*now)
        if not later:
            return None
        events = self._copy(step, later)
        copies = [self._buffers[name].tensor for name in later]
        self._jobs.append(self._thread.submit(_after, events, update, [totals[n] for n in later], copies))
        return self._jobs[-1]

    def _copy(self, step: int, weights: Mapping[str, Tensor]) -> dict[torch.device, Any]:
        """The events after which the copies have arrived."""
        if step != self._step:
            wait(self._jobs)
            self._step, self._copied, self._jobs = step, set(), []
        for name, weight in weights.items():
            held = self._buffers.get(name)
            if held is None or (held.tensor.shape, held.tensor.dtype) != (weight.shape, weight.dtype):
                held = self._buffers[name] = _buffer_for(weight)
            elif name in self._copied:
                continue
            held.tensor.copy_(weight, non_blocking=held.is_pinned)
            self._copied.add(name)
        devices = {weight.device for name, weight in weights.items() if self._buffers[name].is_pinned}
        return {d: torch.get_device_module(d).current_stream(d).record_event() for d in devices}

    def release(self) -> None:
        wait(self._jobs)
        self._buffers, self._step, self._jobs = {}, None, []
