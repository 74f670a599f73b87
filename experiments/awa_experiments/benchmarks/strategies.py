"""The cost of the weights themselves."""

from collections.abc import Iterator

import torch
from torch import Tensor

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    duration,
    in_fresh_process,
    interleaved,
    peak_above,
    resident_bytes,
)


def _inputs(n: int) -> tuple[Tensor, Tensor]:
    y, masses = torch.rand(2, n, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return y, masses.div_(masses.sum())


def _extra_bytes(name: str, n: int) -> int:
    y, baseline = _inputs(n)
    with peak_above(resident_bytes()) as peak:
        awa.bern(y) if name == "bern" else awa.peel(y, baseline)
        return peak()


def strategies(setup: Setup) -> Iterator[Row]:
    n = setup.pick(1_000_000, 1000)
    y, baseline = _inputs(n)
    times = interleaved(
        {"sort": y.sort, "bern": lambda: awa.bern(y), "peel": lambda: awa.peel(y, baseline)}, 5
    )
    for name, target in (("bern", 5), ("peel", 30)):
        measured = f"{duration(times[name])} against {duration(times['sort'])}"
        yield Row(
            f"`{name}` at n = {n:,}, against `torch.sort`", measured, times[name] / times["sort"], target
        )
        extra = in_fresh_process(_extra_bytes, name, n)
        yield Row(
            f"`{name}` at n = {n:,}, extra memory against 300 MB", f"{extra / 1e6:.0f} MB", extra / 300e6, 1
        )
    small = interleaved({"bern": lambda: awa.bern(y[:32])}, 200)["bern"]
    yield Row("`bern` at n = 32, against 1 ms", duration(small), small / 1e-3, 1)
