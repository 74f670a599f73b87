"""Send our scalars to every `report_to` integration, and the pictures to TensorBoard."""

import copy
from typing import Any

from transformers import Trainer
from transformers.integrations.integration_utils import (
    TensorBoardCallback,
    get_reporting_integration_callbacks,
)


class Integrations:
    """A logger as the core wants one. The Trainer's history and its other callbacks get nothing."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        kinds = tuple(get_reporting_integration_callbacks(trainer.args.report_to))
        callbacks = trainer.callback_handler.callbacks
        self._boards = [c for c in callbacks if isinstance(c, TensorBoardCallback)]
        self._others = [
            c
            for c in callbacks
            if c not in self._boards
            if isinstance(c, kinds)
            or any("transformers.integrations" in k.__module__ for k in type(c).__mro__)
        ]

    @property
    def exist(self) -> bool:
        return bool(self._boards or self._others)

    @property
    def experiment(self) -> Any:
        for board in self._boards:
            if (
                board.tb_writer is None and board.logging_dir
            ):  # the Trainer has closed it, and opens it to log
                board.on_log(self._trainer.args, self._trainer.state, self._trainer.control, logs={})
            return board.tb_writer
        return None

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        trainer = self._trainer
        if writer := self.experiment:
            for tag, value in metrics.items():
                writer.add_scalar(tag, value, step)
        state = copy.copy(trainer.state)
        state.global_step = state.global_step if step is None else step
        for other in self._others:
            other.on_log(
                trainer.args, state, copy.copy(trainer.control), logs=dict(metrics), model=trainer.model
            )

    def save(self) -> None:
        if writer := self.experiment:
            writer.flush()
