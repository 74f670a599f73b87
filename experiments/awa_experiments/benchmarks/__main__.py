"""Measure each cost beside its reference. Needs Linux, an idle machine, and about 15 GB of disk."""

import argparse
import os
import platform
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

import awa_torch as awa
from awa_experiments.benchmarks.checkpoint_cost import checkpoints
from awa_experiments.benchmarks.disk_cost import disk
from awa_experiments.benchmarks.export_cost import exports
from awa_experiments.benchmarks.measuring import Setup
from awa_experiments.benchmarks.memory import memory
from awa_experiments.benchmarks.sharded_memory import sharded_memory
from awa_experiments.benchmarks.soup_cost import soups
from awa_experiments.benchmarks.training_cost import running_mean, training_time
from awa_experiments.benchmarks.validation_cost import average_memory, validations
from awa_experiments.summary import markdown_table, write_results

_GROUPS = {
    g.__name__: g
    for g in (
        training_time,
        running_mean,
        disk,
        validations,
        memory,
        average_memory,
        sharded_memory,
        checkpoints,
        soups,
        exports,
    )
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(_GROUPS), default=list(_GROUPS))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument(
        "--output", type=Path, default=Path("runs/benchmarks"), help="also holds the scratch files"
    )
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result measures worse|.* needs held-out data", awa.AwaWarning)
        for name in options.only:
            for row in _GROUPS[name](Setup(options.quick, options.output)):
                print(f"{row.what}: {row.ratio:.3f} ({row.measured})", flush=True)
                rows.append(row)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, one torch thread, torch {torch.__version__}"
    write_results(
        options.output / "results.json",
        "benchmark",
        {"machine": machine, "rows": [r._asdict() for r in rows]},
    )
    cells = [
        [row.what, row.measured, f"{row.ratio:.{3 if row.target in (0.1, 1.02) else 2}f}", row.verdict]
        for row in rows
    ]
    print(f"\n{machine}\n\n{markdown_table([['What', 'Measured', 'Ratio', 'Target'], *cells])}")


if __name__ == "__main__":
    main()
