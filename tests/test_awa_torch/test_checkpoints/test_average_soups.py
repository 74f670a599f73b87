"""Several runs, given to the command."""

import copy
import json
import os
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import awa_torch as awa
from checkpoints import averaged, refusal, run, save, state


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def distance(path):
    return abs(load_file(path)["w"].mean())


def soup(checkpoints, **options):
    options = {"evaluate": distance, "mode": "min", "force": True, "verbose": False} | options
    return awa.average_checkpoints(checkpoints, "soup.safetensors", **options)


def hydra(trial, value):
    save(state(value), f"sweep/2026-01-01/10-00-00/{trial}/model.pt")
    Path(f"sweep/2026-01-01/10-00-00/{trial}/config.yaml").write_text(f"momentum: {trial}")


def ray_tune(trial, value):
    for number, other in enumerate([50, value, 60]):
        save(state(other), f"sweep/train_{trial}_lr=0.1/checkpoint_00000{number}/model.pt")
    rows = [f"{loss},checkpoint_00000{number}" for number, loss in enumerate([2, 1, 3])]
    Path(f"sweep/train_{trial}_lr=0.1/progress.csv").write_text(
        "\n".join(["val_loss,checkpoint_dir_name", *rows])
    )


def transformers(trial, value):
    for step, other in {10: value, 20: 50}.items():
        save(state(other), f"sweep/run-{trial}/checkpoint-{step}/model.safetensors")
        recorded = {"global_step": step, "best_model_checkpoint": "checkpoint-10"}
        Path(f"sweep/run-{trial}/checkpoint-{step}/trainer_state.json").write_text(json.dumps(recorded))


def lightning(trial, value):
    for epoch, other in enumerate([50, value]):
        content = {"state_dict": state(other), "global_step": epoch + trial}
        save(content, f"sweep/version_{trial}/checkpoints/epoch={epoch}.ckpt")


def best_and_last(trial, value):
    save(state(value), f"sweep/{trial}/best.pt")
    save(state(50), f"sweep/{trial}/last.pt")


@pytest.mark.parametrize("layout", [hydra, ray_tune, transformers, lightning, best_and_last])
def test_each_trial_of_a_sweep_gives_its_best_checkpoint(layout):
    for trial, value in enumerate([30, 2, -3, 19]):
        layout(trial, value)
    result = soup("sweep")
    assert list(result.losses.values()) == [2, 3, 19, 30, 0.5]
    assert [
        str(trial) in name for trial, name in zip((1, 2), result.details["soup"]["members"], strict=True)
    ] == [True] * 2
    assert load_file("soup.safetensors")["w"].eq(-0.5).all()
    with pytest.raises(ValueError, match="no order in time"):
        soup("sweep", last=2)
    if layout is not hydra:  # whose trials disagree in a setting
        assert averaged("sweep") == 12


def test_files_are_one_run_only_if_they_lie_together_or_are_declared_so():
    apart, together = ([form.format(n) for n in range(4)] for form in ("{}/model.pt", "run/m-{}.pt"))
    trials = [f"trials/seed{n}.pt" for n in range(4)]
    for paths in (apart, together, trials):
        for path, value in zip(paths, [30, 2, -3, 19], strict=True):
            save(state(value), path)
    methods = [
        soup(apart),
        soup(apart, as_typed=True),
        soup("run"),
        soup("run", soup=True),
        soup(trials, soup=True),
    ]
    assert [result.method for result in methods] == ["soup", "search", "search", "soup", "soup"]
    with pytest.raises(ValueError, match="Pass --soup if they are"):
        soup("trials")


def test_checkpoints_that_record_one_history_are_one_run_wherever_they_lie():
    for step, job in enumerate(["first", "second", "third"], 1):
        save(state(step), f"{job}/checkpoint-{step}/model.safetensors")
        history = [{"step": 0, "loss": 9.0}, {"step": 1, "loss": 8.0}]
        Path(f"{job}/checkpoint-{step}/trainer_state.json").write_text(json.dumps({"log_history": history}))
    assert soup(["first", "second", "third"]).method == "search"


