"""What a search over existing checkpoints costs, apart from the user's evaluation."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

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


def _save_adapters(folder: Path, files: int, layers: int, scalar: str = "alpha") -> Path:
    folder.mkdir()
    for step in range(1, files + 1):
        state: dict[str, torch.Tensor] = {}
        for layer in range(layers):
            down, up = (f"layer_{layer}.lora_{side}.weight" for side in ("down", "up"))
            state |= {
                down: torch.randn(2, 64),
                up: torch.randn(64, 2),
                f"layer_{layer}.{scalar}": torch.ones(()),
            }
        save_file(state, folder / f"step-{step}.safetensors")
    return folder


def _refusing(folders: list[Path]) -> tuple[float, int]:
    start = time.perf_counter()
    with peak_above(resident_bytes()) as peak:
        try:
            awa.average_checkpoints(folders, folders[0].with_name("mean"), verbose=False)
        except ValueError as error:
            if "over the limit" not in str(error):
                raise
            return time.perf_counter() - start, peak()
    raise RuntimeError("A config that is past the limits was read.")


def _refusal(setup: Setup) -> Row:
    with tempfile.TemporaryDirectory(dir=setup.folder) as name:
        models = [Path(name, "one"), Path(name, "other")]
        for folder, values in zip(models, (setup.pick(4_900_000, 5_100_000), 1), strict=True):
            folder.mkdir()
            save_file({"weight": torch.randn(4)}, folder / "model.safetensors")
            (folder / "config.json").write_text(f'{{"sizes": [{"1," * values}1]}}')
        seconds, extra = in_fresh_process(_refusing, models)
    what = "Extra peak memory in refusing a config of five million values, against 1 GB"
    return Row(what, f"{extra / 1e6:.0f} MB, in {duration(seconds)}", extra / 1e9, 1)


def folders(setup: Setup) -> Iterator[Row]:
    yield _refusal(setup)
    files, layers = setup.pick((100, 1000), (2, 2))
    cases: dict[str, tuple[tuple[Any, ...], tuple[Any, ...], float]] = {
        f"A mean of files with {30 * layers:,} entries, against {3 * layers:,}": (
            (4, 10 * layers),
            (4, layers),
            12,
        ),
        f"A mean of {10 * files:,} files, against {files:,}": ((10 * files, 10), (files, 10), 12),
        f"Four LoRA files of {layers:,} layers with their alphas, against without": (
            (4, layers),
            (4, layers, "other"),
            1.5,
        ),
    }
    for what, (larger, smaller, target) in cases.items():
        with tempfile.TemporaryDirectory(dir=setup.folder) as name:
            runs = [_save_adapters(Path(name, str(n)), *size) for n, size in enumerate((larger, smaller))]
            mean = partial(
                awa.average_checkpoints, output=Path(name, "mean.safetensors"), force=True, verbose=False
            )
            more, usual = interleaved(
                {run.name: partial(mean, run) for run in runs}, setup.pick(3, 1)
            ).values()
        yield Row(what, f"{duration(more)} against {duration(usual)}", more / usual, target)


def checkpoints(setup: Setup) -> Iterator[Row]:
    for count in setup.pick((10, 300), (3,)):
        yield _memory(setup, count)
    for suffix in setup.pick((".pt", ".safetensors"), (".safetensors",)):
        yield _time(setup, suffix)
