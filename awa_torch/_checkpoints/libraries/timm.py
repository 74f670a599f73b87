"""timm: checkpoint-3.pth.tar and so on, beside last, model_best and summary.csv."""

from pathlib import Path

from awa_torch._checkpoints.libraries.base import Library, run_of


class Timm(Library):
    def logs(self, checkpoint: Path) -> list[Path]:
        return [run_of(checkpoint) / "summary.csv"]
