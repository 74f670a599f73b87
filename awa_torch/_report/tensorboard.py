"""Give a folder or a SummaryWriter what a Trainer's TensorBoard logger would get."""

from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

from awa_torch._messages import describe, warn


class TensorBoard:
    """A writer for a folder is made when there is something to write, so only on the rank that logs."""

    def __init__(self, target: Any) -> None:
        is_folder = isinstance(target, str | PathLike)
        if not is_folder and not callable(getattr(target, "add_scalar", None)):
            raise TypeError(f"tensorboard must be a folder or a SummaryWriter, not {target!r}.")
        self._folder: str | None = fspath(target) if is_folder else None
        self._writer: Any = None if is_folder else target

    @property
    def folder(self) -> str | None:
        folder = self._folder or getattr(self._writer, "log_dir", None)
        return folder and fspath(folder)

    @property
    def experiment(self) -> Any:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter  # slow to import

            self._writer = SummaryWriter(self._folder)
        return self._writer

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for tag, value in metrics.items():
            self.experiment.add_scalar(tag, value, step)

    def log_average(self, values: Mapping[str, float], step: int) -> None:
        """As "awa/val_loss" and the like. "awa/score" is taken by the snapshots' scores."""
        tags = {name: "awa/val_score" if name == "score" else f"awa/{name}" for name in values}
        try:
            self.log_metrics({tags[name]: value for name, value in values.items()}, step)
            self.save()
        except Exception as error:
            warn(f"The average's score could not be logged ({describe(error)}). Training goes on.")

    def save(self) -> None:
        self.experiment.flush()

    def close(self) -> None:
        """The user's own writer stays open."""
        if self._folder is not None and self._writer is not None:
            self._writer.close()
            self._writer = None
