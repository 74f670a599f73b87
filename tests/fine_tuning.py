"""Tiny models under the Trainer of transformers. Run as one of two processes: python fine_tuning.py FOLDER"""

import sys
from pathlib import Path

import torch
import transformers as hf

import engines
from awa_transformers import AdaptiveWeightedAveraging
from toys import state_of

STEPS = 24


def texts(count, seed, kind):
    """Runs of successive tokens, of any length up to 8. A text's class is whether it starts high."""
    generator, rows = torch.Generator().manual_seed(seed), []
    for _ in range(count):
        first, length = (int(torch.randint(*span, (), generator=generator)) for span in ((1, 12), (3, 9)))
        tokens = torch.nn.functional.pad(torch.arange(first, first + length), (0, 8 - length))
        labels = tokens.masked_fill(tokens == 0, -100) if kind == "language" else int(first > 6)
        rows.append({"input_ids": tokens, "attention_mask": (tokens > 0).long(), "labels": labels})
    return rows


def network(kind):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"vocab_size": 20, "max_position_embeddings": 16}
    if kind == "language":
        return hf.LlamaForCausalLM(hf.LlamaConfig(**sizes, attention_dropout=0.1, tie_word_embeddings=True))
    return hf.BertForSequenceClassification(hf.BertConfig(**sizes))


def accuracy(prediction):
    return {"accuracy": (prediction.predictions.argmax(-1) == prediction.label_ids).mean()}


class Trajectory(hf.TrainerCallback):
    def __init__(self):
        self.states = {}

    def on_step_end(self, args, state, control, model, **_):
        self.states[state.global_step] = state_of(model)


def trainer(folder, kind, parts=None, cls=hf.Trainer, **arguments):
    usual = {
        "max_steps": STEPS,
        "learning_rate": 0.02,
        "lr_scheduler_type": "constant",
        "save_strategy": "no",
    }
    usual |= {"use_cpu": True, "disable_tqdm": True, "report_to": "none", "per_device_train_batch_size": 4}
    data = {"model": network(kind), "train_dataset": texts(64, 0, kind), "eval_dataset": texts(51, 1, kind)}
    settings = hf.Seq2SeqTrainingArguments if cls is hf.Seq2SeqTrainer else hf.TrainingArguments
    made = cls(args=settings(str(folder), **usual | arguments), **data | (parts or {}))
    made.remove_callback(hf.PrinterCallback)
    return made


def attach(made, **options):
    made.add_callback(
        ours := AdaptiveWeightedAveraging(**{"trainer": made, "verbose": False, "max_snapshots": 4} | options)
    )
    return ours


def three_runs(folder, kind):
    """Without the callback, with it, and resumed from the middle of an epoch."""
    arguments = {"gradient_accumulation_steps": 2, "eval_strategy": "steps", "eval_steps": 12}
    arguments |= {"save_strategy": "steps", "save_steps": 13}
    arguments["per_device_eval_batch_size"] = 4
    parts = {"eval_dataset": texts(67, 1, kind)}
    if kind == "classifier":
        arguments["metric_for_best_model"], parts["compute_metrics"] = "accuracy", accuracy
    seen = {}
    for name in ("plain", "watched", "resumed"):
        made = trainer(folder / name.replace("resumed", "watched"), kind, parts, **arguments)
        made.add_callback(trajectory := Trajectory())
        ours = None if name == "plain" else attach(made, max_snapshots=6)
        made.train(str(folder / "watched" / "checkpoint-13") if name == "resumed" else None)
        logs = [
            (entry["step"], entry["eval_loss"]) for entry in made.state.log_history if "eval_loss" in entry
        ]
        seen[name] = {"states": trajectory.states, "end": state_of(made.model), "logs": logs}
        if ours:
            result, adaptive = ours.result, made.evaluate()
            ours.load(made.model, "final")
            own = {"adaptive": adaptive[result.measure], "final": made.evaluate()[result.measure]}
            seen[name] |= {
                "losses": result.losses,
                "own": own,
                "steps": result.steps,
                "final": state_of(made.model),
            }
            seen[name]["result's loss"] = adaptive["eval_loss"]
            seen[name] |= {
                "measure": result.measure,
                "scored by": result.details["online_to_batch"]["scored_by"],
            }
    return seen


if __name__ == "__main__":
    root = Path(sys.argv[1])
    outcomes = {kind: three_runs(root / kind, kind) for kind in ("language", "classifier")}
    outcomes["lightning"] = [name for name in sys.modules if name in ("lightning", "pytorch_lightning")]
    engines.check_training_and_result(engines.Rig(root / "fsdp2", "fsdp2"))
    # Resuming under FSDP1 on CPUs needs torch to be patched, which is left to compatibility/.
    engines.check_training_and_result(engines.Rig(root / "fsdp1", "fsdp1"), resumes=False)
    torch.save(outcomes, root / f"rank-{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
