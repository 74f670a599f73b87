"""timm: checkpoint-3.pth.tar and so on, beside last, model_best and summary.csv."""

from pathlib import Path
from typing import Any

from awa_torch._checkpoints.libraries.base import Library, Record, run_of
from awa_torch._storage.files.contents import at, children


class Timm(Library):
    def read_file(self, content: Any, path: Path, record: Record) -> None:
        if "arch" in children(content) and isinstance(metric := at(content, ("args", "eval_metric")), str):
            record.monitors[f"eval_{metric}"] = "min" if metric == "loss" else "max"

    def logs(self, checkpoint: Path) -> list[Path]:
        return [run_of(checkpoint) / "summary.csv"]
