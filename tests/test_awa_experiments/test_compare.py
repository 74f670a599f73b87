import gzip
import hashlib
import json
import pickle
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from awa_experiments import datasets, runner
from awa_experiments.cli import main, parse_config
from awa_experiments.config import Data
from awa_experiments.head_to_head.__main__ import main as write_page
from awa_experiments.splits import split
from awa_experiments.summary import Estimate

ROOT = Path(__file__).parents[2]
ALL_CONFIGS = sorted(path for path in (ROOT / "configs").rglob("*.yaml") if path.stem != "lightning_cli")
# The others differ from these only in their numbers.
CONFIGS = [
    path
    for path in ALL_CONFIGS
    if path.parent.name == "configs" or path.stem in ("cnn", "regression", "transformer")
]
random = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_fashion(folder, opener=gzip.open, suffix=".gz"):
    folder.mkdir(parents=True, exist_ok=True)
    for part, count in (("train", 300), ("t10k", 20)):
        with opener(folder / f"{part}-images-idx3-ubyte{suffix}", "wb") as file:
            file.write(struct.pack(">4I", 0x803, count, 28, 28) + random.bytes(count * 784))
        with opener(folder / f"{part}-labels-idx1-ubyte{suffix}", "wb") as file:
            file.write(struct.pack(">2I", 0x801, count) + bytes(i % 10 for i in range(count)))


def write_every_data_set(folder):
    write_fashion(folder / "fashion_mnist")
    for name in ("cifar10", "text", "diamonds"):
        (folder / name).mkdir()
    for name, count in (("data_batch_1", 60), ("test_batch", 4)):
        (folder / "cifar10" / f"{name}.bin").write_bytes(
            b"".join(bytes([i % 10]) + random.bytes(3072) for i in range(count))
        )
    (folder / "text" / "a.txt").write_text("All work and no play. " * 400)
    rows = [",".join(map(str, [*random.uniform(1, 9, 7), *random.choice(list("AB"), 3)])) for _ in range(200)]
    (folder / "diamonds" / "diamonds.csv").write_text(
        "\n".join(["price,carat,depth,table,x,y,z,cut,color,clarity", *rows])
    )


def test_the_demo_learns_reports_and_resumes(capsys, monkeypatch):
    arguments = ["--seeds", "[0,1]", "--training.steps", "120"]
    assert main(arguments) == 0
    printed, results = capsys.readouterr().out, json.loads(Path("runs/digits/results.json").read_text())
    losses = results["runs"][0]["losses"]
    assert len(losses) == 7
    assert all(label in printed for label in losses)
    assert losses["adaptive, averaged"] < 0.1 < losses["adaptive, selected (expectation)"]
    assert max(losses["search"], losses["race"]) < min(0.1, losses["final iterate"])
    assert Path("runs/digits/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert (
        "awa/loss/adaptive" in EventAccumulator("runs/digits/tensorboard/seed_1").Reload().Tags()["scalars"]
    )

    monkeypatch.setattr(runner, "compare_three", lambda *_, **__: pytest.fail("trained again"))
    assert main(arguments) == 0
    assert capsys.readouterr().out == printed
    with pytest.raises(pytest.fail.Exception):
        main([*arguments, "--training.learning_rate", "0.2"])


# On noise a model is at chance: 90% of errors, or the variance of a standardised price. Five steps on the text get it
# below a blind guess among 256 bytes, and nowhere near the loss of 0 that knowing the sentence would give.
ON_GENERATED_FILES = {
    "fashion_mnist": (0.6, 1),
    "cifar10": (0.25, 1),
    "diamonds": (0.5, 2),
    "text": (1.5, np.log(256)),
}


@pytest.mark.filterwarnings("ignore:Too few held-out examples")
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_runs_on_small_generated_files(path, tmp_path):
    write_every_data_set(tmp_path)
    config = parse_config(["--config", str(path)])
    small = [
        "--seeds=[0]",
        f"--data.folder={config.data.name}",
        "--max_snapshots=3",
        "--threads=1",
        "--output=out",
    ]
    if config.training.steps:
        small += [
            "--training.steps=5",
            "--training.batch_size=4",
            "--data.holdout=8",
            "--data.train=8",
            "--peers.holdout_sizes=[]",
        ]
    assert main(["--config", str(path), *small, "--peers.validations=1"]) == 0
    (run,) = json.loads(Path("out", config.name, "results.json").read_text())["runs"]
    least, most = ON_GENERATED_FILES[config.data.name]
    assert all(least <= loss <= most for loss in run["losses"].values()), run["losses"]
    assert ("decay over the last fifth" in run["losses"]) == config.peers.cooldown


