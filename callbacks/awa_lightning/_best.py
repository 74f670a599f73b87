"""Make the result the Trainer's best checkpoint, beside the files that its own checkpointing wrote."""

import itertools
import os
import re
from typing import Any

import lightning.pytorch as pl

from awa_lightning._namespaces import lightning_classes
from awa_torch import Result

_OURS = re.compile(r"-awa(-v\d+)?$")


def is_ours(path: object) -> bool:
    return bool(_OURS.search(os.path.splitext(str(path))[0]))


def savers_of_best(trainer: pl.Trainer) -> list[Any]:
    """The first ModelCheckpoint with a monitor, which wrappers ask, and the first of all, which Lightning asks."""
    savers: list[Any] = [c for c in trainer.checkpoint_callbacks if "ModelCheckpoint" in lightning_classes(c)]
    return list(dict.fromkeys([saver for saver in savers if saver.monitor][:1] + savers[:1]))


def writes_another_format(saver: Any) -> bool:
    """A subclass may save folders that only its own library reads."""
    return bool(saver.best_model_path) and not str(saver.best_model_path).endswith(saver.FILE_EXTENSION)


def save_checkpoint(trainer: pl.Trainer, path: Any, weights_only: bool) -> None:
    try:
        trainer.save_checkpoint(path, weights_only=weights_only)
    except Exception:
        trainer.strategy.barrier()  # the one that save_checkpoint did not reach
        raise


def make_best(trainer: pl.Trainer, result: Result, resumable: bool) -> None:
    """A `resumable` file holds the callback's state, which puts the raw weights back before training goes on."""
    savers = [
        saver for saver in savers_of_best(trainer) if saver.dirpath and not writes_another_format(saver)
    ]
    if not savers:
        return
    first = savers[0]
    stem = _OURS.sub("", os.path.splitext(first.best_model_path or os.path.join(first.dirpath, "result"))[0])
    names = (
        f"{stem}-awa{f'-v{version}' if version else ''}{first.FILE_EXTENSION}"
        for version in itertools.count()
    )
    path = trainer.strategy.broadcast(next(name for name in names if not first.file_exists(name, trainer)))
    before = [(saver.best_model_path, saver.best_model_score) for saver in savers]
    # Set before saving, since loading the file restores what it says of the best one.
    for saver in savers:
        saver.best_model_path = path
        if saver.monitor == result.measure and saver.best_model_score is not None:
            saver.best_model_score = saver.best_model_score.new_tensor(result.losses["adaptive"])
    try:
        save_checkpoint(trainer, path, weights_only=first.save_weights_only or not resumable)
    except BaseException:
        for saver, old in zip(savers, before, strict=True):
            saver.best_model_path, saver.best_model_score = old
        raise
