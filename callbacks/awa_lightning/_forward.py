"""Run a LightningModule on one batch as its Trainer would: hooks, precision and wrappers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import Tensor

from awa_lightning._internals import runs_loaders_in_turn
from awa_lightning._namespaces import namespace_of, overrides
from awa_lightning._support import wrapper_of
from awa_lightning._validation import call_step, returned_loss, step_name
from awa_torch._training import Forward, Patches

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


@contextmanager
def _recording_logs(module: pl.LightningModule, values: list[Any]) -> Iterator[None]:
    """Outside a loop `log` has nowhere to go. It is replaced on Lightning's class, where every call ends up."""
    base, ours = namespace_of(module).LightningModule, set(map(id, module.modules()))
    real_log = base.log

    def log(self: pl.LightningModule, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        values.append(value) if id(self) in ours else real_log(self, name, value, *args, **kwargs)

    base.log = log
    try:
        yield
    finally:
        base.log = real_log


class ModuleForward(Forward):
    def __init__(self, trainer: pl.Trainer, module: pl.LightningModule, loader_number: int) -> None:
        super().__init__(module)
        self._trainer, self._module, self._loader_number = trainer, module, loader_number
        self._wrapper = wrapper_of(module)
        self._logged: list[Any] = []

    def prepare(self, batch: Any) -> Any:
        trainer, number = self._trainer, self._loader_number
        datamodule: Any = getattr(trainer, "datamodule", None)
        before, transfer, after = (
            getattr(datamodule if overrides(datamodule, hook) else self._module, hook) for hook in BATCH_HOOKS
        )
        batch = before(trainer.precision_plugin.convert_input(batch), number)
        return after(transfer(batch, trainer.strategy.root_device, number), number)

    def call(self, loss_fn: Callable[[Any, Any], Any], batch: Any) -> Any:
        def forward(batch: Any) -> Any:
            patches.undo()
            return loss_fn(self._module, batch)

        try:
            with (
                self._trainer.precision_plugin.val_step_context(),
                _recording_logs(self._module, self._logged),
            ):
                if self._wrapper is None:
                    return loss_fn(self._module, batch)
                with (patches := Patches()).scope():
                    patches.set(self._module, forward=forward)
                    return self._wrapper(batch)
        finally:
            self._logged.clear()

    @contextmanager
    def eval_mode(self) -> Iterator[None]:
        module, wrapper = self._module, self._trainer.model or self._module
        was_training = wrapper.training
        with super().eval_mode():
            if overrides(module, "on_validation_model_eval"):
                module.on_validation_model_eval()
            try:
                yield
            finally:
                if overrides(module, "on_validation_model_train"):
                    module.on_validation_model_train()
                if wrapper is not module:
                    wrapper.training = was_training

    def steps(self) -> list[Callable[[Any], list[float]]]:
        """A validation_step may fail outside its loop, or on a training batch."""
        usable = {
            "validation_step": step_name(self._module) == "validation_step",
            "training_step": self._module.automatic_optimization,
        }
        return [partial(self._step, name) for name, is_usable in usable.items() if is_usable]

    def _step(self, name: str, batch: Any) -> list[float]:
        several = name == "validation_step" and runs_loaders_in_turn(self._trainer)
        # Many modules draw pictures or samples on batch 0.
        output = call_step(self._module, name, batch, 1, *[self._loader_number] * several)
        values = [returned_loss(output), *self._logged]
        return [
            float(v) for v in values if isinstance(v, float) or (isinstance(v, Tensor) and v.numel() == 1)
        ]
