"""One trial of fine-tuning a pretrained model under the Trainer of transformers."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers as hf
from torch import Tensor, nn
from torch.utils.data import DataLoader

from awa_experiments.config import Config
from awa_experiments.datasets import Table
from awa_experiments.head_to_head.peers import BestCheckpoint
from awa_experiments.head_to_head.scoring import Figures, Memory, Scoreboard, mean_figures
from awa_experiments.head_to_head.sweeps import Trial
from awa_experiments.head_to_head.trainings import VALIDATION_BATCHES
from awa_experiments.splits import Splits
from awa_transformers import AdaptiveWeightedAveraging

_Batch = dict[str, Tensor]


def _rows(table: Table) -> Any:
    return [{"input_ids": tokens, "labels": label} for tokens, label in zip(*table, strict=True)]


def _collate(rows: Sequence[_Batch]) -> _Batch:
    tokens, targets = (torch.stack([row[key] for row in rows]) for key in ("input_ids", "labels"))
    if targets.ndim > 1:  # passages of one length
        return {"input_ids": tokens, "labels": targets}
    tokens = tokens[:, tokens.any(0)]
    return {"input_ids": tokens, "attention_mask": (tokens != 0).long(), "labels": targets}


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


class _Watcher(hf.TrainerCallback):
    def __init__(self, best: BestCheckpoint) -> None:
        self._best = best

    def on_evaluate(self, args: Any, state: hf.TrainerState, control: Any, **given: Any) -> None:
        if state.global_step > self._best.last_step:  # and so not the callback's result
            self._best.see(given["model"], state.global_step, given["metrics"]["eval_loss"])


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


def train_under_transformers(config: Config, splits: Splits, seed: int, order: int, folder: Path) -> Trial:
    recipe = config.training
    steps = recipe.steps or math.ceil(splits.train.size / recipe.batch_size)
    interval = math.ceil(steps / config.peers.validations)
    arguments = hf.TrainingArguments(
        str(folder / str(order)),
        max_steps=steps,
        per_device_train_batch_size=recipe.batch_size,
        per_device_eval_batch_size=math.ceil(splits.holdout.size / VALIDATION_BATCHES),
        learning_rate=recipe.learning_rate,
        lr_scheduler_type=recipe.schedule,
        weight_decay=recipe.weight_decay,
        max_grad_norm=recipe.clip_norm or 0,
        eval_strategy="steps",
        eval_steps=interval,
        save_steps=interval,
        save_only_model=True,
        save_total_limit=1,
        load_best_model_at_end=True,
        bf16=recipe.bf16,
        seed=order,
        use_cpu=recipe.accelerator == "cpu" or not torch.accelerator.is_available(),
        report_to="none",
        disable_tqdm=True,
    )
    hf.set_seed(seed)
    model, best = _model(config), BestCheckpoint()
    ours = AdaptiveWeightedAveraging(dirpath=folder / "awa", verbose=False)
    data = _rows(splits.train), _rows(splits.holdout)
    trainer = hf.Trainer(model, arguments, _collate, *data, callbacks=[ours, _Watcher(best)])
    trainer.remove_callback(hf.PrinterCallback)
    trainer.train()
    test = partial(Memory().recall, "test", model, (), partial(figures_of, model, splits.test))
    board = Scoreboard(test, config.data.is_classification, splits.holdout.size)
    return Trial(model, ours, best, board, ours.soup)
