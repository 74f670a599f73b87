"""One seed of fine-tuning a pretrained model under the Trainer of transformers."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
import transformers as hf
from torch import Tensor, nn
from torch.utils.data import DataLoader

import awa_torch as awa
from awa_experiments import models
from awa_experiments.config import Config
from awa_experiments.datasets import Table
from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.peers import as_rival, checkpoint_keepers, holding
from awa_experiments.head_to_head.scoring import Figures, Memory, Monitor, Scoreboard, mean_figures
from awa_experiments.head_to_head.trainings import VALIDATION_BATCHES, checked, scratch_folder
from awa_experiments.splits import Splits
from awa_torch.methods import Tail
from awa_transformers import AdaptiveWeightedAveraging

_Batch = dict[str, Tensor]
_MONITORS = {"loss": "eval_loss", "error": "eval_accuracy"}


def _rows(table: Table) -> Any:
    return [{"input_ids": tokens, "labels": label} for tokens, label in zip(*table, strict=True)]


def _collate(rows: Sequence[_Batch]) -> _Batch:
    tokens, targets = (torch.stack([row[key] for row in rows]) for key in ("input_ids", "labels"))
    if targets.ndim > 1:  # passages of one length
        return {"input_ids": tokens, "labels": targets}
    tokens = tokens[:, tokens.any(0)]
    return {"input_ids": tokens, "attention_mask": (tokens != 0).long(), "labels": targets}


def _bounded_losses(model: nn.Module, batch: _Batch) -> Tensor:
    """For the paper's rule: 0 or 1, or the cross-entropy as a share of that of guessing."""
    logits, targets = model(**batch).logits, batch["labels"]
    if targets.ndim == 1:
        return torch.ne(logits.argmax(1), targets).float()
    return (models.losses_of(logits[:, :-1], targets[:, 1:]) / math.log(logits.shape[-1])).clamp(max=1)


def _accuracy(prediction: hf.EvalPrediction) -> dict[str, float]:
    right = torch.tensor(prediction.predictions).argmax(1) == torch.tensor(prediction.label_ids)
    return {"accuracy": float(right.double().mean())}


@torch.no_grad()
def figures_of(model: nn.Module, table: Table) -> Figures:
    by_length = table.take(table.inputs.count_nonzero(1).argsort())  # so that little is padding
    device, parts = next(model.eval().parameters()).device, []
    for batch in DataLoader(_rows(by_length), 16, collate_fn=_collate):
        outputs, targets = model(**{key: part.to(device) for key, part in batch.items()}), batch["labels"]
        error = (
            (outputs.logits.argmax(1).cpu() != targets).double().mean() if targets.ndim == 1 else outputs.loss
        )
        parts.append((Figures(float(outputs.loss), float(error)), len(targets)))
    return mean_figures(parts)


class _Remembering(hf.Trainer):
    recall: Callable[..., Any]
    count_validation: Callable[[], None]

    def evaluation_loop(self, *arguments: Any, **options: Any) -> Any:
        self.count_validation()
        return super().evaluation_loop(*arguments, **options)

    def prediction_step(self, model: nn.Module, inputs: Any, *arguments: Any, **options: Any) -> Any:
        step = partial(super().prediction_step, model, inputs, *arguments, **options)
        return self.recall("step", model, inputs.values(), step)


class _Iterates(hf.TrainerCallback):
    """The paper's rule takes plain iterates, where the others take means."""

    def __init__(self, averager: awa.Averager) -> None:
        self._averager = averager

    def on_step_end(self, args: Any, state: hf.TrainerState, control: Any, **_: Any) -> None:
        self._averager.step()
        if state.global_step == state.max_steps:
            self._averager.finish(method="final")  # stores the trained weights before they are replaced


class _Watchers(hf.TrainerCallback):
    def __init__(self, board: Scoreboard) -> None:
        self.keepers = {monitor: checkpoint_keepers() for monitor in board.monitors}

    def on_evaluate(self, args: Any, state: hf.TrainerState, control: Any, **given: Any) -> None:
        for monitor, keepers in self.keepers.items():
            value = given["metrics"][_MONITORS[monitor]]
            for keeper in keepers.values():
                keeper.see(given["model"], state.global_step, value if monitor == "loss" else -value)


