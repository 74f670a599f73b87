import os
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from awa_torch._checkpoints.command import main
from checkpoints import Calls, averaged, refusal, run, state
from toys import assert_same_state

NAMES = ["step-2.pt", "step-9.pt", "step-10.pt"]
PLAIN = "checkpoint,score\nstep-2.pt,0.1\nstep-9.pt,0.5\nstep-10.pt,0.9\n"
BERN_MEAN = 0.06 * 1 + 0.28 * 2 + 0.66 * 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value, name in enumerate(NAMES, 1):
        torch.save(state(value), name)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        b"sep=;\nCheckpoint;SCORE\nstep-2.pt;0,1\n;\n\nstep-10.pt;0,9\nstep-9.pt;,5\n",
        b'Checkpoint\n\nnote, Loss ,checkpoint,\na,90 %,step-2.pt\n"b, c","0,5",step-9.pt\n,1e-1,.\\step-10.pt,\n',
        b"checkpoint,Score (%)\nstep-2.pt,10\nstep-9.pt,50%\nstep-10.pt,90\n",
        ("Résultats\n" + PLAIN.replace("score", "score,qualité").replace(".5", ".5,très")).encode("cp1252"),
        ("メモ," + PLAIN.replace("\ns", "\n表ポ,s")).encode("shift_jis"),
    ],
)
def test_scores_as_people_save_them(content):
    Path("scores.csv").write_bytes(content)
    assert averaged("--scores", "scores.csv") == pytest.approx(BERN_MEAN)
    assert "shared validation set carry no guarantee" in run("--scores", "scores.csv", "--dry-run")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("0.5", "0,5"), "line 3: more cells"),
        (PLAIN.replace("0.5", "50"), "line 3: the score '50' is outside"),
        (PLAIN.replace("0.5", ""), "line 3: the score '' is not a number"),
        (PLAIN.replace("0.5", "nan"), "not a number"),
        (PLAIN.replace("score", "seed"), "no 'score' or 'loss' column"),
        (PLAIN.replace("score", "score,loss"), "not several"),
        (PLAIN.replace("step-9", "step-2"), "listed twice"),
        (PLAIN.replace("step-9", "gone"), "no checkpoint 'gone.pt'"),
        (PLAIN.replace("step-9", "\xe9tape"), "scores.csv (not UTF-8"),
        (PLAIN.replace("0.5", "0.5\xb5"), "scores.csv (not UTF-8"),
        (PLAIN.replace("score", "score \xe0"), "scores.csv (not UTF-8"),
        ("note|checkpoint|score\n\u0192||step-2.pt|1", "scores.csv (not UTF-8"),
        ('{"step": 2, "score": 1, "note": "\u2022\\"}', "scores.csv (not UTF-8"),
        ("", "no header row"),
        pytest.param(PLAIN + "step-2.pt,1\n" * 10_000, "1 to 10,000", id="rows"),
        pytest.param(PLAIN + " " * 2**25, "limit of 32,768 KiB", id="bytes"),
    ],
)
def test_ambiguous_tables_are_refused(content, cause):
    Path("scores.csv").write_bytes(content.encode("cp1252"))
    assert cause in refusal("--scores", "scores.csv")


def test_uniform_baseline_selection_and_dry_run(capsys):
    assert averaged(*NAMES) == pytest.approx(2)
    assert averaged(*sorted(NAMES), "--baseline", "tail") == 3
    Path("tables").mkdir()
    Path("tables/scores.csv").write_text(PLAIN.replace("step", "../step"))
    assert averaged("--scores", "tables/scores.csv", "--baseline", "0.5,0.5,0") == pytest.approx(1.7)
    assert {averaged(*NAMES, "--select", "--seed", str(seed)) for seed in range(12)} == {1, 2, 3}
    assert main(["--scores", "tables/scores.csv", "--dry-run", "--output", "dry.pt"]) == 0
    assert "0.660000" in capsys.readouterr().out
    assert not Path("dry.pt").exists()


def test_wrappers_ties_and_dtypes_survive():
    for value, name in enumerate(NAMES, 1):
        tied = torch.full((4,), float(value), dtype=torch.bfloat16)
        content = {"epoch": value, "model": {"embedding": tied, "head": tied}, "ema": state(0)}
        torch.save(content, name, _use_new_zipfile_serialization=value > 1)
    assert main([*NAMES, "-o", "mean.pth"]) == main([*NAMES, "-o", "mean.safetensors"]) == 0
    content = torch.load("mean.pth", weights_only=True)
    assert content["epoch"] == 3
    assert content["model"]["head"] is content["model"]["embedding"]
    assert_same_state(
        content["model"], dict.fromkeys(["embedding", "head"], torch.full((4,), 2.0).bfloat16())
    )
    assert_same_state(load_file("mean.safetensors"), content["model"])
    assert averaged(*NAMES, "--key", "ema") == 0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda name: os.truncate(name, 300), "truncated"),
        (lambda name: os.remove(name), "no such file"),
        (
            lambda name: torch.save({"model": state(1), "args": Calls(os.remove, NAMES[0])}, name),
            "would run code",
        ),
        (lambda name: torch.save({"v": torch.ones(2, 3)}, name), "'w' is missing"),
        (lambda name: torch.save(state(1) | {"w": torch.ones(3, 2)}, name), "has shape (3, 2)"),
        (lambda name: torch.save(state(1) | {"w": torch.full((2, 3), torch.nan)}, name), "holds NaN"),
        (lambda name: torch.save([1, 2], name), "no state dict"),
    ],
)
def test_a_bad_checkpoint_gives_one_line_and_no_output(spoil, cause):
    spoil(NAMES[1])
    line = refusal(*NAMES)
    assert line.startswith(f"awa-average: {NAMES[1]}: ")
    assert cause in line


def test_inputs_and_other_files_are_not_overwritten():
    os.link(NAMES[0], "alias.pt")
    for output in (NAMES[0], "alias.pt"):
        assert "would overwrite" in refusal(*NAMES, "--force", output=output)
    save_file(state(7), "other.safetensors")
    assert "already exists" in refusal(*NAMES, output="other.safetensors")


def test_sharded_hugging_face_folders(capsys):
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(
        vocab_size=50, n_positions=8, n_embd=16, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0
    )
    models = [GPT2LMHeadModel(config) for _ in range(3)]
    for model, step, shard_size in zip(models, (5, 50, 100), ("1GB", "12KB", "7KB"), strict=True):
        model.save_pretrained(f"run/checkpoint-{step}", max_shard_size=shard_size)
    assert main(["run", "--baseline", "0.2,0.3,0.5", "-o", "mean"]) == 0
    assert sorted(os.listdir("mean")) == sorted(os.listdir("run/checkpoint-100"))
    for name, value in GPT2LMHeadModel.from_pretrained("mean").state_dict().items():
        expected = sum(w * model.state_dict()[name] for w, model in zip((0.2, 0.3, 0.5), models, strict=True))
        torch.testing.assert_close(value, expected)

    capsys.readouterr()
    assert "alter the input" in refusal("run", output="run/checkpoint-5/mean")
    shard = sorted(Path("run/checkpoint-50").glob("model-*"))[1]
    shard.unlink()
    assert f"{shard}: this shard is missing" in refusal("run", output="again")
