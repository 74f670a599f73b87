"""The search over the folder that a library's own training left, by that library's own evaluation."""

import argparse
import os
import shlex
import sys
from pathlib import Path

import pytest
import torch
from finished_runs import (
    YOLO_OPTIONS,
    coloured_boxes,
    offline_ultralytics,
    train_mmengine,
    train_stable_baselines3,
    train_ultralytics,
)
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import awa_torch as awa
from checkpoints import assert_is_mean, refusal, run


def assert_search_holds(folder, output, evaluate, monitor, mode, newest, best):
    """The output scores what the report says, and no worse than the newest checkpoint or the run's best."""
    result = awa.average_checkpoints(folder, output, evaluate=evaluate, monitor=monitor, mode=mode)
    found, *others = (
        float(torch.tensor(evaluate(str(path))[monitor], dtype=torch.float64).mean())
        for path in (output, newest, best)
    )
    print(f"{monitor}: {found:.4g} for the output, {others[0]:.4g} the newest, {others[1]:.4g} the best")
    assert found == pytest.approx(result.losses["adaptive"], rel=1e-9)
    assert others[0] == pytest.approx(result.losses["final"], rel=1e-9)
    assert found == {"min": min, "max": max}[mode](found, *others)
    assert len({candidate["loss"] for candidate in result.details["candidates"]}) > 2
    assert not list(Path().glob(".*"))


def digits(shape):
    from sklearn.datasets import load_digits

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float().reshape(-1, *shape) / 16
    torch.manual_seed(0)
    train, val = TensorDataset(images[:600], labels[:600]), TensorDataset(images[1400:], labels[1400:])
    return DataLoader(train, 32, shuffle=True), DataLoader(val, 200)


@pytest.mark.library("lightning")
def test_lightning():
    import lightning as L
    from lightning.pytorch.callbacks import ModelCheckpoint

    class Classifier(L.LightningModule):
        def __init__(self, width=32):
            super().__init__()
            self.save_hyperparameters()
            self.net = nn.Sequential(
                nn.Linear(64, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Linear(width, 10)
            )

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.log("val_loss", self.training_step(batch))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.03)

    def evaluate(path):
        trainer = L.Trainer(logger=False, **quiet)
        return trainer.validate(Classifier.load_from_checkpoint(path), val, verbose=False)[0]

    train, val = digits([64])
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    every = ModelCheckpoint(save_top_k=-1, every_n_epochs=2, save_last=True)
    best = ModelCheckpoint(filename="best-{epoch}", monitor="val_loss")
    L.Trainer(max_epochs=20, callbacks=[every, best], **quiet).fit(Classifier(48), train, val)
    files = every.last_model_path, best.best_model_path
    assert_search_holds("lightning_logs", "found.ckpt", evaluate, "val_loss", "min", *files)


@pytest.mark.parametrize("adapted", [False, pytest.param(True, marks=pytest.mark.library("peft"))])
@pytest.mark.library("transformers")
def test_transformers(adapted):
    from peft import AutoPeftModelForCausalLM, LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM, GPT2Config, Trainer, TrainingArguments

    def evaluate(path):
        loader = AutoPeftModelForCausalLM if adapted else AutoModelForCausalLM
        arguments = TrainingArguments("evaluation", **quiet)
        return Trainer(loader.from_pretrained(path), arguments, eval_dataset=data[64:]).evaluate()

    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    AutoModelForCausalLM.from_config(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).save_pretrained(
        "base"
    )
    model = AutoModelForCausalLM.from_pretrained("base")
    if adapted:
        config = LoraConfig(
            r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, task_type="CAUSAL_LM"
        )
        model = get_peft_model(model, config)
    data = [{"input_ids": walk, "labels": walk} for walk in torch.randint(1, 3, (128, 8)).cumsum(1) % 20]
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True}
    saving = {"save_steps": 8, "eval_steps": 8, "eval_strategy": "steps", "load_best_model_at_end": True}
    learning = {"max_steps": 96, "learning_rate": 0.03, "lr_scheduler_type": "constant"}
    arguments = TrainingArguments("run", **learning, **saving, **quiet)
    trainer = Trainer(model, arguments, train_dataset=data[:64], eval_dataset=data[64:])
    trainer.train()
    trainer.save_model()
    files = "run/checkpoint-96", trainer.state.best_model_checkpoint
    assert_search_holds("run", "found", evaluate, "eval_loss", "min", *files)