def test_members_that_cannot_be_mixed_are_left_out_with_the_reason():
    contents = {
        "best": state(1),
        "nan": state(1) | {"w": torch.full((2, 3), torch.nan)},
        "wide": {"w": -2 * torch.ones(9)},
    }
    for name, content in (contents | {"gelu": state(-2), "cut": state(0)}).items():
        save(content, f"sweep/{name}_run/model.safetensors")
        Path(f"sweep/{name}_run/config.json").write_text(
            json.dumps({"act": "gelu" if name == "gelu" else "relu"})
        )
    os.rename("sweep/best_run", "sweep/good")
    os.truncate("sweep/cut_run/model.safetensors", 20)
    result = soup("sweep")
    causes = {"nan_run": "NaN", "wide_run": "has shape", "gelu_run": "act is 'gelu'", "cut_run": "truncated"}
    assert all(cause in result.details["soup"]["left_out"][name] for name, cause in causes.items())
    assert (result.summary, distance("soup.safetensors")) == ("the best run, good", 1)
    with pytest.raises(ValueError, match=r"None of the 4 runs could be evaluated.*ZeroDivisionError"):
        soup("sweep", evaluate=lambda path: 1 / 0)
    assert "good: sweep/good" in run("sweep", "--evaluate", "os:getcwd", "--mode", "min", "--dry-run")


def test_a_plain_mean_of_several_runs_needs_a_shared_start_of_every_layer():
    torch.manual_seed(0)
    body, head = torch.randn(2, 20, 20)
    for fold in range(3):
        layers = {f"body.{n}": body + torch.randn(20, 20) / 9 for n in range(5)}
        save(state(fold) | layers | {"head": head if fold else torch.randn(20, 20)}, f"fold_{fold}/final.pth")
    assert averaged("fold_1/final.pth", "fold_2/final.pth") == 1.5
    assert "'head' shows no shared start" in refusal(*Path().glob("fold_*/final.pth"))
    assert "'head' shows no shared start" in refusal(".", output="mean.safetensors")


class Base(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.conv = nn.Embedding(9, 40), nn.Conv2d(40, 40, 1)
        self.block, self.head = nn.ModuleDict({"q": nn.Linear(40, 40)}), nn.Linear(40, 2)


def adapter(name, seed, **settings):
    """Returns the model that it makes."""
    from peft import LoraConfig, get_peft_model

    settings = {"target_modules": ["embedding", "conv", "q"], "modules_to_save": ["head"]} | settings
    model = get_peft_model(Base(), LoraConfig(**settings))
    torch.manual_seed(seed)
    for parameter in filter(lambda one: one.requires_grad, model.parameters()):
        nn.init.normal_(parameter, std=0.3)
    model.save_pretrained(name)
    return copy.deepcopy(model).merge_and_unload().state_dict()


def merged(path):
    from peft import PeftModel

    return PeftModel.from_pretrained(Base(), path).merge_and_unload().state_dict()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shared", [{}, {"lora_bias": True, "target_modules": ["q"]}])
def test_adapters_of_different_runs_are_joined_into_the_mean_of_their_updates(shared):
    models = [
        adapter("sweep/a", 1, r=8, lora_alpha=16, **shared),
        adapter("sweep/b", 2, r=2, lora_alpha=3, use_rslora=True, **shared),
        adapter(
            "sweep/c",
            3,
            r=4,
            rank_pattern={"q": 7},
            alpha_pattern={"^block.q": 5},
            init_lora_weights=False,
            **shared,
        ),
    ]
    mean = awa.average(models, [1 / 3] * 3)
    assert "joined at rank 17" in run("sweep", "-o", "mean")
    torch.testing.assert_close(dict(merged("mean")), dict(mean))
    result = awa.average_checkpoints(
        "sweep",
        "soup",
        evaluate=lambda path: (merged(path)["block.q.weight"] - mean["block.q.weight"]).norm(),
        mode="min",
    )
    assert len(result.details["soup"]["members"]) == 3
    torch.testing.assert_close(dict(merged("soup")), dict(mean))
    assert "Name a folder" in refusal("sweep", output="mean.safetensors")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("variant", [{"use_dora": True}, {"init_lora_weights": "olora"}])
def test_adapters_that_cannot_be_joined_exactly_are_refused(variant):
    for seed in (1, 2):
        adapter(f"sweep/{seed}", seed, target_modules=["q"], **variant)
    assert f"an adapter with {next(iter(variant))} cannot be joined" in refusal("sweep", output="mean")


def test_adapters_in_other_layouts_are_mixed_only_if_they_share_their_start():
    for name, (seed, value) in {"a": (0, 1), "b": (0, -2), "c": (1, -1.5)}.items():
        down = torch.randn(8, 64, generator=torch.Generator().manual_seed(seed))
        save({"q.lora_down.weight": down, "w": state(value)["w"]}, f"{name}/style.safetensors")
    assert soup(["a", "b", "c"]).details["soup"]["members"] == ["a", "b"]
    assert "no shared start" in refusal("a", "c")
