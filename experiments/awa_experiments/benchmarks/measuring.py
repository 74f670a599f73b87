"""What the benchmarks share."""

import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn

import awa_torch as awa
from awa_experiments.datasets import Table

T = TypeVar("T")


class Row(NamedTuple):
    what: str
    measured: str
    ratio: float
    target: float | None = None

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        return f"at most {self.target:g}: {'met' if self.ratio <= self.target else 'MISSED'}"


@dataclass(frozen=True)
class Setup:
    """`quick` shrinks everything to show that the code runs; its figures mean nothing."""

    quick: bool
    folder: Path

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full


def interleaved(contenders: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds of each, taking turns after a warm-up round."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def in_fresh_process(work: Callable[..., T], *arguments: Any) -> T:
    """So that memory freed by earlier work cannot hide what this work needs."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([work.__module__])
    with context.Pool(1, torch.set_num_threads, (1,)) as pool:
        return pool.apply(work, arguments)


def resident_bytes(field: str = "VmRSS") -> int:
    """Linux only. Memory-mapped files count."""
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0])


@contextmanager
def peak_above(floor: int) -> Iterator[Callable[[], int]]:
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    yield lambda: resident_bytes("VmHWM") - floor


def stack_of_layers(parameters: int, width: int = 500) -> nn.Module:
    """A classifier of about this many parameters, on inputs of `width` features."""
    layers = [nn.Linear(width, width) for _ in range(max(1, parameters // width**2))]
    return nn.Sequential(*layers, nn.Linear(width, 10))


def random_table(examples: int, *shape: int) -> Table:
    return Table(torch.randn(examples, *shape), torch.randint(10, (examples,)))


@torch.no_grad()
def wander(model: nn.Module, averager: awa.Averager, steps: int) -> None:
    """Stand in for training: move every parameter and statistic, with no extra memory.

    The drift in all is the same for any length, as more would blow up the outputs of a deep stack.
    """
    for step in range(steps):
        for tensor in model.state_dict().values():
            if tensor.is_floating_point():
                tensor.mul_(1 + 0.01 * (-1) ** step).add_(1e-5 * (64 / steps))
        averager.step()


def require_scored(result: awa.Result | None) -> None:
    """A finish that gave up would pass for a cheap one."""
    if result is None or not math.isfinite(result.losses["adaptive"]):
        raise RuntimeError(f"The benchmark's run was not scored, so its costs mean nothing:\n{result}")
