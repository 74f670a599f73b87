"""What awa-average makes of the things inside a checkpoint."""

import argparse
import collections
import dataclasses
import datetime
import enum
import functools
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils import parametrizations, prune

from awa_torch._storage.files import pickles
from checkpoints import Calls, assert_is_mean, averaged, refusal, run, save, state
from toys import Clock, record


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mean_of(make, *options, **saving):
    for value in (1, 3):
        save(make(value), f"c{value}.pt", **saving)
    printed = run("c1.pt", "c3.pt", "-o", "mean.pt", *options)
    return torch.load("mean.pt", weights_only=False), printed


class Stage(enum.Enum):
    FIT = "fit"


@dataclasses.dataclass
class Settings:
    @dataclasses.dataclass
    class Data:
        size: int

    data: Data
    stage: Stage


@pytest.mark.parametrize(
    "saving", [{}, {"pickle_protocol": 4}, {"pickle_protocol": 5}, {"_use_new_zipfile_serialization": False}]
)
def test_metadata_comes_back_as_it_was(saving):
    metadata = {
        "args": argparse.Namespace(lr=0.1, root=Path("data"), device=torch.device("cpu"), dtype=torch.half),
        "numpy": (np.float64(0.9), np.int64(3), np.dtype("f4")),
        "cfg": OmegaConf.create({"model": {"width": 8, "sizes": [1, 2]}, "copy": "${model.width}"}),
        "own": Settings(Settings.Data(4), Stage.FIT),
        "stdlib": [
            datetime.date(2024, 1, 2),
            collections.defaultdict(list, a=[1]),
            collections.deque([1]),
            {2},
        ],
        "others": [b"\xff", b"", range(3), frozenset("a"), nn.ReLU, nn.functional.gelu],
    }
    extras = {"array": np.arange(6.0).reshape(2, 3), "hparams": [functools.partial(max, 1), nn.Linear(2, 2)]}
    content, _ = mean_of(lambda value: {"model": state(value), **metadata, **extras}, **saving)
    assert content.pop("model")["w"].eq(2).all()
    assert (content.pop("array") == extras["array"]).all()
    partial, module = content.pop("hparams")
    assert partial(0) == 1
    assert torch.equal(module.weight, extras["hparams"][1].weight)
    assert content == metadata
    assert content["cfg"]["copy"] == 8


def test_an_output_opens_safely_if_its_inputs_did():
    mean_of(lambda value: {"model": nn.Linear(2, 2).state_dict(), "seen": {value}})
    assert torch.load("mean.pt", weights_only=True)["model"]._metadata[""]["version"] == 1


@pytest.mark.parametrize("protocol", [2, 4])
@pytest.mark.parametrize(
    "call",
    [
        Calls(os.mkdir, "ran"),
        Calls(exec, "open('ran', 'w')"),
        Calls(Path.touch, Path("ran")),
        Calls(subprocess.Popen, ["touch", "ran"]),
        Calls(np.save, "ran", 1),
    ],
)
def test_a_file_that_calls_a_function_is_refused_unrun(call, protocol):
    save(state(1), "c1.pt")
    save({"model": state(3), "args": [call]}, "c3.pt", pickle_protocol=protocol)
    assert "c3.pt: loading it would run code" in refusal("c1.pt", "c3.pt")
    Path("sharded").mkdir()
    Path("sharded/.metadata").write_bytes(pickle.dumps(call, protocol))
    assert ".metadata: loading it would run code" in refusal("sharded", output="mean")
    assert not list(Path().glob("ran*"))


def test_a_class_that_a_file_names_is_neither_imported_nor_built(monkeypatch):
    Path("noisy.py").write_text("class Thing:\n    def __init__(self, name):\n        open(name, 'w')\n")
    monkeypatch.syspath_prepend(os.getcwd())
    thing = __import__("noisy").Thing
    for value in (1, 3):
        save({"model": state(value), "thing": Calls(thing, "ran")}, f"c{value}.pt")
    del sys.modules["noisy"]
    run("c1.pt", "c3.pt", "-o", "mean.pt")
    assert "noisy" not in sys.modules
    assert not Path("ran").exists()


