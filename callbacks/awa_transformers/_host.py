"""What a Trainer knows: its plan, data, evaluation, TensorBoard folder and way of saving."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch.utils.data import IterableDataset
from torch.utils.tensorboard import SummaryWriter
from transformers import Trainer
from transformers.integrations.integration_utils import TensorBoardCallback

from awa_torch._seam import (
    Data,
    Host,
    Measure,
    Memento,
    Mode,
    Plan,
    Sample,
    Settings,
    atomically,
    own_randomness,
    plain_loader,
)
from awa_transformers._evaluation import Evaluation, figure_named


def refuse_unsupported(trainer: Trainer) -> None:
    args, kind = trainer.args, trainer.accelerator.distributed_type.value
    parallelism = getattr(trainer.accelerator, "parallelism_config", None)
    found = {
        "DeepSpeed": args.deepspeed or trainer.is_deepspeed_enabled,
        "FSDP": args.fsdp or trainer.is_fsdp_enabled,
        "DataParallel over several GPUs": args.n_gpu > 1,
        "a model split between devices": trainer.is_model_parallel
        or any(hasattr(parameter, "to_local") for parameter in trainer.model.parameters())  # type: ignore[union-attr]
        or (parallelism and parallelism.total_size > parallelism.dp_replicate_size),
        kind: kind != "NO" and not kind.startswith("MULTI_"),
    }
    if name := next((name for name, in_use in found.items() if in_use), None):
        raise ValueError(
            f"AdaptiveWeightedAveraging does not work with {name}. Train on one device, or under torchrun with the "
            "whole model in each process; or leave it out and run awa-average on the checkpoints."
        )


class _Board:
    """A writer of our own in the Trainer's folder, since the Trainer closes its own before we finish."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._writer: SummaryWriter | None = None

    @property
    def experiment(self) -> SummaryWriter:
        self._writer = self._writer or SummaryWriter(self._folder)
        return self._writer

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        for tag, value in metrics.items():
            self.experiment.add_scalar(tag, value, step)
        self.experiment.flush()

    def save(self) -> None:
        self.experiment.close()
        self._writer = None


class TrainerHost(Host):
    prints_result = validates_itself = prefers_own_measure = has_closing_hooks = True

    def __init__(self, trainer: Trainer, monitor: str | None, training: Iterable[Any] | None = None) -> None:
        assert trainer.model is not None
        super().__init__(trainer.model, trainer.args.world_size > 1)
        self._trainer, others = trainer, trainer.callback_handler.callbacks
        self.shows_progress = not trainer.args.disable_tqdm
        self._stops_early = any("EarlyStop" in cls.__name__ for c in others for cls in type(c).__mro__)
        boards = [c for c in others if isinstance(c, TensorBoardCallback)]
        folders = [
            c.tb_writer.get_logdir() if c.tb_writer else getattr(c, "logging_dir", None) for c in boards
        ]
        self.loggers = [_Board(folder) for folder in folders if folder]

        name, datasets = figure_named(trainer, monitor)[1], trainer.eval_dataset
        self._validation = None
        with own_randomness(0, self.state.device):  # preparing a loader can draw a seed
            if datasets is not None:
                self._validation = plain_loader(trainer.get_eval_dataloader(name))
            if training is None and trainer.train_dataset is not None:
                training = trainer.get_train_dataloader()
        # Each loader gets a copy of its data set, which would hide that the two are one.
        same = (datasets if name is None else datasets[name]) is trainer.train_dataset  # type: ignore[index]
        self._training = self._validation if same else plain_loader(training)

    def plan(self) -> Plan:
        state, validates = self._trainer.state, self._validation is not None
        return Plan(state.global_step, state.max_steps, validates=validates, stops_early=self._stops_early)

    def first_streamed_batch(self) -> Any:
        """Held-out data that is no stream can be tried out without this."""
        loader: Any = self._validation
        if not isinstance(getattr(loader, "dataset", None), IterableDataset):
            return None
        with own_randomness(0, self.state.device):
            return next(iter(loader), None)

    def data(self) -> Data:
        scheduler = type(self._trainer.lr_scheduler).__name__
        adaptive = scheduler if scheduler in ("ReduceLROnPlateau", "GreedyLR") else None
        steering = "EarlyStoppingCallback" if self._stops_early else adaptive
        return Data(self._training, validation=self._validation, steering=steering)

    def own_measure(self, monitor: str | None, mode: Mode | None, sample: Sample) -> Measure:
        return Evaluation(self._trainer, self.ranks).measure(monitor, mode, sample)

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Subclasses of the Trainer gather figures for their next log as they compute a loss."""
        memento = Memento.of_attributes(self._trainer)
        try:
            yield
        finally:
            memento.restore()

    def save(self, stem: Path) -> Path | None:
        """Not through `save_model`, which may push to the Hub."""
        if (save_pretrained := getattr(self.state.model, "save_pretrained", None)) is None:
            return super().save(stem)

        def write() -> None:
            with atomically(stem) as scratch:
                save_pretrained(str(scratch))
                shutil.rmtree(stem, ignore_errors=True)

        self.ranks.from_leader(write)
        return stem

    def notes(self, settings: Settings) -> list[str]:
        if not self._trainer.args.load_best_model_at_end:
            return []
        return ["The model holds this result. state.best_model_checkpoint still names raw weights."]
