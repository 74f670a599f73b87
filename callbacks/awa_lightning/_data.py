"""Work out from a Trainer where scores can come from, and whether they carry the guarantee."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.utilities import CombinedLoader

from awa_lightning._namespaces import lightning_classes
from awa_lightning._split import SecondHalfSampler
from awa_lightning._support import callbacks_of
from awa_torch._messages import warn
from awa_torch._run.evidence import Sources, require_holdout
from awa_torch._run.options import Settings
from awa_torch._scoring.loaders import may_repeat_examples, sampler_of, share_examples
from awa_torch.methods import OnlineToBatch

_REPEATS = "the snapshots are scored on training examples that they may already have trained on"
_REPEATS_WARNING = (
    f"There is no held-out data and training can repeat examples, so no guarantee holds: {_REPEATS}. Either "
    "add a validation loader (or pass holdout=), or load the data with awa_lightning.withhold_second_half."
)


def split_sampler(loader: object) -> SecondHalfSampler | None:
    sampler = sampler_of(loader)
    return sampler if isinstance(sampler, SecondHalfSampler) else None


def _is_collection(loaders: object) -> bool:
    return isinstance(loaders, list | tuple | Mapping)


def validation_loader(trainer: pl.Trainer) -> Any:
    """The first one. None if there is none, or if Lightning has not asked for it yet."""
    loader: Any = trainer.val_dataloaders if trainer.lightning_module and trainer.enable_validation else None
    while _is_collection(loader):
        loader = next(iter(loader.values() if isinstance(loader, Mapping) else loader), None)
    return loader


def training_loader(trainer: pl.Trainer) -> Any:
    loaders = trainer.train_dataloader
    return CombinedLoader(loaders, "min_size") if _is_collection(loaders) else loaders


def request_validation_loader(trainer: pl.Trainer) -> None:
    """A run that never reached a validation epoch has not loaded its validation data."""
    if trainer.enable_validation and trainer.val_dataloaders is None:
        trainer.fit_loop.epoch_loop.val_loop.setup_data()


def _stops_early(trainer: pl.Trainer) -> bool:
    return any("EarlyStopping" in lightning_classes(callback) for callback in callbacks_of(trainer))


def _steering(trainer: pl.Trainer) -> str | None:
    if _stops_early(trainer):
        return "EarlyStopping"
    return "ReduceLROnPlateau" if any(c.reduce_on_plateau for c in trainer.lr_scheduler_configs) else None


def _one_pass(trainer: pl.Trainer) -> bool | None:
    """None where it depends on the unknown length of a stream."""
    loader = trainer.train_dataloader
    if trainer.current_epoch > 0 or _is_collection(loader) or may_repeat_examples(loader):
        return False
    if trainer.max_epochs == 1:
        return True
    if math.isinf(trainer.num_training_batches):
        return None if trainer.max_epochs in (None, -1) or trainer.max_steps != -1 else False
    return 0 < trainer.max_steps * trainer.accumulate_grad_batches <= trainer.num_training_batches


def plan_scoring(trainer: pl.Trainer, settings: Settings) -> dict[str, Any]:
    """The facts to record with the run. Raises if the method has nothing to score on."""
    facts: dict[str, Any] = {}
    if settings.holdout is None and isinstance(settings.main, OnlineToBatch):
        one_pass = _one_pass(trainer)
        if split_sampler(trainer.train_dataloader):
            facts["source"] = "split"
        elif one_pass or not trainer.enable_validation:
            facts["source"] = "stream"
            if one_pass is False:
                facts["lapse"] = _REPEATS
                if trainer.is_global_zero:
                    warn(_REPEATS_WARNING)
        if facts and _stops_early(trainer):
            facts.setdefault(
                "lapse", "with EarlyStopping the length of the run depends on the scoring examples"
            )
    require_holdout(settings, facts, settings.holdout is not None or trainer.enable_validation)
    return facts


def note_batch(trainer: pl.Trainer, facts: dict[str, Any], batch_index: int, first_of_fit: bool) -> None:
    """Keep the facts true as training goes, whatever was planned."""
    source = facts.get("source")
    if source == "split" and "unseen_until" not in facts:
        loader: Any = trainer.train_dataloader
        sampler = split_sampler(loader)
        if sampler is None or sampler.released(trainer.current_epoch, (batch_index + 1) * loader.batch_size):
            facts["unseen_until"] = trainer.global_step
    elif source == "stream" and "lapse" not in facts:
        if trainer.current_epoch > 0:
            facts["lapse"] = _REPEATS
            if trainer.is_global_zero:
                warn(_REPEATS_WARNING)
        elif first_of_fit and trainer.global_step > 0:
            facts["lapse"] = "the pass over the data was resumed, and a restarted loader can repeat examples"


def _validation_limit(trainer: pl.Trainer, loader: Any) -> int | None:
    limited = isinstance(trainer.limit_val_batches, int) or trainer.limit_val_batches < 1
    batch_size = getattr(loader, "batch_size", None)
    if not (limited and batch_size and trainer.num_val_batches):
        return None
    return int(trainer.num_val_batches[0] * batch_size * trainer.world_size)


def find_sources(
    trainer: pl.Trainer, settings: Settings, training: Iterable[Any] | None, unsaved_batches: dict[str, Any]
) -> Sources:
    validation = validation_loader(trainer)
    holdout = validation if settings.holdout is None else settings.holdout
    lapse = None
    if (steering := _steering(trainer)) and share_examples(holdout, validation):
        lapse = f"{steering} lets the validation data steer training; pass separate data as holdout="
    sampler = split_sampler(training)
    return Sources(
        holdout=holdout,
        holdout_lapse=lapse,
        holdout_limit=_validation_limit(trainer, validation) if settings.holdout is None else None,
        training=training,
        second_half=sampler.second_half if sampler else None,
        unsaved_batches=unsaved_batches,
    )
