"""The folders that training libraries leave. compatibility/ has real runs of those that are laid out by hand here."""

import argparse
import json
import os
import shutil
import sys
from collections import OrderedDict
from io import BytesIO
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from checkpoints import Calls, assert_is_mean, averaged, refusal, run, save, state


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.norm, self.head = nn.LSTM(3, 3), nn.BatchNorm1d(3), nn.Linear(3, 3)
        self.again, self.weights = self.head, [self.head.weight]
        self.norm.running_var.uniform_(1, 2)
        self.register_buffer("cache", torch.rand(torch.randint(1, 9, ()).item()), persistent=False)

    def forward(self, inputs):
        return self.norm(self.lstm(inputs)[0]) @ self.weights[0]


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: {"model": model, "epoch": 1}])
def test_whole_modules_come_back_whole(wrap):
    torch.manual_seed(0)
    models = [Recurrent().eval() for _ in range(3)]
    for number, model in enumerate(models):
        save(wrap(model), f"run/step-{number}.pt")
    run("run", "-o", "mean.pt")
    mean = torch.load("mean.pt", weights_only=False)
    mean = mean["model"] if isinstance(mean, dict) else mean
    assert_is_mean(mean, models)
    assert torch.equal(mean.cache, models[-1].cache)
    assert mean.head.weight.requires_grad

    run("run", "-o", "mean.safetensors")
    models[0].load_state_dict(load_file("mean.safetensors"))
    inputs = torch.randn(5, 3)
    assert torch.equal(mean(inputs), models[0](inputs))


def test_the_class_of_a_whole_module_is_not_imported(monkeypatch):
    Path("own_net.py").write_text("import torch\nclass Net(torch.nn.Linear):\n    pass\n")
    monkeypatch.syspath_prepend(os.getcwd())
    models = [__import__("own_net").Net(2, 2) for _ in range(2)]
    for number, model in enumerate(models):
        save({"ema": model}, f"run/epoch{number}.pt")
    del sys.modules["own_net"]
    run("run", "-o", "mean.pt")
    assert "own_net" not in sys.modules
    assert_is_mean(torch.load("mean.pt", weights_only=False)["ema"], models)


def of_ultralytics(epoch, stripped=False, first_loss=9.0):
    def module(value):
        layer = nn.Linear(3, 2, bias=False).half()
        nn.init.constant_(layer.weight, value)
        return layer

    maps = [0.1, 0.7, 0.2, 0.6, 0.3, 0.4][: 6 if stripped else epoch + 1]
    results = {
        "epoch": [*range(1, len(maps) + 1)],
        "train/loss": [first_loss] * len(maps),
        "metrics/mAP": maps,
    }
    metrics = {"metrics/mAP": maps[epoch], "fitness": maps[epoch]}
    rest = {"train_args": {}, "train_results": results, "train_metrics": metrics}
    if stripped:
        return {"epoch": -1, "model": module(epoch), "ema": None, **rest}
    return {"epoch": epoch, "model": module(100), "ema": module(epoch), **rest}


def test_ultralytics_stripped_files_take_their_place():
    def mean(*options):
        run("run", *options, "-o", "mean.pt", "--force")
        content = torch.load("mean.pt", weights_only=False)
        return (content["ema"] or content["model"]).weight[0, 0].item()

    for epoch in (0, 2, 4):
        save(of_ultralytics(epoch), f"run/weights/epoch{epoch}.pt")
    save(of_ultralytics(1, stripped=True), "run/weights/best.pt")
    save(of_ultralytics(5, stripped=True), "run/weights/last.pt")
    Path("run/results.csv").write_text("epoch,metrics/mAP\n1,.1\n2,.7\n3,.2\n4,.6\n5,.3\n6,.4\n")
    assert mean("--last", "2") == 4.5
    assert mean("--steps", "1:2") == 1.5
    assert mean("--best", "2") == mean("--best", "2", "--scores", "run/results.csv") == 3
    save(of_ultralytics(0, first_loss=8.0), "run/weights/epoch0.pt")
    assert "are of two runs" in refusal("run", output="again.pt")


def save_agent(path, steps, policy, **settings):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        archive.writestr("data", json.dumps({"num_timesteps": steps, **settings}))
        for name, content in {"policy.pth": policy, "policy.optimizer.pth": state(steps)}.items():
            torch.save(content, buffer := BytesIO())
            archive.writestr(name, buffer.getvalue())


def test_zipped_policies():
    for steps in (1000, 2000, 3000):
        save_agent(f"run/rl_model_{steps}_steps.zip", steps, state(steps))
    save_agent("run/best/best_model.zip", 2500, state(2500))
    shutil.make_archive("run/videos_1", "zip", "run/best")
    run("run", "--steps", ":2500", "--last", "2", "-o", "run/mean.zip")
    with ZipFile("run/mean.zip") as mean, ZipFile("run/best/best_model.zip") as newest:
        assert torch.load(BytesIO(mean.read("policy.pth")))["w"].eq(2250).all()
        assert mean.namelist() == newest.namelist()
        assert all(mean.read(name) == newest.read(name) for name in ("data", "policy.optimizer.pth"))
    assert averaged("run") == 2125
    run("run", "-o", "policy.pt")
    assert torch.load("policy.pt")["w"].eq(2125).all()

    save_agent("run/rl_model_1000_steps.zip", 1000, state(1) | {"call": Calls(os.mkdir, "ran")})
    assert "would run code" in refusal("run", output="again.zip")
    assert not Path("ran").exists()