class OwnPickling(nn.Linear):
    def __getstate__(self):
        return self.weight, self.bias


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_models_whose_weights_only_their_code_can_reach_are_refused():
    save({"model": nn.Sequential(OwnPickling(2, 2)), "ema": state(1)}, "pickled.pt")
    torch.jit.trace(nn.Linear(2, 2), torch.ones(2)).save("script.pt")
    for name in ("pickled.pt", "script.pt"):
        assert f"{name}: loading it would run code" in refusal(name)


def test_every_set_of_weights_is_averaged_and_training_state_is_copied():
    def content(value):
        tensor = torch.full((2,), float(value))
        return {
            "nets": {"G": state(value), "D": {"v": tensor + 0}},
            "ema": {"decay": 0.9, "shadow_params": (tensor + 0, tensor + 0)},
            "callbacks": {"Teacher": {"copy": state(value)}, "ModelCheckpoint": {"best": tensor[0] + 0}},
            "log_alpha": nn.Parameter(tensor + 0),
            "g_opt": {"state": {0: {"exp_avg": tensor + 0}}, "param_groups": [{}]},
            "losses": torch.ones(value),
            "loss": tensor[0] + 0,
        }

    mean, printed = mean_of(content)
    weights = [
        mean["nets"]["G"]["w"],
        mean["nets"]["D"]["v"],
        *mean["ema"]["shadow_params"],
        mean["log_alpha"],
    ]
    assert all(tensor.eq(2).all() for tensor in [*weights, mean["callbacks"]["Teacher"]["copy"]["w"]])
    copied = [
        mean["g_opt"]["state"][0]["exp_avg"],
        mean["loss"],
        mean["callbacks"]["ModelCheckpoint"]["best"],
    ]
    assert all(tensor.eq(3).all() for tensor in copied)
    assert isinstance(mean["log_alpha"], nn.Parameter)
    assert "nets/G, nets/D, ema/shadow_params, callbacks/Teacher/copy" in printed
    assert "Copied from c3.pt: ema/decay, callbacks/ModelCheckpoint, g_opt, losses, loss." in printed
    assert "Choose one with --key" in refusal("c1.pt", "c3.pt", output="mean.safetensors")
    assert averaged("c1.pt", "c3.pt", "--key", "nets/G") == 2
    assert "no state dict under the key 'G'" in refusal("c1.pt", "c3.pt", "--key", "G")


def test_weights_are_found_inside_objects_and_beside_a_bare_state_dict():
    def content(value):
        shadow = argparse.Namespace(shadow=state(value), decay=0.9)
        return {"loss_head.w": state(value)["w"], "ema": shadow, "score_model": {"v": state(value)["w"]}}

    mean, _ = mean_of(content)
    assert all(
        w.eq(2).all() for w in (mean["loss_head.w"], mean["ema"].shadow["w"], mean["score_model"]["v"])
    )


def test_a_key_leaves_the_other_sets_alone_and_says_so():
    mean, printed = mean_of(lambda value: {"G": state(value), "D": state(value)}, "--key", "G")
    assert (mean["G"]["w"][0, 0], mean["D"]["w"][0, 0]) == (2, 3)
    assert "Copied from c3.pt: D." in printed


def test_a_set_that_only_the_newest_has_is_copied_with_a_caution():
    mean, printed = mean_of(lambda value: {"model": state(value), "ema": state(7) if value > 1 else None})
    assert (mean["model"]["w"][0, 0], mean["ema"]["w"][0, 0]) == (2, 7)
    assert "Caution: ema is not averaged" in printed


@pytest.mark.parametrize("name", ["module.net.w", "_orig_mod.module.net.w", "net._orig_mod.w"])
def test_wrappers_in_names_are_seen_through(name):
    mean, _ = mean_of(lambda value: {name if value > 1 else "net.w": state(value)["w"]})
    assert list(mean) == [name]
    assert mean[name].eq(2).all()


