"""Make the result the Trainer's best checkpoint, and say which of its files hold raw weights."""

import itertools
import math
import os
import re
from contextlib import suppress
from typing import Any

import lightning.pytorch as pl
import torch

from awa_lightning._live import savers_of_averages
from awa_lightning._namespaces import lightning_classes, overrides
from awa_lightning._support import AVERAGE_PREFIX
from awa_torch import Result
from awa_torch._training import BestCheckpoint, Handover, warn

_OURS = re.compile(r"-awa(-v\d+)?$|result-soup$")


def is_ours(path: object) -> bool:
    return bool(_OURS.search(os.path.splitext(str(path))[0]))


def _savers(trainer: pl.Trainer) -> list[Any]:
    return [c for c in trainer.checkpoint_callbacks if "ModelCheckpoint" in lightning_classes(c)]


def raw_files(trainer: pl.Trainer) -> set[str]:
    paths = {p for s in _savers(trainer) for p in (s.best_model_path, s.last_model_path, *s.best_k_models)}
    return {str(path) for path in paths if path and not is_ours(path)}


def _savers_of_best(trainer: pl.Trainer) -> list[Any]:
    """The first ModelCheckpoint with a monitor, which wrappers ask, and the first of all, which Lightning asks."""
    savers = _savers(trainer)
    return list(dict.fromkeys([saver for saver in savers if saver.monitor][:1] + savers[:1]))


def _writes_another_format(saver: Any) -> bool:
    """A subclass may save folders that only its own library reads."""
    return bool(saver.best_model_path) and not str(saver.best_model_path).endswith(saver.FILE_EXTENSION)


def saves_in_background(trainer: pl.Trainer) -> bool:
    return "AsyncCheckpointIO" in lightning_classes(trainer.strategy.checkpoint_io)


def wait_for_checkpoints(trainer: pl.Trainer) -> None:
    """The plugin starts a new thread at its next save, and keeps any error to raise it again."""
    if saves_in_background(trainer):
        with suppress(Exception):
            trainer.strategy.checkpoint_io.teardown()


def save_checkpoint(trainer: pl.Trainer, path: Any, weights_only: bool) -> None:
    """The file exists when this returns. In the background, a failure of ours would also end the user's fit."""
    plugin: Any = trainer.strategy.checkpoint_io
    if bypasses := saves_in_background(trainer):
        wait_for_checkpoints(trainer)
        trainer.strategy.checkpoint_io = plugin.checkpoint_io
    try:
        trainer.save_checkpoint(path, weights_only=weights_only)
    except Exception:
        trainer.strategy.barrier()  # the one that save_checkpoint did not reach
        raise
    finally:
        if bypasses:
            trainer.strategy.checkpoint_io = plugin


def best_checkpoint(trainer: pl.Trainer) -> BestCheckpoint | None:
    """The best of the Trainer's own files, where a monitor has ranked them."""
    saver = next((s for s in _savers_of_best(trainer) if s.monitor and s.best_k_models), None)
    if saver is None:
        return None
    path = (min if saver.mode == "min" else max)(saver.best_k_models, key=saver.best_k_models.get)
    monitor = saver.monitor.removeprefix(AVERAGE_PREFIX)
    return BestCheckpoint(str(path), monitor, saver.mode, {monitor: float(saver.best_k_models[path])})


def _exports(saver: Any) -> bool:
    hooks = [name for name in dir(type(saver)) if "save" in name and callable(getattr(type(saver), name))]
    return any(overrides(saver, hook) for hook in [*hooks, "on_validation_end", "on_train_epoch_end"])


