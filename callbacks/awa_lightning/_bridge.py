"""Lend the framework-free flow a Trainer's devices, precision, batch hooks and checkpoints."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as pl

from awa_lightning._namespaces import overrides
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._run.evidence import Sources
from awa_torch._run.options import Settings
from awa_torch._run.stored import Job
from awa_torch._scoring.evaluator import Evaluator


def ranks_of(trainer: pl.Trainer, module: pl.LightningModule) -> Ranks:
    return Ranks.of_process_group(ModelState(module).sharded) if trainer.world_size > 1 else Ranks()


def evaluator_of(trainer: pl.Trainer, module: pl.LightningModule, settings: Settings) -> Evaluator:
    datamodule: Any = getattr(trainer, "datamodule", None)
    hooks = datamodule if overrides(datamodule, "on_before_batch_transfer") else module

    def prepare(batch: Any) -> Any:
        batch = hooks.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
        return trainer.strategy.batch_to_device(batch)

    context = trainer.precision_plugin.val_step_context
    return Evaluator(module, settings.loss, ranks_of(trainer, module), prepare, context)


@contextmanager
def as_in_validation(trainer: pl.Trainer, module: pl.LightningModule) -> Iterator[None]:
    """Batch hooks ask the Trainer whether to augment; and once a fit is over the model is on the CPU."""
    stage, device, root = trainer.state.stage, module.device, trainer.strategy.root_device
    trainer.validating = True
    if device != root:
        module.to(root)
    try:
        yield
    finally:
        trainer.state.stage = stage
        if device != root:
            module.to(device)


def _save_checkpoint(trainer: pl.Trainer, stem: Path) -> Path:
    """Weights only, so that nobody resumes an optimizer from averaged weights by accident."""
    path = stem.with_suffix(".ckpt")
    try:
        trainer.save_checkpoint(path, weights_only=True)
    except Exception:
        trainer.strategy.barrier()  # the one that save_checkpoint did not reach
        raise
    return path


def job_of(trainer: pl.Trainer, module: pl.LightningModule, settings: Settings, sources: Sources) -> Job:
    bar = trainer.progress_bar_callback
    return Job(
        settings,
        sources,
        evaluator_of(trainer, module, settings),
        partial(_save_checkpoint, trainer),
        progress=bar is not None and getattr(bar, "is_enabled", True),
        keep_final_because="this is a fast_dev_run" if getattr(trainer, "fast_dev_run", False) else None,
    )
