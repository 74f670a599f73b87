"""ultralytics: weights/epoch3.pt and so on, each with its EMA as a whole module and the run's results so far.

When training ends, best.pt and last.pt are stripped: the EMA moves to 'model', and the epoch becomes -1.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, Record, Score, finite_number
from awa_torch._storage.files.contents import at, children
from awa_torch._storage.files.counters import whole_number
from awa_torch._storage.files.modules import is_module


def _own_row(results: Mapping[Any, Any], metrics: Mapping[Any, Any]) -> int | None:
    """Of a stripped file, which is given the whole run's results: the last row that has the file's own metrics."""
    own = {name: value for name in results if (value := finite_number(metrics.get(name))) is not None}
    columns = {name: children(results[name]) for name in own}

    def has_them(row: int) -> bool:
        logged = {name: finite_number(column.get(row)) for name, column in columns.items()}
        return all(v is not None and math.isclose(v, own[name], rel_tol=1e-5) for name, v in logged.items())

    return max(filter(has_them, children(results.get("epoch"))), default=None) if own else None


class Ultralytics(Library):
    def read_file(self, content: Any, path: Path, record: Record) -> None:
        modules = [key for key in ("ema", "model") if is_module(at(content, (key,)))]
        if not modules or not {"train_args", "opt"} & children(content).keys():  # YOLOv5 has 'opt'
            return
        record.main_key = modules[0]
        results, metrics = (children(at(content, (key,))) for key in ("train_results", "train_metrics"))
        epochs = children(results.get("epoch"))
        is_stripped = record.counters.get("epoch") == -1
        if is_stripped:
            del record.counters["epoch"]
        row = _own_row(results, metrics) if is_stripped else len(epochs) - 1
        if (logged := whole_number(epochs.get(row))) is not None:
            record.counters["logged_epoch"] = logged
            record.counters.setdefault("epoch", logged - 1)  # results.csv counts from 1, and the files from 0
        if (fitness := finite_number(metrics.get("fitness"))) is not None:
            record.scores["fitness"] = Score(fitness, "max")
        for name, column in results.items():
            if str(name).startswith("train/"):
                record.facts[name, whole_number(epochs.get(0))] = finite_number(at(column, (0,)))

    def checkpoint_folder(self, run: Path) -> Path | None:
        return run / "weights" if (run / "weights").is_dir() and (run / "results.csv").is_file() else None
