"""The memory that each of two ranks needs for a model under FSDP2."""

import ctypes
import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    T,
    peak_above,
    random_table,
    require_scored,
    resident_bytes,
    stack_of_layers,
    wander,
)
from awa_experiments.splits import loader

RANKS = 2


def _shares_needed(folder: Path, parameters: int) -> tuple[float, float]:
    """In training and in finishing."""
    torch.manual_seed(0)
    model, mesh = stack_of_layers(parameters), init_device_mesh("cpu", (RANKS,))
    for unit in (*model.children(), model):
        fully_shard(unit, mesh=mesh)
    holdout = loader(random_table(16, 500))
    with torch.no_grad():
        model(next(iter(holdout))[0])  # what FSDP itself needs for a pass is not ours
    ctypes.CDLL(None).malloc_trim(0)  # or the unsharded weights' memory would be reused unseen
    share, floor = sum(p.nbytes for p in model.parameters()) / RANKS, resident_bytes()
    with peak_above(floor) as peak:
        options = {"loss_fn": awa.losses.zero_one, "holdout": holdout, "max_snapshots": 8, "verbose": False}
        averager = awa.Averager(model, folder, method="search", **options)  # type: ignore[arg-type]
        wander(model, averager, 16)
        averager.state_dict()
        training = peak()
    with peak_above(floor) as peak:
        require_scored(averager.finish())
        return training / share, peak() / share


def _warmed(folder: Path, parameters: int) -> tuple[float, float]:
    _shares_needed(folder, 1)  # pages in the library code
    return _shares_needed(folder, parameters)


def _rank(rank: int, work: Callable[..., T], folder: Path, *arguments: object) -> T:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=RANKS)
    outcome = work(folder, *arguments)
    dist.destroy_process_group()
    return outcome


def on_ranks(work: Callable[..., T], folder: Path, *arguments: object) -> list[T]:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with multiprocessing.get_context("forkserver").Pool(RANKS) as pool:
        return pool.starmap(_rank, [(rank, work, folder, *arguments) for rank in range(RANKS)], 1)


def sharded_memory(setup: Setup) -> Iterator[Row]:
    with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
        ranks = on_ranks(_warmed, Path(folder).absolute(), setup.pick(50_000_000, 1))
    for phase, shares in zip(("training", "finishing"), zip(*ranks, strict=True), strict=True):
        what = f"A rank's extra peak memory in {phase} under FSDP2, against its share of the model"
        yield Row(what, " and ".join(f"{share:.2f}" for share in shares), max(shares), 2.1)
