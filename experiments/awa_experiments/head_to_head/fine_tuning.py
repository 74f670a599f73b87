"""One seed of fine-tuning a pretrained model under the Trainer of transformers."""

import math
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.utils.data import DataLoader

import awa_torch as awa
from awa_experiments import datasets
from awa_experiments.config import Config
from awa_experiments.datasets import Table
from awa_experiments.head_to_head.trainings import FIXED, OURS, PAPER, TOURNAMENT, Watched
from awa_experiments.splits import Splits
from awa_torch.methods import Race
from awa_transformers import AdaptiveWeightedAveraging

_EVALUATIONS = 6


def _rows(table: Table) -> Any:
    return [{"input_ids": tokens, "labels": label} for tokens, label in zip(*table, strict=True)]


def _collate(rows: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    tokens, labels = (torch.stack([row[key] for row in rows]) for key in ("input_ids", "labels"))
    tokens = tokens[:, tokens.any(0)]
    return {"input_ids": tokens, "attention_mask": (tokens != 0).long(), "labels": labels}


def _zero_one(model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
    wrong: Tensor = model(**batch).logits.argmax(1) != batch["labels"]
    return wrong.float()


def _accuracy(prediction: hf.EvalPrediction) -> dict[str, float]:
    right = torch.tensor(prediction.predictions).argmax(1) == torch.tensor(prediction.label_ids)
    return {"accuracy": float(right.double().mean())}


@torch.no_grad()
def _error(model: nn.Module, table: Table) -> float:
    by_length = table.take(table.inputs.count_nonzero(1).argsort())  # so that little is padding
    device, batches = (
        next(model.eval().parameters()).device,
        DataLoader(_rows(by_length), 64, collate_fn=_collate),
    )
    losses = [_zero_one(model, {key: part.to(device) for key, part in batch.items()}) for batch in batches]
    return float(torch.cat(losses).mean())


class _Stepping(hf.TrainerCallback):
    def __init__(self, averager: awa.Averager) -> None:
        self._averager = averager

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._averager.step()


def _trainer(config: Config, splits: Splits, seed: int, folder: str) -> hf.Trainer:
    recipe = config.training
    steps = recipe.steps or math.ceil(splits.train.size / recipe.batch_size)
    hf.set_seed(seed)
    pretrained = datasets.minilm(datasets.folder_of(config.data.name, config.data.folder))
    model = hf.AutoModelForSequenceClassification.from_pretrained(
        pretrained, num_labels=2, use_safetensors=True
    )
    arguments = hf.TrainingArguments(
        folder,
        max_steps=steps,
        per_device_train_batch_size=recipe.batch_size,
        per_device_eval_batch_size=recipe.batch_size,
        learning_rate=recipe.learning_rate,
        lr_scheduler_type=recipe.schedule,
        weight_decay=recipe.weight_decay,
        max_grad_norm=recipe.clip_norm or 0,
        eval_strategy="steps",
        eval_steps=math.ceil(steps / _EVALUATIONS),
        save_steps=math.ceil(steps / _EVALUATIONS),
        save_only_model=True,
        load_best_model_at_end=True,
        metric_for_best_model="accuracy",
        bf16=recipe.bf16,
        seed=seed,
        use_cpu=recipe.accelerator == "cpu" or not torch.accelerator.is_available(),
        report_to="none",
        disable_tqdm=True,
    )
    return hf.Trainer(
        model, arguments, _collate, _rows(splits.train), _rows(splits.holdout), compute_metrics=_accuracy
    )


def fine_tune(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    losses: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The result measures worse|The weights were changed|.* needs held-out data"
        )
        trainer = _trainer(config, splits, seed, folder)
        model: Any = trainer.model
        options: dict[str, Any] = {"max_snapshots": config.max_snapshots, "seed": seed, "verbose": False}
        # The paper's rule takes plain iterates, where the race takes means.
        iterates = awa.Averager(model, Path(folder, "iterates"), loss_fn=_zero_one, **options)
        trainer.add_callback(_Stepping(iterates))
        trainer.add_callback(
            callback := AdaptiveWeightedAveraging(trainer, method=(ours := Watched(Race())), **options)
        )
        trainer.train()
        result = callback.result
        if result is None or result.details.get("unchanged"):
            raise ValueError(
                f"Seed {seed} gave nothing to compare. {' '.join(result.notes) if result else ''}"
            )
        losses[OURS] = _error(model, splits.test)

        model.load_state_dict(load_file(Path(str(trainer.state.best_model_checkpoint), "model.safetensors")))
        losses["load_best_model_at_end"] = _error(model, splits.test)
        callback.load(model, "final")
        losses["final iterate"] = _error(model, splits.test)
        holdout = DataLoader(_rows(splits.holdout), config.training.batch_size, collate_fn=_collate)
        iterates.finish(holdout=holdout)
        losses[PAPER] = _error(model, splits.test)
        iterates.finish(run_dir=callback.run_dir, method="tournament", holdout=holdout)
        losses[TOURNAMENT] = _error(model, splits.test)
        for label, method in FIXED.items():
            iterates.finish(run_dir=callback.run_dir, method=method)
            losses[label] = _error(model, splits.test)
    return {"losses": losses, "winner": result.summary, "passes": ours.scored / splits.holdout.size}
