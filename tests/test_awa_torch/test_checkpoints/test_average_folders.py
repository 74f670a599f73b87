"""Folders of libraries that we have never seen are read right, or refused for the true reason."""

import json
import os
import random
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import awa_torch as awa
from awa_torch._checkpoints.files.weight_files import SafetensorsFile
from checkpoints import averaged, refusal, run, save, state


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_as(kind, value, path, **recorded):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    content = {"w": value if isinstance(value, torch.Tensor) else state(value)["w"]}
    if kind == "safetensors":
        save_file(content, path, {name: str(count) for name, count in recorded.items()})
    else:
        torch.save({"model": content, **recorded}, path)


def weight_in(kind, path):
    return load_file(path)["w"] if kind == "safetensors" else torch.load(path)["model"]["w"]


def random_run(draw):
    """Each file that holds weights has a 1 in a place of its own, so the output shows the weight of each."""
    kind = draw.choice(["torch", "safetensors"])
    suffix = draw.choice(
        [".pt", ".ckpt", ".pth.tar", ".pyt", ".state"] if kind == "torch" else [".safetensors", ".sft"]
    )
    stem = draw.choice(["model", "net_v2", "my run", "é'$(x)", "ckpt"])
    form = draw.choice(["{}-{:06d}", "{}_step{}", "{}-epoch={}", "{}.{}", "{}_{}_steps"])
    counter = draw.choice([None, "step", "global_step", "epoch", "ss_steps", "batch_idx_train"])
    counts = sorted(draw.sample(range(1, 300), draw.randint(2, 6)))
    files = {form.format(stem, count): count for count in counts}
    series, twins = set(files), set()
    if draw.random() < 0.25:
        ending = draw.choice(["-EMA", "_ema", "-v1", "_teacher"])
        twins = {name + ending for name in draw.sample(sorted(series), 2)}
        files |= {name: files[name.removesuffix(ending)] for name in sorted(twins)}
    strays = [stem, "last", "best", "pretrained", "ema", ".hidden", "tmp3", "optimizer", "swa"]
    files |= {
        name: draw.choice([counts[-1], 400 + n])
        for n, name in enumerate(draw.sample(strays, draw.randint(0, 3)))
    }
    for place, (name, count) in enumerate(files.items()):
        save_as(
            kind, torch.eye(16)[place].clone(), f"run/{name}{suffix}", **{counter: count} if counter else {}
        )
    for name in draw.sample(
        ["log.txt", "notes.ckpt", "events.out.1", "plots/a.png", "config.json"], draw.randint(0, 3)
    ):
        Path("run", name).parent.mkdir(exist_ok=True)
        Path("run", name).write_text("{}")
    paths = [f"run/{name}{suffix}" for name in files]
    return kind, suffix, paths, paths[: len(series)], paths[len(series) : len(series) + len(twins)]