def test_pruning_keeps_its_sparsity():
    layers = {value: prune.random_unstructured(nn.Linear(8, 8), "weight", 0.75) for value in (1, 3)}
    mean, printed = mean_of(lambda value: layers[value].state_dict())
    assert torch.equal(mean["weight_mask"], layers[3].weight_mask)
    torch.testing.assert_close(mean["weight_orig"], (layers[1].weight_orig + layers[3].weight_orig) / 2)
    assert "being no weights: weight_mask" in printed
    mean, printed = mean_of(lambda value: prune.remove(layers[value], "weight").state_dict(), "--force")
    older, newest = layers[1].weight, layers[3].weight
    torch.testing.assert_close(mean["weight"], (older + newest) / 2 * (newest != 0))
    assert "as pruning left them: weight" in printed


@pytest.mark.parametrize("normalised", [nn.utils.spectral_norm, parametrizations.spectral_norm])
@pytest.mark.parametrize("layer", [lambda: nn.Linear(6, 5), lambda: nn.ConvTranspose1d(6, 6, 2)])
def test_spectral_norms_are_one_again(normalised, layer):
    def trained(value):
        torch.manual_seed(value)
        model = normalised(layer())
        for _ in range(30):
            model(torch.ones(6, 6))
        return model

    model = trained(0).eval()
    model.load_state_dict(mean_of(lambda value: trained(value).state_dict())[0])
    model(torch.ones(6, 6))
    matrix = model.weight if isinstance(model, nn.Linear) else model.weight.transpose(0, 1).flatten(1)
    assert torch.linalg.matrix_norm(matrix, 2).item() == pytest.approx(1, abs=1e-3)


def test_names_decide_what_is_copied_unless_overruled():
    def content(value):
        tensor = torch.full((2,), float(value))
        names = ("queue", "mask_token", "bn.running_var", "memory_bank")
        return dict.fromkeys(names, tensor + 0) | {"metric.seen": torch.ones(value)}

    mean, printed = mean_of(content, "--copy", "metric.*", "--blend", "*bank")
    assert [tensor.sum().item() for tensor in mean.values()] == [6, 4, 4, 4, 3]
    assert "statistics were averaged" in printed
    assert "no entry matches" in refusal("c1.pt", "c3.pt", "--copy", "metrics.*")


def test_infinities_pass_only_where_every_checkpoint_has_them():
    causal = torch.full((2, 2), -torch.inf).triu(1)
    mean, _ = mean_of(lambda value: state(value) | {"bias": causal})
    assert torch.equal(mean["bias"], causal)
    save(state(2) | {"bias": causal.fill_diagonal_(torch.inf)}, "c2.pt")
    assert "c2.pt: 'bias' holds inf" in refusal("c1.pt", "c2.pt", "c3.pt", output="other.pt")
    save({"w": torch.tensor([1e6])}, "c1.pt")
    save({"w": torch.ones(1).half()}, "c3.pt")
    assert "overflows" in refusal("c1.pt", "c3.pt", output="other.pt")


def test_quantized_weights_pass_only_if_frozen():
    def content(codes):
        return {"base.weight": torch.full((2, 2), codes, dtype=torch.int8), "base.SCB": torch.ones(2)}

    assert mean_of(lambda value: content(5) | state(value))[0]["base.weight"].eq(5).all()
    save(content(4) | state(1), "c1.pt")
    assert "c1.pt: 'base.weight' is quantized" in refusal("c1.pt", "c3.pt", output="other.pt")
    save(content(4) | state(3) | {"base.weight": torch.ones(2, 2)}, "c3.pt")
    assert "floating-point in only one" in refusal("c1.pt", "c3.pt", output="other.pt")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_packed_weights_are_not_taken_for_copies():
    for value in (1, 3):
        weight = torch.quantize_per_tensor(state(value)["w"], 0.1, 0, torch.qint8)
        save({"scale": torch.ones(()), "_packed_params._packed_params": (weight, None)}, f"c{value}.pt")
    assert "is quantized" in refusal("c1.pt", "c3.pt")


