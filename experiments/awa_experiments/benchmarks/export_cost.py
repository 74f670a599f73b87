"""What exporting one window of a run costs."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    in_fresh_process,
    peak_above,
    resident_bytes,
    stack_of_layers,
    wander,
)
from awa_experiments.benchmarks.sharded_memory import RANKS, on_ranks


def _record(folder: Path, parameters: int, steps: int, width: int = 500, sharded: bool = False) -> int:
    """Leave a run between two snapshots, at a checkpoint, which costs most. Returns the model's bytes."""
    model = stack_of_layers(parameters, width)
    size = sum(parameter.nbytes for parameter in model.parameters())
    if sharded:
        fully_shard(model, mesh=init_device_mesh("cpu", (RANKS,)))
    averager = awa.Averager(model, folder, method="uniform", max_snapshots=8, verbose=False)
    wander(model, averager, steps)
    averager.state_dict()
    return size


def _export(folder: Path, name: str) -> tuple[int, int]:
    """The bytes that are read, and the extra memory. Every file is read once for its checksum, and then mapped."""
    awa.average_checkpoints(folder / "small", folder / f"small-{name}", verbose=False)  # pages in the code
    before = psutil.Process().io_counters().read_chars
    with peak_above(resident_bytes()) as peak:
        awa.average_checkpoints(folder / "run", folder / name, last=0.5, verbose=False)
        return psutil.Process().io_counters().read_chars - before, peak()


def _record_shard(folder: Path, parameters: int, width: int) -> None:
    _record(folder / "run", parameters, 17, width, sharded=True)


def exports(setup: Setup) -> Iterator[Row]:
    for steps, name in setup.pick(
        [(67, "a.safetensors"), (670, "a.safetensors"), (67, "a.pt")], [(17, "a.pt")]
    ):
        with tempfile.TemporaryDirectory(dir=setup.folder) as place:
            _record((folder := Path(place)) / "small", 1, 4)
            size = _record(folder / "run", setup.pick(25_000_000, 1), steps)
            read, memory = (count / size for count in in_fresh_process(_export, folder, name))
        what = f"export half of {steps} steps to {Path(name).suffix}"
        yield Row(f"Copies of the model that are read to {what}", f"{read:.2f} copies", read, 3)
        yield Row(f"Extra peak memory to {what}, against the model", f"{memory:.2f} copies", memory, 1.5)
    for width in setup.pick([2000], []):
        with tempfile.TemporaryDirectory(dir=setup.folder) as place:
            _record((folder := Path(place).absolute()) / "small", 1, 4)
            on_ranks(_record_shard, folder, 24 * width**2, width)
            tensors = in_fresh_process(_export, folder, "a.safetensors")[1] / (4 * width**2)
        yield Row(
            "Extra peak memory to join FSDP2's shards, in its largest tensors",
            f"{tensors:.1f} of 24",
            tensors,
            8,
        )