def test_every_config_is_valid():
    assert len({parse_config(["--config", str(path)]).name for path in ALL_CONFIGS}) == len(ALL_CONFIGS)


def test_version_1_results_still_open():
    write_page(["--runs", str(ROOT / "tests/fixtures/version-1/comparisons"), "--page", "page.md"])
    assert "### digits" in Path("page.md").read_text()


def test_torchvision_folders_are_read(tmp_path, monkeypatch):
    write_fashion(tmp_path / "FashionMNIST" / "raw", open, "")
    assert datasets.load("fashion_mnist", str(tmp_path), download=False)[0].inputs.shape == (300, 1, 28, 28)

    content = pickle.dumps(
        {"data": random.integers(256, size=(6, 3072), dtype=np.uint8), "labels": [3] * 6, "names": []}
    )
    (tmp_path / "cifar-10-batches-py").mkdir()
    (tmp_path / "cifar-10-batches-py" / "batch").write_bytes(content)
    digest, cifar = hashlib.md5(content).hexdigest(), torchvision.datasets.CIFAR10
    monkeypatch.setattr(cifar, "train_list", [["batch", digest]])
    monkeypatch.setattr(cifar, "test_list", [["batch", digest]])
    monkeypatch.setattr(cifar, "meta", {"filename": "batch", "key": "names", "md5": digest})
    train, _ = datasets.load("cifar10", str(tmp_path), download=False)
    assert (train.inputs.shape, train.targets.tolist()) == ((6, 3, 32, 32), [3] * 6)


def test_splits_are_disjoint_and_development_never_touches_the_test_set():
    pool, test = (datasets.Table(ids, ids % 10) for ids in (torch.arange(600), torch.arange(1000, 1100)))
    parts = split(Data(holdout=50, development=True), pool, test, seed=0)
    assert sorted(torch.cat([part.inputs for part in parts]).tolist()) == list(range(600))


def test_paired_standard_error():
    assert Estimate.paired([11, 22, 33], [10, 20, 30]) == pytest.approx((2, 3**-0.5))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_yaml_as_people_save_it_with_overrides(encoding):
    Path("c.yaml").write_bytes(
        "name: café\r\n\r\ntraining:\r\n  learning_rate: 1e-3\r\n  steps: 9\r\n".encode(encoding)
    )
    config = parse_config(["--training.steps", "7", "--config", "c.yaml"])
    assert (config.name, config.training.learning_rate, config.training.steps) == ("café", 0.001, 7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("training:\n  lerning_rate: 1", "lerning_rate"),
        ("training:\n  learning_rate: 0,05", "line 2: 0,05 is ambiguous"),
        ("training: {learning_rate: 0,05}", "0,05 is ambiguous"),
        ("training:\n  steps: 0100", "line 2"),
        ("training:\n\tsteps: 1", "spaces, not tabs"),
        ("seeds: [1]\nseeds: [2]", "repeated"),
        ("seeds: &a [1]\nname: *a", "aliases"),
        ("name: caf\xe9", "Save it as UTF-8"),
        ("data: {holdout: 5000}", "Lower it"),
        ("data: {name: cifar10, download: false}", "data.folder"),
        ("name:", "line 1: name has no value"),
        ("training: {batch_size: null}", "training.batch_size cannot be null"),
        ("data: null", "data"),
        ("just words", "key: value"),
        pytest.param("#" * 70_000, "limit of 64 KiB", id="size"),
    ],
)
def test_a_bad_config_gives_one_line_with_the_cause(content, cause, capsys):
    Path("c.yaml").write_bytes(content.encode("cp1252"))
    assert main(["--config", "c.yaml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_help_and_the_missing_extra(capsys, monkeypatch):
    with pytest.raises(SystemExit):
        main(["--help"])
    assert "--training.learning_rate" in capsys.readouterr().out
    monkeypatch.setitem(sys.modules, "jsonargparse", None)
    assert main([]) == 1
    assert 'pip install ".[experiments]"' in capsys.readouterr().err