def test_adapters_of_another_scale_or_base_are_refused():
    def adapter(name, value, alpha=4.0, **config):
        tensors = {"q.lora_down.weight": state(value)["w"], "q.alpha": torch.tensor(alpha)}
        save(tensors, f"{name}/adapter_model.safetensors")
        Path(name, "adapter_config.json").write_text(
            json.dumps({"base_model_name_or_path": "x/base"} | config)
        )

    adapter("first", 1)
    for change in ({"alpha": 8.0}, {"use_rslora": True}, {"base_model_name_or_path": "x/other"}):
        adapter("second", 3, **change)
        assert next(iter(change)) in refusal("first", "second", output="mean")
    adapter("second", 3, base_model_name_or_path="/moved/base", lora_dropout=0.1)
    assert "Caution" not in run("first", "second", "-o", "mean")


@pytest.mark.parametrize(
    "names",
    [
        ["epoch_9.pt", "epoch_10.pt", "epoch_11.pt"],
        ["loss=0.9-epoch=1.pt", "loss=0.6-epoch=2.pt", "loss=0.7-epoch=10.pt"],
        ["acc91_step5.pt", "acc12_step6.pt", "acc50_step7.pt"],
        ["step=9.pt", "best-step=10.pt", "step=11.pt"],
        ["step_900.pt", "step_1000.pt", "final.pt"],
        [
            "phase1/step-900/model.safetensors",
            "phase2/step-5/model.safetensors",
            "phase2/step-10/model.safetensors",
        ],
    ],
)
def test_names_give_the_order(names):
    for value, name in enumerate(names, 1):
        save(state(value), name)
    assert averaged(*reversed(names), "--baseline", "0.1,0.2,0.7") == pytest.approx(2.6)


@pytest.mark.parametrize(
    "counter",
    [lambda n: {"global_step": n}, lambda n: {"epoch": np.int64(n)}, lambda n: {"meta": {"iter": n}}],
)
def test_recorded_steps_come_before_names(counter):
    for value, name in enumerate(["m-3.pt", "m-2.pt", "m-1.pt"], 1):
        save({"model": state(value), **counter(value)}, f"run/{name}")
    assert averaged("run", "--last", "2") == 2.5
    assert "that they record" in run("run", "--dry-run")
    assert averaged("run/m-1.pt", "run/m-3.pt", "--last", "1", "--as-typed") == 1
    assert "only 3 checkpoints" in refusal("run", "--last", "4")


def test_otherwise_the_order_is_as_typed_or_asked_for():
    for value, name in enumerate(["warm.pt", "cool.pt", "run/e1.pt", "run/e2.pt", "run/best.pt"], 1):
        save(state(value), name)
    assert averaged("warm.pt", "cool.pt", "--last", "1") == 2
    assert averaged("run") == 4
    assert "run/best.pt: neither a recorded step nor its name" in refusal("run", "--baseline", "tail")


def test_copies_and_links_count_once():
    for value in (1, 3):
        save({"model": state(value), "ema": state(value), "step": value}, f"run/step-{value}.pt")
    save({"model": state(3), "step": 3, "note": "saved again"}, "run/last.pt")
    shutil.copy("run/step-1.pt", "run/best.pt")
    os.symlink("step-3.pt", "run/latest.pt")
    assert averaged("run") == averaged(*Path("run").iterdir(), "run/step-1.pt") == 2
    assert "run/last.pt, run/latest.pt: the same as run/step-3.pt" in run("run", "--dry-run")
    assert averaged("run/step-1.pt", "run/step-3.pt", "run/last.pt", "--baseline", "0.5,0.25,0.25") == 2
    save({"model": state(3), "step": 4}, "run/step-4.pt")
    assert averaged("run") == pytest.approx(7 / 3)