@pytest.mark.library("timm")
def test_timm():
    """It saves the model and its EMA, and loads the EMA."""
    import timm
    from timm import utils

    def create(**options):
        return timm.create_model("test_resnet", in_chans=1, num_classes=10, **options)

    @torch.no_grad()
    def validate(model):
        images, labels = val.dataset.tensors
        logits = model.eval()(images)
        return {
            "top1": utils.accuracy(logits, labels)[0],
            "loss": nn.functional.cross_entropy(logits, labels),
        }

    train, val = digits([1, 8, 8])
    model = create()
    ema, optimizer = utils.ModelEmaV3(model, decay=0.7), torch.optim.Adam(model.parameters(), 0.01)
    os.mkdir("run")
    saver = utils.CheckpointSaver(
        model, optimizer, argparse.Namespace(model="test_resnet"), ema, checkpoint_dir="run", max_history=8
    )
    for epoch in range(12):
        for images, labels in train:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model.train()(images), labels).backward()
            optimizer.step()
            ema.update(model)
        saver.save_checkpoint(epoch, metric=float(validate(ema.module)["top1"]))
    files = "run/last.pth.tar", "run/model_best.pth.tar"
    assert_search_holds(
        "run", "found.pth.tar", lambda path: validate(create(checkpoint_path=path)), "top1", "max", *files
    )


@pytest.mark.library("ultralytics")
def test_ultralytics():
    def evaluate(path):
        return YOLO(path).val(data=data, project=Path.cwd(), name="val", **YOLO_OPTIONS).results_dict

    YOLO, data = offline_ultralytics(), coloured_boxes("boxes")
    train_ultralytics("run", data, epochs=15, save_period=2)
    files = "run/weights/last.pt", "run/weights/best.pt"
    assert_search_holds("run", "found.pt", evaluate, "fitness", "max", *files)
    (prediction,) = YOLO("found.pt").predict("boxes/images/val/0.png", imgsz=64, conf=0.01)
    assert int(prediction.boxes.cls[0]) == int(Path("boxes/labels/val/0.txt").read_text()[0])


PLAYING = """
import json, sys
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

def evaluate(path):
    agent, games = PPO.load(path), make_vec_env("CartPole-v1", 6, seed=1)
    return {"reward": list(map(float, evaluate_policy(agent, games, 6, return_episode_rewards=True)[0]))}

if __name__ == "__main__":
    print(json.dumps(evaluate(sys.argv[1])))
"""


@pytest.mark.library("stable-baselines3")
def test_stable_baselines3():
    from stable_baselines3 import PPO

    exec(PLAYING, script := {"__name__": "playing"})
    train_stable_baselines3("run", PPO, "CartPole-v1", steps=2560, every=256, n_steps=128, n_epochs=4)
    files = "run/rl_model_2560_steps.zip", "run/best_model.zip"
    assert_search_holds("run", "found.zip", script["evaluate"], "reward", "max", *files)

    Path("play.py").write_text(PLAYING)
    command = f"{shlex.quote(sys.executable)} play.py {{}}"
    printed = run("run", "--last", "2", "--evaluate-command", command, "--mode", "max", "-o", "of two.zip")
    assert f"reward is {torch.tensor(script['evaluate']('of two.zip')['reward']).mean():.4g}" in printed

    train_stable_baselines3("run", PPO, "CartPole-v1", steps=512, every=256, n_steps=128, seed=1)
    assert "are of two runs" in refusal("run", output="again.zip")


@pytest.mark.parametrize("unit", ["epoch", "iter"])
@pytest.mark.library("mmengine-lite")
def test_mmengine(unit):
    def weights(name):
        return torch.load(name, weights_only=False)["state_dict"]

    def of_epochs(*epochs):
        return [weights(f"run/{unit}_{epoch * (1 if unit == 'epoch' else 4)}.pth") for epoch in epochs]

    scores = [50.0, 90.0, 40.0, 41.0, 42.0, 80.0, 43.0, 44.0, 45.0]
    train_mmengine("run", scores, by_epoch=unit == "epoch", save_best="accuracy/top1", rule="greater")
    run("run", "--best", "2", "-o", "best.pth")
    assert_is_mean(weights("best.pth"), of_epochs(2, 6))
    run("run", "--last", "2", "-o", "last.pth")
    assert_is_mean(weights("last.pth"), of_epochs(8, 9))

    train_mmengine("run", scores[:2], by_epoch=unit == "epoch", seed=1)
    assert "are of two runs" in refusal("run", output="again.pth")