def of_fairseq(updates, bleu):
    weights = OrderedDict(state(updates))
    weights._metadata = {}
    return {
        "args": argparse.Namespace(best_checkpoint_metric="bleu", maximize_best_checkpoint_metric=True),
        "model": weights,
        "optimizer_history": [{"num_updates": 1}, {"num_updates": updates}],
        "extra_state": {"val_loss": bleu},
    }


def test_fairseq():
    names = {
        "checkpoint.best_bleu_30.0001.pt": (200, 30.0),
        "checkpoint_best.pt": (200, 30.0),
        "checkpoint9.pt": (900, 29.0),
        "checkpoint_10_950.pt": (950, 20.0),
        "checkpoint10.pt": (1000, 21.0),
        "checkpoint_last.pt": (1000, 21.0),
    }
    for name, recorded in names.items():
        save(of_fairseq(*recorded), f"run/{name}")
    save(of_fairseq(1000, 21.0) | {"model": OrderedDict(state(7))}, "run/checkpoint_last5.pt")
    assert averaged("run", "--last", "3") == pytest.approx(950)
    assert averaged("run", "--best", "2") == 550
    assert "Left out run/checkpoint_last5.pt: another tool's average" in run("run", "--dry-run")


def test_espnet():
    for epoch in (8, 9, 10):
        save(state(epoch), f"run/{epoch}epoch.pth")
    save({"model": state(10), "reporter": {"epoch": 10}}, "run/checkpoint.pth")
    save(state(0), "run/valid.acc.ave_3best.pth")
    save(state(1), "run/valid.acc.ave_3best.till9epoch.pth")
    links = {"latest": "10epoch", "valid.acc.best": "8epoch", "valid.acc.ave": "valid.acc.ave_3best"}
    for link, target in (links | {"train.loss.best": "deleted"}).items():
        os.symlink(f"{target}.pth", f"run/{link}.pth")
    assert averaged("run") == pytest.approx(9)
    assert averaged("run", "--last", "2") == 9.5
    assert "Kept 2 of 3, at epochs 8 to 9 (they record no step)" in run("run", "--steps", ":9", "--dry-run")
    (averages,) = (line for line in run("run", "--dry-run").splitlines() if "another tool's average" in line)
    assert averages.count("valid.acc.ave") == 3


@pytest.mark.parametrize(
    "name", ["epoch={}-avg_x=1.ckpt", "epoch{}_avg_val_loss_1.pt", "epoch{}_loss_avg_0.5.pt"]
)
def test_a_metrics_average_in_a_name_is_no_average_of_checkpoints(name):
    for value in (1, 2):
        save(state(value), name.format(value))
        save(state(value + 2), f"epoch{value + 2}.pt")
    assert "average, not" not in run(*Path().iterdir(), "--dry-run")


@pytest.mark.parametrize("unit", ["epoch", "iter"])
def test_mmengine(unit):
    rows = []
    for epoch in range(1, 13):
        count = epoch if unit == "epoch" else 4 * epoch
        meta = {"epoch": epoch, "iter": 4 * epoch, "mmengine_version": "0.10", "seed": 1}
        content = {"meta": meta | {"experiment_name": "net_20240102_030405"}, "state_dict": state(epoch)}
        if epoch == 2 or epoch > 8:
            save(content, f"run/{'best_accuracy_avg_' if epoch == 2 else ''}{unit}_{count}.pth")
        rows.append({"loss": 1, "epoch": epoch, "iter": 4 * epoch, "step": 4 * epoch})
        rows.append({"accuracy/top1": {2: 90, 10: 80}.get(epoch, 50), "step": count})
    Path("run/20240102_030405/vis_data").mkdir(parents=True)
    Path("run/20240102_030405/vis_data/scalars.json").write_text("\n".join(map(json.dumps, rows)))
    assert averaged("run", "--last", "2") == 11.5
    assert averaged("run", "--best", "2") == 6


def test_a_best_file_that_records_nothing_does_not_block_the_last():
    for value, name in enumerate(["e1.pt", "e2.pt", "e3.pt", "best.pt"], 1):
        save(state(value), f"run/{name}")
    assert averaged("run", "--last", "2") == 2.5
    assert "Left out run/best.pt" in run("run", "--last", "2", "--dry-run")


def test_steps_limit_the_inputs():
    for value in (1, 2, 3, 4):
        save({"model": state(value), "global_step": 1000 * value, "epoch": value}, f"run/m-{value}.pt")
    assert averaged("run", "--steps", "2000:3_000") == 2.5
    assert averaged("run", "--steps", "2500:") == 3.5
    assert averaged("run", "--steps", ":3000", "--last", "1") == 3
    assert "They are at steps 1,000 to 4,000" in refusal("run", "--steps", "1:4")
    assert "write it as FIRST:LAST" in refusal("run", "--steps", "2000")
    assert "must not come after" in refusal("run", "--steps", "3:2")
    save(state(1), "warm.pt")
    assert "neither records its step" in refusal("warm.pt", "--steps", "1:")


def test_unrelated_weights_in_one_folder_get_a_caution():
    torch.manual_seed(0)
    starts = torch.randn(2, 20, 20)
    for step in range(4):
        save({"w": starts[step // 2] + 0.5 * torch.randn(20, 20)}, f"run/step-{step}.pt")
    caution = "Caution: run/step-1.pt and run/step-2.pt have unrelated weights"
    assert caution in run("run", "--dry-run")
    assert "Caution" not in run("run", "--steps", "2:", "--dry-run")

    for step in range(4):
        settings = {"start_time": step // 2, "_num_timesteps_at_start": 0}
        save_agent(f"agents/step-{step}.zip", step, torch.load(f"run/step-{step}.pt"), **settings)
    assert "are of two runs" in refusal("agents", output="mean.zip")