def test_each_file_is_in_the_output_with_its_weight_or_listed_as_left_out(tmp_path, monkeypatch):
    outcomes = Counter()
    for seed in range(120):
        (tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(tmp_path / str(seed))
        kind, suffix, paths, series, twins = random_run(draw := random.Random(seed))
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr("awa_torch._checkpoints.command.function.warn", lambda reason: None)
                result = awa.average_checkpoints(
                    "run", f"out{suffix}", last=draw.choice([None, 2]), verbose=False
                )
        except ValueError as error:
            assert re.search("several series" if twins else "--as-typed", str(error)), seed  # noqa: PT017
            assert not Path(f"out{suffix}").exists()
            outcomes["refused"] += 1
            continue
        weights = dict(zip(result.details["checkpoints"], result.weights.tolist(), strict=True))
        assert sorted([*weights, *result.details["left_out"]]) == sorted(map(str, Path("run").iterdir())), (
            seed
        )
        found = weight_in(kind, f"out{suffix}")[: len(paths)].tolist()
        assert found == pytest.approx([weights.get(path, 0) for path in paths]), seed
        assert not twins, seed
        assert series[-1] in weights or len(weights) == 2, seed
        outcomes["averaged"] += 1
    assert outcomes["averaged"] > 70 > 15 < outcomes["refused"]


@pytest.mark.parametrize(
    ("kind", "name"), [("torch", "m_{}"), ("torch", "m_{}.pyt"), ("safetensors", "m_{}.sft")]
)
def test_a_file_is_a_checkpoint_whatever_its_suffix(kind, name):
    for value in (1, 3):
        save_as(kind, value, f"run/{name.format(value)}")
    run("run", "-o", output := name.format("mean"))
    assert weight_in(kind, output).eq(2).all()


def test_text_is_no_checkpoint_whatever_its_suffix():
    for value in (1, 3):
        save(state(value), f"save/CKPT+0{value}/model.ckpt")
        save({"state": {}, "param_groups": []}, f"save/CKPT+0{value}/optimizer.ckpt")
        Path(f"save/CKPT+0{value}/counter.ckpt").write_text(str(value))
        Path(f"save/CKPT+0{value}/model.ckpt.sha256").write_text("0" * 64)
    run("save", "-o", "mean")
    assert torch.load("mean/model.ckpt")["w"].eq(2).all()
    assert sorted(os.listdir("mean")) == ["counter.ckpt", "model.ckpt", "optimizer.ckpt"]
    Path("save/CKPT+01/model.ckpt").write_text("version https://git-lfs.github.com/spec/v1\nsize 9\n")
    assert "git lfs pull" in refusal("save", output="again")
    Path("save/CKPT+01/model.ckpt").write_bytes(b"")
    assert "truncated" in refusal("save", output="again")


@pytest.mark.parametrize("stem", ["style", "model"])
def test_the_last_file_of_a_series_may_lack_its_number(stem):
    for epoch, name in enumerate([f"{stem}-000001", f"{stem}-000002", stem], 1):
        save_as("safetensors", epoch, f"run/{name}.safetensors", ss_epoch=epoch, ss_steps=10 * epoch)
    save_as("safetensors", 99, "run/pretrained.safetensors", ss_epoch=7, ss_steps=70)
    assert averaged("run", "--last", "2") == 2.5
    assert "Left out run/pretrained.safetensors: not of the run's series" in run("run", "--dry-run")
    save_as("safetensors", 3, f"run/{stem}.safetensors")
    assert averaged("run") == 1.5
    assert f"Left out run/{stem}.safetensors: it records no place" in run("run", "--dry-run")


@pytest.mark.parametrize(
    ("one", "other", "recorded"),
    [
        ("it's $(a)-wer=0.{0}-epoch={0}.ckpt", "it's $(a)-wer=0.{0}-epoch={0}-EMA.ckpt", True),
        ("epoch={}.ckpt", "epoch={}-v1.ckpt", True),
        ("seed0_epoch{}.pt", "seed1_epoch{}.pt", False),
        ("m[1]_{}.pt", "m[1]_{}_ema.pt", False),
    ],
)
def test_each_of_several_series_is_named_with_the_command_that_picks_it(one, other, recorded):
    series = [[f"run/{form.format(value)}" for value in (1, 2, 3)] for form in (one, other)]
    for shift, paths in enumerate(series):
        for value, path in enumerate(paths, 1):
            save_as("torch", value + shift / 2, path, **{"global_step": value} if recorded else {})
    assert "several series" in refusal(*series[0], *series[1])
    commands = refusal("run", "--last", "2").partition("with: ")[2].split("; or ")
    picked = [
        subprocess.check_output(["sh", "-c", command.replace("awa-average", "ls -d")], text=True)
        for command in commands
    ]
    assert sorted(text.splitlines() for text in picked) == sorted(series)
    assert averaged(*series[1]) == 2.5
    assert averaged(*series[0], *series[1], "--as-typed") == pytest.approx(2.25)


def test_a_row_goes_with_the_folder_that_it_names_and_not_with_a_number_that_looks_alike():
    from torch.utils.tensorboard import SummaryWriter

    rows = ["step,val_loss,checkpoint_dir_name,ckpt_path"]
    with SummaryWriter("trial") as writer:
        for index, loss in enumerate([0.9, 0.2, 0.3, 0.8]):
            save(state(index), f"trial/checkpoint_{index:06d}/model.pt")
            writer.add_scalar("val_loss", loss, index + 1)
            rows += [f"{index},0.1,,base.pt", f"{index + 1},{loss},checkpoint_{index:06d},base.pt"]
    assert "neither records its step nor labels one" in refusal("trial", "--best", "2")
    Path("trial/progress.csv").write_text("\n".join(rows))
    assert averaged("trial", "--best", "2") == 1.5


def test_a_step_that_a_file_records_under_another_name_finds_its_row():
    for epoch in (1, 2, 3):
        save_as("torch", epoch, f"exp/epoch-{epoch}.pt", batch_idx_train=30 * epoch)
    Path("log.csv").write_text("step,val_loss\n30,0.9\n60,0.1\n90,0.2\n")
    assert averaged("exp", "--scores", "log.csv", "--best", "2") == 2.5


@pytest.mark.parametrize(
    ("codes", "dtype", "scale"),
    [
        ("fc.weight", torch.float8_e4m3fn, "fc.weight_scale"),
        ("fc.weight", torch.float8_e5m2, "fc.scale_weight"),
        ("fc.weight", torch.bfloat16, "fc.weight.absmax"),
        ("fc.weight", torch.float16, "fc.weight_scale"),
        ("fc.weight._data", torch.float8_e4m3fn, "fc.weight._scale"),
        ("experts.up_blocks", torch.uint8, "experts.up_scales"),
        ("fc.W_q", torch.uint8, "fc.scale"),
    ],
)
def test_codes_in_any_dtype_pass_only_if_they_do_not_vary(codes, dtype, scale):
    for value, code in enumerate([1, 2, 2]):
        content = {codes: torch.full((2, 2), code).to(dtype), scale: torch.ones(1), "w": state(value)["w"]}
        save(content, f"step-{value}.safetensors")
    assert f"{codes!r} is quantized" in refusal("step-0.safetensors", "step-1.safetensors")
    assert averaged("step-1.safetensors", "step-2.safetensors") == 1.5


def test_float8_without_a_scale_is_just_a_short_float():
    for value in (1, 3):
        save({"w": state(value)["w"].to(torch.float8_e4m3fn)}, f"run/step-{value}.safetensors")
    assert averaged("run") == 2


def two_models(name, first, second, encoding="utf-8"):
    for value, text in enumerate([first, second]):
        save(state(value), f"m{value}/model.safetensors")
        Path(f"m{value}", name).parent.mkdir(exist_ok=True)
        Path(f"m{value}", name).write_bytes(text.encode(encoding if value else "utf-8"))
    return "m0", "m1"


@pytest.mark.parametrize(
    ("name", "form", "cause", "key"),
    [
        ("1_Pooling/config.json", '{"pooling_mode": "%s"}', "pooling_mode is 'a', but 'b'", "pooling_mode"),
        (
            "config.json",
            '{"text_config": {"rope": {"type": "%s"}}}',
            "text_config rope type is 'a'",
            "text_*",
        ),
        ("hyperparams.yaml", "net: !new:torch.nn.Linear\n  act: %s\n", "net act is 'a'", "net"),
        ("tokenizer.json", '{"normalizer": {"type": "%s"}}', "normalizer type is 'a'", "normalizer"),
    ],
)
def test_any_setting_anywhere_in_the_folder_must_agree_unless_it_is_copied(name, form, cause, key):
    folders = two_models(name, form % "a", form % "b")
    assert cause in refusal(*folders, output="mean")
    assert "though they differ" in run(*folders, "--copy", key, "-o", "mean")
    assert Path("mean", name).read_text() == form % "b"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_reads_the_same_however_an_editor_saved_it(encoding):
    config = {"id2label": {"0": "größer"}, "lr": 1, "text_config": {"dropout": 0.1, "new": None}}
    resaved = json.dumps(config | {"lr": 2, "text_config": {}}, indent=2, ensure_ascii=False).replace(
        "\n", "\r\n"
    )
    assert "Caution" not in run(
        *two_models("config.json", json.dumps(config), resaved, encoding), "--dry-run"
    )
    other = resaved.replace("größer", "kleiner")
    assert "id2label 0" in refusal(*two_models("config.json", json.dumps(config), other, encoding))
    assert "not valid JSON" in refusal(
        *two_models("config.json", json.dumps(config), "// mine\n{}", encoding)
    )


def test_yaml_that_unfolds_without_end_is_refused(monkeypatch):
    monkeypatch.setattr("awa_torch._checkpoints.finding.settings._MOST_SETTINGS", 1000)
    nested = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    assert "limit of 1,000 settings" in refusal(*two_models("config.yaml", nested, "a: 1"))


@pytest.mark.parametrize("holder", [1, 2, 9])
def test_an_entry_that_is_not_averaged_need_not_be_in_every_input(holder):
    for value in range(1, 10):
        save(
            state(value) | ({"ids": torch.arange(4)[None]} if value == holder else {}), f"run/step-{value}.pt"
        )
    assert averaged("run", "--baseline", "0.5,0,0,0,0,0,0,0.25,0.25") == 4.75
    assert ("ids" in load_file("out/mean.safetensors")) == (holder == 9)
    awa.average_checkpoints(
        "run", "a.pt", evaluate=lambda path: abs(torch.load(path)["w"].mean() - 5), mode="min"
    )
    assert torch.load("a.pt")["w"].mean() == pytest.approx(5)


def test_metadata_that_identifies_the_tensors_is_not_copied():
    for value in (1, 3):
        own = {"sshs_model_hash": value, "id": f"{value:064x}", "ss_sd_model_hash": "base", "ss_epoch": value}
        save_as("safetensors", value, f"run/m-{value}.safetensors", **own)
    averaged("run")
    with safe_open("out/mean.safetensors", "pt") as file:
        assert file.metadata() == {"ss_sd_model_hash": "base", "ss_epoch": "3", "written_by": "awa-average"}


def test_a_file_is_opened_as_often_for_many_layers_as_for_few(monkeypatch):
    def reads_with(layers):
        for value in (1, 3):
            parts = {
                "lora_down.weight": state(value)["w"],
                "alpha": torch.tensor(4.0),
                "bias": -torch.ones(2) / 0,
            }
            content = {f"{n}.{name}": tensor + 0 for n in range(layers) for name, tensor in parts.items()}
            save(content, f"run/step-{value}.safetensors")
        reads.clear()
        run("run", "-o", "mean.safetensors", "--force")
        return len(reads)

    reads, read = [], SafetensorsFile.read
    monkeypatch.setattr(SafetensorsFile, "read", lambda file, spots: reads.append(file) or read(file, spots))
    assert reads_with(2) == reads_with(50)


def search_while(meanwhile, output="out.pt", **options):
    def evaluate(path):
        value = weight_in("torch", f"{path}/model.pt" if Path(path).is_dir() else path).mean()
        meanwhile(Path(path))
        return abs(value - 2)

    return awa.average_checkpoints("run", output, evaluate=evaluate, mode="min", verbose=False, **options)


@pytest.fixture
def _run():
    for value in (1, 2.5, 3):
        save_as("torch", value, "run/last.pt" if value == 3 else f"run/step-{int(value)}.pt", step=int(value))


@pytest.mark.usefixtures("_run")
@pytest.mark.parametrize(
    "change", [lambda: save_as("torch", 0, "run/last.pt", step=9), lambda: os.remove("run/last.pt")]
)
def test_an_input_that_changes_meanwhile_stops_the_search(change):
    with pytest.raises(ValueError, match=r"last\.pt: was changed or deleted"):
        search_while(lambda path: Path("run/last.pt").exists() and change())
    assert os.listdir() == ["run"]


@pytest.mark.usefixtures("_run")
@pytest.mark.parametrize("force", [False, True])
def test_an_output_that_appears_meanwhile_stays_and_the_average_is_kept_beside_it(force):
    with pytest.raises(ValueError, match="written by something else") as caught:
        search_while(lambda path: Path("out.pt").write_text("mine"), force=force)
    assert Path("out.pt").read_text() == "mine"
    assert weight_in("torch", str(caught.value).split()[-1].rstrip(".")).mean() == pytest.approx(6.5 / 3)


@pytest.mark.usefixtures("_run")
def test_an_evaluation_that_rewrites_its_file_does_not_alter_the_output():
    search_while(lambda path: torch.save(torch.load(path) | {"model": {"w": torch.zeros(2, 3)}}, path))
    assert weight_in("torch", "out.pt").mean() == pytest.approx(6.5 / 3)


def test_what_an_evaluation_leaves_in_a_candidates_folder_is_not_shipped():
    for value in (1, 3):
        save_as("torch", value, f"run/step-{value}/model.pt")
    search_while(lambda path: (path / "results.txt").write_text("0"), "out")
    assert os.listdir("out") == ["model.pt"]


@pytest.mark.usefixtures("_run")
def test_an_output_may_be_in_the_home_folder_but_not_at_a_url(monkeypatch):
    monkeypatch.setenv("HOME", os.path.abspath("home"))
    run("run", "--output=~/a.pt")
    assert awa.average_checkpoints("run", "~/b.pt").checkpoint_path == Path("home/b.pt").absolute()
    assert sorted(os.listdir("home")) == ["a.pt", "b.pt"]
    assert "memory://a/b.pt: must be on a local" in refusal("run", output="memory://a/b.pt")
    with pytest.raises(ValueError, match="must be on a local"):
        search_while(pytest.fail, "memory://a/b.pt")


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.usefixtures("_run")
def test_the_scratch_folder_of_a_killed_search_goes_and_that_of_a_live_one_stays():
    def scratch_folders():
        return len(list(Path().glob(".awa-scratch-*")))

    for output in ("out.pt", "other.pt"):
        if not (child := os.fork()):
            try:
                search_while(lambda path: os.kill(os.getpid(), 9), output)
            finally:
                os._exit(1)
        os.waitpid(child, 0)
    assert scratch_folders() == 2
    with pytest.raises(ValueError, match="written by something else"):
        search_while(lambda path: run("run", "-o", "out.pt", "--force") and path.stat())
    assert scratch_folders() == 1


def test_the_report_for_a_resnet_fits_on_one_screen():
    from torchvision.models.resnet import BasicBlock, ResNet

    with torch.device("meta"):
        shapes = ResNet(BasicBlock, [2, 2, 2, 2]).state_dict()
    for step in range(1, 21):
        content = {name: torch.full((2,), step, dtype=value.dtype) for name, value in shapes.items()}
        save({"state_dict": content, "epoch": step}, f"run/epoch-{step}.pt")
    lines = run("run", "-o", "mean.pt").splitlines()
    assert len(lines) <= 12
    assert max(map(len, lines)) <= 120