def test_a_folder_comes_back_whole_and_without_stale_weights():
    weights = ["model.safetensors", "pytorch_model.bin", "head/model.fp16.safetensors", "ema.pt"]
    for value in (1, 3):
        folder = Path(f"run/checkpoint-{value}")
        for name in weights:
            save(state(value), folder / name)
        for name in ("optimizer.pt", "global_step3/zero_pp_rank_0_optim_states.pt"):
            save(state(value), folder / name)
        for name in ("head/config.json", "vocabulary.bin", "model.onnx"):
            (folder / name).write_text("{}")
    printed = run("run", "-o", "mean")
    written = {path.relative_to("mean").as_posix() for path in Path("mean").rglob("*") if path.is_file()}
    assert written == {*weights, "head/config.json", "vocabulary.bin"}
    for name in weights:
        assert_is_mean((load_file if "safe" in name else torch.load)(f"mean/{name}"), [state(1), state(3)])
    assert "Left out: global_step3, model.onnx, optimizer.pt." in printed
    assert "head/model.fp16.safetensors, ema.pt." in run("run", "-o", "mean.safetensors")
    os.remove("run/checkpoint-1/pytorch_model.bin")
    run("run", "-o", "one-format")
    assert not Path("one-format/pytorch_model.bin").exists()
    os.remove("run/checkpoint-3/head/model.fp16.safetensors")
    assert "is missing" in refusal("run", output="again")


def test_folders_that_could_mean_two_things_are_asked_about():
    for value in (1, 3):
        for part in ("actor", "critic"):
            save(state(value), f"run/step_{value}/{part}.pth.tar")
            save(state(value), f"flat/{part}_{value}.pth.tar")
    run("run", "-o", "mean")
    assert torch.load("mean/critic.pth.tar")["w"].eq(2).all()
    assert "two checkpoints or parts of one" in refusal("run/step_1", output="other")
    for rank in (0, 1):
        save(state(rank), f"split/model_rank_{rank}.pt")
    assert "two checkpoints or parts of one" in refusal("split", output="other")
    assert "several series" in refusal("flat")
    run(*Path("flat").glob("actor*"), "-o", "mean.pth.tar")
    assert torch.load("mean.pth.tar")["w"].eq(2).all()


@pytest.mark.parametrize(
    ("pattern", "outputs"),
    [
        ("step-{}.pt", ["step-9.pt", "best.safetensors", "soup-1.pt", "soup-2.pt", "model.safetensors"]),
        ("epoch={}.ckpt", ["mean.ckpt", "mean.pt"]),
        ("checkpoint-{}/model.safetensors", ["checkpoint-mean"]),
        ("step_{}/pytorch_model.bin", ["final"]),
    ],
)
def test_earlier_outputs_in_a_runs_folder_are_skipped(pattern, outputs):
    for value in (1, 3):
        save(state(value), "run/" + pattern.format(value))
    for output in outputs:
        run("run", "--baseline", "0.1,0.9", "-o", f"run/{output}")
        assert averaged("run") == 2
        assert re.search(f"Left out .*run/{output}.*: a result", run("run", "--dry-run"))
    named = ["run/" + pattern.format(1).split("/")[0], f"run/{outputs[0]}"]
    assert averaged(*named) == pytest.approx(1.9)
    assert f"Caution: {named[1]} is a result" in run(*named, "--dry-run")


def test_an_output_among_its_inputs_can_be_replaced():
    for value in (1, 3):
        save(state(value), f"run/step-{value}.pt")
    run("run", "--last", "1", "-o", "run/final.pt")
    run("run", "-o", "run/final.pt", "--force")
    assert torch.load("run/final.pt", mmap=True)["w"].eq(2).all()


def test_snapshots_are_no_part_of_a_model():
    for value in (1, 3):
        save(state(value), f"seed{value}/model.safetensors")
        record(Clock(), f"seed{value}/_awa", 3, method="uniform").finish()
    assert "Left out: _awa." in run("seed1", "seed3", "-o", "mean")
    assert os.listdir("mean") == ["model.safetensors"]
    next(Path("seed1/_awa").iterdir()).rename("renamed")
    for number, folder in enumerate(("seed3/_awa", "renamed")):
        assert "mean of steps 1 to 3" in run(folder, "-o", f"{number}.pt")


