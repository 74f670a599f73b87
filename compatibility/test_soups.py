"""Soups of the sweeps that other libraries run, through to a prediction."""

import itertools
import os
import random
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import transformers as hf

from awa_torch._checkpoints.command import main
from awa_transformers import AdaptiveWeightedAveraging

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def reviews():
    """Made up, with a fifth of the labels wrong."""
    words = [
        ["dull", "awful", "tedious", "clumsy", "hollow"],
        ["moving", "superb", "witty", "tender", "gripping"],
    ]
    things, draw = ["film", "plot", "cast", "ending", "score", "script"], random.Random(0)
    rows = [
        (f"{start} {thing} is {word}", int(label != (draw.random() < 0.2)))
        for label in (0, 1)
        for start, thing, word in itertools.product(
            ["the", "its", "this", "frankly, the"], things, words[label]
        )
    ]
    return draw.sample(rows, len(rows))


@pytest.mark.library("transformers", "optuna")
def test_a_search_of_transformers_on_a_pretrained_model():
    import optuna

    fetch = f"import transformers as hf; [c.from_pretrained({MINILM!r}) for c in (hf.AutoModel, hf.AutoTokenizer)]"
    subprocess.run([sys.executable, "-c", fetch], env=os.environ | {"HF_HUB_OFFLINE": "0"}, check=True)
    tokenizer, rows = hf.AutoTokenizer.from_pretrained(MINILM), reviews()
    data = [{**tokenizer(text), "labels": label} for text, label in rows]
    arguments = hf.TrainingArguments(
        "sweep", max_steps=30, save_strategy="no", report_to="none", disable_tqdm=True, use_cpu=True
    )
    trainer = hf.Trainer(
        args=arguments,
        model_init=lambda: hf.AutoModelForSequenceClassification.from_pretrained(MINILM),
        train_dataset=data[:160],
        eval_dataset=data[160:],
        processing_class=tokenizer,
        callbacks=[ours := AdaptiveWeightedAveraging(keep_snapshots=False, max_snapshots=4)],
    )
    best = trainer.hyperparameter_search(
        lambda trial: {
            "learning_rate": trial.suggest_float("learning_rate", 1e-4, 4e-4, log=True),
            "data_seed": trial.suggest_int("data_seed", 0, 1000),
        },
        n_trials=4,
        backend="optuna",
        sampler=optuna.samplers.RandomSampler(seed=0),
    )
    result = ours.soup()
    trainer.save_model("soup")

    assert next(iter(result.losses)) == f"trial {best.run_id}"
    assert result.losses["adaptive"] <= result.losses[f"trial {best.run_id}"] == pytest.approx(best.objective)
    answers = hf.pipeline("text-classification", "soup", top_k=None)([text for text, _ in rows[160:]])
    chances = [
        next(one["score"] for one in answer if one["label"] == f"LABEL_{label}")
        for answer, (_, label) in zip(answers, rows[160:], strict=True)
    ]
    assert -torch.tensor(chances).log().mean().item() == pytest.approx(result.losses["adaptive"], rel=1e-4)


HYDRA = """
import sys
import hydra, torch

def loss_of(model, count, seed):
    inputs = torch.randn(count, 8, generator=(draws := torch.Generator().manual_seed(seed)))
    return (model(inputs)[:, 0] - inputs.sum(1) - torch.randn(count, generator=draws)).square().mean()

torch.manual_seed(0)
model = torch.nn.Linear(8, 1)

@hydra.main(version_base=None)
def train(config):
    model.reset_parameters()
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        loss_of(model, 20, config.seed).backward()
        optimizer.step()
    torch.save(model.state_dict(), hydra.core.hydra_config.HydraConfig.get().runtime.output_dir + "/model.pt")

if sys.argv[1] == "evaluate":
    model.load_state_dict(torch.load(sys.argv[2]))
    print(f"loss: {loss_of(model, 2000, 99).item()}")
else:
    train()
"""


@pytest.mark.library("hydra-core")
def test_the_command_on_a_multirun_of_hydra(capsys):
    Path("job.py").write_text(HYDRA)
    subprocess.run([sys.executable, "job.py", "--multirun", "+seed=1,2,3"], check=True)
    evaluate = f"{shlex.quote(sys.executable)} job.py evaluate {{}}"
    assert main(["multirun", "--evaluate-command", evaluate, "--mode", "min", "--output", "soup.pt"]) == 0
    printed = capsys.readouterr().out
    loss = float(subprocess.check_output(shlex.split(evaluate.format("soup.pt")), text=True).split()[-1])
    assert f"loss is {loss:.4g}, against" in printed
    assert "(in the soup)" in printed