def hand_over(trainer: pl.Trainer, handover: Handover, resumable: bool) -> list[str]:
    """Returns the report's sentences on the Trainer's files."""
    savers = [saver for saver in _savers_of_best(trainer) if saver.dirpath]
    if not savers:
        return []
    held = "a running average" if str(savers[0].monitor).startswith(AVERAGE_PREFIX) else "raw weights"
    notes, reason = [], handover.why_not_best()
    usable = [saver for saver in savers if not _writes_another_format(saver)]
    # A best file that holds an earlier result must not go stale: it gives way to a better one, or is renewed.
    if reason and (best := best_checkpoint(trainer)):
        for saver in filter(lambda saver: is_ours(saver.best_model_path), usable):
            saver.best_model_path, saver.best_model_score = best.path, saver.best_k_models.get(best.path)
    if usable and (reason is None or any(is_ours(saver.best_model_path) for saver in usable)):
        try:
            _make_best(trainer, usable, handover, resumable)
        except Exception as error:
            notes.append(
                f"The best checkpoint still holds raw weights: saving the result as one failed ({error!r})."
            )
            warn(notes[-1])
    elif not handover.is_best and any(saver.best_model_path for saver in usable):
        notes.append(
            f"The Trainer's best checkpoint holds {held}{reason}; as_best=True would make it this result."
        )
    for saver in _savers(trainer):
        if _writes_another_format(saver):
            notes.append(
                f"{type(saver).__name__} has a format of its own, so its best checkpoint holds raw weights."
            )
        elif _exports(saver):
            notes.append(
                f"Any file that {type(saver).__name__} exports beside its checkpoints holds raw weights. Export the "
                "model again, or load the result from its checkpoint_path."
            )
    for saver in usable[:1]:
        _drop_paused_result(trainer, _paused_path(saver, handover.result), usable)
    if any(saver.last_model_path for saver in _savers(trainer)):  # some libraries predict from it
        notes.append(
            "The last checkpoint holds raw weights, for resuming. To predict, load the result from its "
            "checkpoint_path instead."
        )
    holding = {str(s.best_model_path) for s in usable if is_ours(s.best_model_path)}
    holding |= {handover.best.path} if handover.best and handover.is_best else set()
    handover.result_files.extend(sorted(holding))
    averages = {str(path) for saver in savers_of_averages(trainer) for path in saver.best_k_models}
    handover.raw_files.extend(
        sorted({os.path.basename(path) for path in raw_files(trainer) - holding - averages})
    )
    return notes


def _paused_path(saver: Any, result: Result) -> str:
    """One name for all the jobs of a chain."""
    run = result.run_dir.name.rpartition("-")[2]
    return os.path.join(saver.dirpath, f"paused-{run}-awa{saver.FILE_EXTENSION}")


def _drop_paused_result(trainer: pl.Trainer, path: str, savers: list[Any]) -> None:
    """Like ModelCheckpoint, this spares the file that the fit was resumed from."""
    is_needed = path in (str(trainer.ckpt_path), *(saver.best_model_path for saver in savers))
    if not is_needed and savers[0].file_exists(path, trainer):
        trainer.strategy.remove_checkpoint(path)


def point_to_result(trainer: pl.Trainer, result: Result) -> None:
    """An earlier job has saved it as the best checkpoint, which the raw one that was resumed does not know."""
    for path in filter(is_ours, result.details.get("files", {}).get("result", ())):
        for saver in _savers_of_best(trainer):
            if saver.file_exists(path, trainer):
                saver.best_model_path = path
                if saver.monitor == result.measure and saver.best_model_score is not None:
                    saver.best_model_score = saver.best_model_score.new_tensor(result.losses["adaptive"])


def point_to_soup(trainer: pl.Trainer, handover: Handover) -> list[str]:
    """The Trainer may be a trial's, so no file is added to its folder."""
    if (path := handover.result.checkpoint_path) is not None and handover.as_best is not False:
        for saver in filter(lambda saver: not _writes_another_format(saver), _savers_of_best(trainer)):
            value = handover.values.get(str(saver.monitor).removeprefix(AVERAGE_PREFIX))
            saver.best_model_path, saver.best_model_score = (
                str(path),
                None if value is None else torch.tensor(value),
            )
    return []


def _new_path(trainer: pl.Trainer, saver: Any, result: Result) -> str:
    if "paused" in result.details:
        return _paused_path(saver, result)
    best = saver.best_model_path if saver.best_model_path != _paused_path(saver, result) else None
    stem = _OURS.sub("", os.path.splitext(best or os.path.join(saver.dirpath, "result"))[0])
    names = (
        f"{stem}-awa{f'-v{version}' if version else ''}{saver.FILE_EXTENSION}"
        for version in itertools.count()
    )
    return next(name for name in names if not saver.file_exists(name, trainer))


def _make_best(trainer: pl.Trainer, savers: list[Any], handover: Handover, resumable: bool) -> None:
    """A `resumable` file holds the callback's state, which puts the raw weights back before training goes on."""
    first = savers[0]
    path = trainer.strategy.broadcast(_new_path(trainer, first, handover.result))
    before = [(saver.best_model_path, saver.best_model_score) for saver in savers]
    # Set before saving, since loading the file restores what it says of the best one.
    for saver in savers:
        saver.best_model_path = path
        if saver.monitor and saver.best_model_score is not None:
            value = handover.values.get(saver.monitor.removeprefix(AVERAGE_PREFIX), math.nan)
            saver.best_model_score = (
                saver.best_model_score.new_tensor(value) if math.isfinite(value) else None
            )
    try:
        save_checkpoint(trainer, path, weights_only=first.save_weights_only or not resumable)
    except BaseException:
        for saver, old in zip(savers, before, strict=True):
            saver.best_model_path, saver.best_model_score = old
        raise
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.after_save_checkpoint(first)