def _model(config: Config) -> Any:
    source = str(config.training.source)
    if config.training.model == "minilm":
        return hf.AutoModelForSequenceClassification.from_pretrained(
            source, num_labels=2, use_safetensors=True
        )
    import peft

    base = hf.AutoModelForCausalLM.from_pretrained(source, use_safetensors=True, use_cache=False)
    return peft.get_peft_model(
        base, peft.LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, fan_in_fan_out=True)
    )


def trainer_for(config: Config, splits: Splits, seed: int, folder: str, memory: Memory) -> hf.Trainer:
    recipe = config.training
    steps = recipe.steps or math.ceil(splits.train.size / recipe.batch_size)
    hf.set_seed(seed)
    arguments = hf.TrainingArguments(
        folder,
        max_steps=steps,
        per_device_train_batch_size=recipe.batch_size,
        per_device_eval_batch_size=math.ceil(splits.holdout.size / VALIDATION_BATCHES),
        learning_rate=recipe.learning_rate,
        lr_scheduler_type=recipe.schedule,
        weight_decay=recipe.weight_decay,
        max_grad_norm=recipe.clip_norm or 0,
        eval_strategy="steps",
        eval_steps=math.ceil(steps / config.peers.validations),
        save_strategy="no",
        bf16=recipe.bf16,
        seed=seed,
        use_cpu=recipe.accelerator == "cpu" or not torch.accelerator.is_available(),
        report_to="none",
        disable_tqdm=True,
    )
    metrics = _accuracy if config.data.is_classification else None
    data = _rows(splits.train), _rows(splits.holdout)
    trainer = _Remembering(_model(config), arguments, _collate, *data, compute_metrics=metrics)
    trainer.recall, trainer.count_validation = memory.recall, memory.count_validation
    trainer.remove_callback(hf.PrinterCallback)
    return trainer


def fine_tune(config: Config, splits: Splits, seed: int) -> dict[str, Any]:
    with scratch_folder() as folder:
        trainer = trainer_for(config, splits, seed, folder, memory := Memory())
        model: Any = trainer.model
        test = partial(memory.recall, "test", model, (), partial(figures_of, model, splits.test))
        board = Scoreboard(test, config.data.is_classification, splits.holdout.size)
        options: dict[str, Any] = {"max_snapshots": config.max_snapshots, "verbose": False}
        iterates = awa.Averager(model, folder, method="online_to_batch", loss_fn=_bounded_losses, **options)
        if not config.peers.brief:
            trainer.add_callback(_Iterates(iterates))
        trainer.add_callback(watchers := _Watchers(board))
        trainer.add_callback(ours := AdaptiveWeightedAveraging(method="search", **options))
        trainer.train()

        def finish(label: str, method: str, monitor: Monitor) -> None:
            ours.monitor, memory.validations = _MONITORS[monitor], 0
            best = as_rival(model, watchers.keepers[monitor][labels.BEST_CHECKPOINT].weights)
            result = ours.finish(method=method, rivals={"best": best} if label == labels.SEARCH else None)
            board.record_choice(label, checked(result), memory.validations, monitor)

        for monitor, keepers in watchers.keepers.items():
            finish(labels.SEARCH, "search", monitor)
            for label, keeper in keepers.items():
                with holding(model, keeper.weights):
                    board.record(label, monitor)
        ours.load(model, "final")
        board.record(labels.FINAL)
        if config.peers.brief:
            return board.outcome

        finish(labels.RACE, "race", "loss")
        ours.finish(method=Tail(0.25))
        board.record(labels.LAST_QUARTER)
        ours.load(model, "final")
        checked(iterates.finish(holdout=DataLoader(_rows(splits.holdout), 16, collate_fn=_collate)))
        board.record(labels.PAPER)
    return board.outcome
