"""What a search over existing checkpoints costs, apart from the user's evaluation."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import save_file

import awa_torch as awa
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    duration,
    in_fresh_process,
    interleaved,
    peak_above,
    resident_bytes,
    stack_of_layers,
)


def _save_run(folder: Path, count: int, parameters: int, suffix: str) -> int:
    """A random walk. Returns the bytes of one model."""
    state = stack_of_layers(parameters).state_dict()
    folder.mkdir()
    for step in range(1, count + 1):
        for tensor in state.values():
            tensor.add_(torch.randn_like(tensor), alpha=1e-3)
        (save_file if suffix == ".safetensors" else torch.save)(state, folder / f"step-{step}{suffix}")
    return sum(tensor.nbytes for tensor in state.values())


def _search(run: Path, output: Path) -> None:
    """The evaluation reads nothing. It favours the fifth candidate, the whole run's mean, which costs most to mix."""
    losses = iter([9, 8, 7, 6, 1, *range(2, 99)])
    awa.average_checkpoints(
        run, output, evaluate=lambda _: next(losses), mode="min", force=True, verbose=False
    )


def _peak_of_search(small_run: Path, run: Path, output: Path) -> int:
    _search(small_run, output)  # pages in the library code, which is not a copy of the model
    with peak_above(resident_bytes()) as peak:
        _search(run, output)
        return peak()


def _memory(setup: Setup, count: int) -> Row:
    with tempfile.TemporaryDirectory(dir=setup.folder) as name:
        small_run, run, output = Path(name, "small"), Path(name, "run"), Path(name, "found.pt")
        _save_run(small_run, 3, 1, ".pt")
        model = _save_run(run, count, setup.pick(10_000_000, 1), ".pt")
        extra = in_fresh_process(_peak_of_search, small_run, run, output)
    what = f"Extra peak memory in a search over {count} checkpoints, against the model"
    return Row(what, f"{extra / 1e6:.0f} MB against {model / 1e6:.0f} MB", extra / model, 2)


def _time(setup: Setup, suffix: str) -> Row:
    count = setup.pick(100, 3)
    with tempfile.TemporaryDirectory(dir=setup.folder) as name:
        run, output = Path(name, "run"), Path(name, f"found{suffix}")
        _save_run(run, count, setup.pick(10_000_000, 1), suffix)
        contenders = {
            "search": lambda: _search(run, output),
            "mean": lambda: awa.average_checkpoints(run, output, force=True, verbose=False),
        }
        search, mean = interleaved(contenders, setup.pick(3, 1)).values()
    what = f"A search over {count} {suffix} checkpoints, against their plain mean"
    return Row(what, f"{duration(search)} against {duration(mean)}", search / mean, 3)


def checkpoints(setup: Setup) -> Iterator[Row]:
    for count in setup.pick((10, 300), (3,)):
        yield _memory(setup, count)
    for suffix in setup.pick((".pt", ".safetensors"), (".safetensors",)):
        yield _time(setup, suffix)
