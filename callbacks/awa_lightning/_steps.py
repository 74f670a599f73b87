"""Count optimizer steps, even those that go past Lightning's counter."""

from typing import Any

import lightning.pytorch as pl
from torch.optim.optimizer import register_optimizer_step_post_hook


class StepCounter:
    """With manual optimisation, `global_step` misses the steps of an unwrapped optimizer, as SAM takes them."""

    def __init__(self, trainer: pl.Trainer, module: pl.LightningModule, recorded: int) -> None:
        self._trainer, self._last = trainer, trainer.global_step
        manual = not module.automatic_optimization
        self._missed = max(recorded - trainer.global_step, 0) if manual else 0
        # A module with no optimizer at all updates its weights by hand.
        self._every_batch = manual and all(not optimizer.param_groups for optimizer in trainer.optimizers)
        self._stepped = False
        self._hook = register_optimizer_step_post_hook(self._note_step) if manual else None

    def _note_step(self, *_: Any) -> None:
        self._stepped = True

    @property
    def count(self) -> int:
        return self._trainer.global_step + self._missed

    def after_batch(self) -> int:
        self._missed += (self._stepped or self._every_batch) and self._trainer.global_step == self._last
        self._stepped, self._last = False, self._trainer.global_step
        return self.count

    def close(self) -> None:
        if self._hook is not None:
            self._hook.remove()