def fast_tokenizer(*added, vocabulary=(("a", -1.0), ("b", -2.0))):
    tokens = [{"id": number, "content": token} for number, token in enumerate(added, 2)]
    return {"tokenizer.json": {"model": {"vocab": vocabulary}, "added_tokens": tokens}}


def models_with(*companions):
    for value, files in enumerate(companions):
        save(state(value), f"m{value}/model.safetensors")
        for name, content in files.items():
            Path(f"m{value}", name).parent.mkdir(exist_ok=True)
            Path(f"m{value}", name).write_text(content if isinstance(content, str) else json.dumps(content))
    return [f"m{value}" for value in range(len(companions))]


LABELS = {str(number): f"class {number}" for number in range(20)}


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (fast_tokenizer("<x>", "<y>"), fast_tokenizer("<y>", "<x>"), "m0: token 2 is '<x>', but '<y>' in m1"),
        ({"vocab.txt": "a\nc\n"}, fast_tokenizer(), "token 1 is 'c', but 'b'"),
        ({"text/vocab.json": {"a": 0, "b": 1}}, {"text/vocab.json": {"a": 1, "b": 0}}, "m0/text: token 0"),
        ({"added_tokens.json": {"<y>": 2}}, fast_tokenizer("<x>"), "token 2 is '<y>'"),
        ({"spiece.model": "one"}, {"spiece.model": "other"}, "sentencepiece checksum"),
        (
            {"config.json": {"id2label": LABELS}},
            {"config.json": {"id2label": LABELS | {"19": "cat"}}},
            "id2label 19 is 'class 19', but 'cat'",
        ),
        (
            {"config.json": {"label_names": ["cat", "dog"]}},
            {"config.json": {"label_names": ["dog", "cat"]}},
            "label_names 0 is 'cat', but 'dog'",
        ),
    ],
)
def test_tokens_and_labels_must_mean_the_same(first, second, cause):
    assert cause in refusal(*models_with(first, second, {}), output="mean")
    if "text/" not in str(first):
        assert cause in refusal("m0/model.safetensors", "m1/model.safetensors")


def test_one_vocabulary_in_two_forms_agrees_and_a_spare_row_is_a_caution():
    folders = models_with(
        {"vocab.txt": "a\nb\n"}, fast_tokenizer(vocabulary={"b": 1, "a": 0}), fast_tokenizer("<x>")
    )
    assert "Caution" not in run(*folders[:2], "--dry-run")
    assert "Caution: m1: token 2 is None, but '<x>' in m2" in run(*folders, "--dry-run")


@pytest.mark.parametrize(
    ("version", "suffix", "count"), [("2.9.1+cpu", "pt", 1), ("2.10.0", "pt", 0), ("2.6.0", "safetensors", 0)]
)
def test_pickles_under_a_vulnerable_torch_are_warned_of_once(monkeypatch, version, suffix, count):
    for value in (1, 3):
        save(state(value), f"run/step-{value}.{suffix}")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    pickles._warn_of_old_torch.cache_clear()
    assert run("run", "--dry-run").count("CVE-2026-24747") == count


def test_forced_weights_only_is_obeyed_and_blames_no_file(monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "1")
    save(state(1), "plain.pt")
    save({"model": state(3), "args": argparse.Namespace(lr=0.1)}, "rich.pt")
    assert averaged("plain.pt") == 1
    assert "rich.pt: TORCH_FORCE_WEIGHTS_ONLY_LOAD is set" in refusal("plain.pt", "rich.pt")
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    assert "plain.pt: Only one of" in refusal("plain.pt")


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "model.safetensors.index.json"])
@pytest.mark.parametrize("depth", [500, 100_000])
def test_json_beside_the_weights_has_limits_too(name, depth):
    folders = models_with(
        {name: '{"a":' * depth + "1" + "}" * depth}, {name: "{}"} if "index" not in name else {}
    )
    assert f"{name}: its JSON is nested beyond the limit" in refusal(*folders, output="mean")
