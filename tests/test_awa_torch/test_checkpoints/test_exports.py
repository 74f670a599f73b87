"""Averages of our own runs, made without the model. test_exports_beside_training.py has another process."""

import json
import os
from pathlib import Path

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils import prune

import awa_torch as awa
from awa_torch._checkpoints.command import main
from awa_torch._storage.reading.onlooker import WatchedFile
from awa_torch.methods import EMA, Tail
from awa_transformers import AdaptiveWeightedAveraging
from recordings import flip_a_bit
from rigs import Classifier, callback, fit
from toys import Clock, advance, record


class Net(nn.Module):
    """`after_step` is what its training does besides moving the weights."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(16, 16), nn.Linear(16, 16)

    def after_step(self, step):
        pass


class Tied(Net):
    def __init__(self):
        super().__init__()
        self.second.weight = self.first.weight


class Masked(Net):
    def __init__(self):
        super().__init__()
        prune.identity(self.first, "weight")

    def after_step(self, step):
        self.first.weight_mask.copy_(torch.rand(16, 16) < 0.5)


class Pruned(Net):
    def after_step(self, step):
        self.first.weight[:, : step // 8] = 0


class Constrained(Net):
    def after_step(self, step):
        self.first.weight /= self.first.weight.norm(dim=1, keepdim=True)
        self.second.weight.copy_(torch.randn(16, 16).sign())


class Normed(Net):
    def __init__(self):
        super().__init__()
        self.norm, self.stopped = nn.BatchNorm1d(16), nn.BatchNorm1d(16)

    def after_step(self, step):
        for layer in [self.norm, self.stopped][: 1 + (step < 40)]:
            layer(torch.randn(8, 16) + step)


class Buffered(Net):
    def __init__(self):
        super().__init__()
        for name in ("queue", "codebook", "declared", "constant"):
            self.register_buffer(name, torch.randn(16, 16))
        self.teacher = nn.Linear(16, 16).requires_grad_(False)

    def after_step(self, step):
        self.queue.normal_()
        self.declared.normal_()
        self.codebook += 0.01 * torch.randn(16, 16)
        self.teacher.weight.lerp_(self.first.weight, 0.1)


class Unusual(Net):
    def __init__(self):
        super().__init__()
        self.first.bfloat16()
        self.phase, self.step = nn.Parameter(torch.randn(4, dtype=torch.complex64)), 0

    def after_step(self, step):
        self.step = step

    def get_extra_state(self):
        return {"step": self.step}

    def set_extra_state(self, state):
        self.step = state["step"]


def train(model, folder, steps=64, **options):
    options = {"method": "uniform", "batchnorm_examples": 0, "max_snapshots": 8, "verbose": False} | options
    averager = awa.Averager(model, folder, **options)
    with torch.no_grad():
        for step in range(1, steps + 1):
            for parameter in filter(lambda p: p.requires_grad, model.parameters()):
                parameter += 0.05 * torch.randn_like(parameter)
            getattr(model, "after_step", int)(step)
            averager.step()
    averager._run.recording._writer.wait()
    return averager


def exported(run, output, **options):
    awa.average_checkpoints(run, output, verbose=False, **options)
    return load_file(output) if output.suffix == ".safetensors" else torch.load(output)


def files_in(folder):
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in [folder, *folder.rglob("*")]}


@pytest.mark.parametrize("recorded", ["means", "means up to a checkpoint", "iterates"])
@pytest.mark.parametrize("kind", [Net, Tied, Masked, Pruned, Constrained, Normed, Buffered, Unusual])
def test_an_export_is_what_finishing_gives_for_that_window(tmp_path, kind, recorded):
    torch.manual_seed(0)
    rules = {"declared": "average", "second.bias": "keep"} if kind is Buffered else {}
    steps, method = (61 if "checkpoint" in recorded else 64), "final" if recorded == "iterates" else "uniform"
    limit = 12 if "means" in recorded else 70
    averager = train(model := kind(), tmp_path, steps, method=method, state_rules=rules, max_snapshots=limit)
    averager.state_dict()
    name, before = f"out.{'pt' if kind is Unusual else 'safetensors'}", files_in(averager.run_dir)
    live = exported(averager.run_dir, tmp_path / f"live-{name}", steps=(33, None))
    assert files_in(averager.run_dir) == before
    result = averager.finish(method=Tail((steps - 32) / steps))
    assert result.summary == f"mean of steps 33 to {steps}"
    for output in (live, exported(averager.run_dir, tmp_path / name, steps=(33, None))):
        torch.testing.assert_close(output, dict(model.state_dict()))


def test_an_export_from_a_url_fetches_only_the_files_of_its_window(tmp_path, monkeypatch):
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path))
    train(Normed(), url := f"memory://{tmp_path.name}", 61).state_dict()
    held, hold = set(), WatchedFile.hold
    monkeypatch.setattr(WatchedFile, "hold", lambda file: held.add(file.path.name[:4]) or hold(file))
    exported(url, tmp_path / "out.pt", last=0.5)
    assert held == {"stat", "mean", "sum-"}


def test_a_snapshot_that_is_dropped_midway_starts_the_export_again(tmp_path, monkeypatch):
    averager, hold = (
        record(model := Clock(), tmp_path, 16, method="uniform", max_snapshots=4),
        WatchedFile.hold,
    )

    def train_on_first(file):
        for last in (32, 48, 64):
            advance(averager, model, range(int(model.time) + 1, last + 1))
            averager.state_dict()
        return hold(file)

    averager.state_dict()
    monkeypatch.setattr(WatchedFile, "hold", train_on_first)
    assert exported(averager.run_dir, tmp_path / "out.pt", last=0.5)["time"] == 48.5


def refusal(capsys, *arguments):
    assert main(list(map(str, arguments))) == 1
    return capsys.readouterr().err


def test_what_cannot_be_exported_is_refused_and_nothing_is_written(tmp_path, capsys):
    def refused(run, *options, output="out/model.pt"):
        said = refusal(capsys, run, *options, "-o", tmp_path / output)
        assert not any((tmp_path / "out").glob("*"))
        return said

    nn.utils.parametrizations.spectral_norm((spectral := Net()).first)
    spectral.after_step = lambda step: spectral.first.weight
    assert "finish(run_dir=...)" in refused(train(spectral, tmp_path / "a").run_dir)
    old = Path(__file__).parents[2] / "fixtures/version-4/finished/line/awa"
    assert "an earlier release recorded it" in refused(old)
    (run := (averager := train(Net(), tmp_path / "b")).run_dir).parent.joinpath("empty").mkdir()
    assert "holds no" in refused(run.parent / "empty")
    assert "has only steps 1 to 64" in refused(run, "--steps", "100:200")
    assert "--last 10%" in refused(run, "--last", "10")
    assert "pass --like" in refused(run, output="out/folder")
    assert "leave out the other options" in refused(run, "--best", "3")
    assert "the run's own folder" in refused(run, output=run / "model.pt")
    for state, words in [
        (nn.Linear(2, 2).state_dict(), "has no place for second.bias"),
        (Normed().state_dict(), "the run's model has no norm.bias"),
        (Net().state_dict() | {"first.bias": torch.ones(3)}, "has the shape (3,) there"),
    ]:
        torch.save(state, like := tmp_path / "like.pt")
        assert words in refused(run, "--like", like)
    averager.finish()
    flip_a_bit(max(run.glob("mean-*")))
    assert "does not match its checksum" in refused(run)
    next(run.glob("layout-*")).unlink()
    assert "A file of the run is missing" in refused(run)
    awa.delete_snapshots(run)
    assert "its snapshots were deleted" in refused(run)
    (run / "ranks-differ.txt").touch()
    assert "only rank 0's" in refused(run)


def test_a_dry_run_lists_the_windows_and_a_far_one_is_a_caution(tmp_path, capsys):
    run = record(Clock(), tmp_path, 64, method="uniform", max_snapshots=4).finish().run_dir
    assert main([str(run), "--last", "10%", "--dry-run"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split() for line in lines[3:8]] == [
        ["1", "16", "100.0%"],
        ["17", "32", "75.0%"],
        ["33", "48", "50.0%"],
        ["49", "63", "25.0%"],
        ["64", "64", "1.6%"],
    ]
    assert "you asked for steps 59 to 64, and the nearest on offer are 64 to 64" in lines[-1]
    assert "max_snapshots" in lines[-1]


def test_a_search_keeps_to_the_range_and_a_share_counts_checkpoints_too(tmp_path):
    def distance(path):
        return abs(torch.load(path)["time"].item() - 10)

    averager = record(Clock(), tmp_path, 64, method="uniform", max_snapshots=8)
    averager.state_dict()
    assert exported(tmp_path, tmp_path / "a.pt", evaluate=distance, mode="min", last=0.5)["time"] == 36.5
    for step in range(10):
        torch.save({"time": torch.tensor(float(step))}, tmp_path / f"step-{step}.pt")
    assert exported(sorted(tmp_path.glob("step-*")), tmp_path / "b.pt", last=0.2)["time"] == 8.5


def test_like_a_lightning_checkpoint(tmp_path):
    ours = callback(method=Tail(0.5), as_best=False, batchnorm_examples=0)
    model, trainer = fit(tmp_path, ours, model=Classifier(batchnorm=True), enable_checkpointing=True)
    like, first = trainer.checkpoint_callback.best_model_path, ours.result.details["first_steps"]
    start = first[int(ours.result.weights.nonzero()[0])]
    exported(ours.run_dir, output := tmp_path / "half.ckpt", like=like, steps=(start, None))
    loaded = Classifier.load_from_checkpoint(output, batchnorm=True)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())


def test_a_second_copy_of_the_model_gets_the_average_too_and_another_model_is_named(tmp_path):
    model, other = Net(), Net().state_dict()
    other["first.weight"] = model.first.weight.detach().clone()  # they share a layer
    twin = {name: value.clone() for name, value in model.state_dict().items()}
    torch.save(
        {"state_dict": model.state_dict(), "twin": twin, "teacher": other}, like := tmp_path / "like.pt"
    )
    run = train(model, tmp_path / "runs").finish().run_dir
    with pytest.warns(awa.AwaWarning, match="teacher is not averaged"):
        output = exported(run, tmp_path / "out.pt", like=like)
    expected = {"state_dict": model.state_dict(), "twin": model.state_dict(), "teacher": other}
    torch.testing.assert_close(output, expected)


def gpt2():
    torch.manual_seed(0)
    return hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=32, n_positions=8, n_embd=16, n_layer=1, n_head=2))


@pytest.mark.filterwarnings("ignore:.*(fan_in_fan_out|Could not find a config|Unable to fetch)")
@pytest.mark.parametrize("lora", [False, True])
def test_like_a_folder_of_transformers_or_peft(tmp_path, lora):
    tokens = torch.randint(32, (16, 8))
    model = peft.get_peft_model(gpt2(), peft.LoraConfig(modules_to_save=["ln_f"])) if lora else gpt2()
    options = {"learning_rate": 0.03, "report_to": "none", "use_cpu": True, "disable_tqdm": True}
    arguments = hf.TrainingArguments(tmp_path, max_steps=8, save_steps=4, **options)
    ours, rows = (
        AdaptiveWeightedAveraging(method=Tail(0.5), verbose=False),
        [{"input_ids": t, "labels": t} for t in tokens],
    )
    hf.Trainer(model, arguments, train_dataset=rows, callbacks=[ours]).train()
    like, output = tmp_path / "checkpoint-4", tmp_path / "half"
    awa.average_checkpoints(ours.run_dir, output, like=like, last=0.5, verbose=False)
    loaded = (
        peft.PeftModel.from_pretrained(gpt2(), output) if lora else hf.GPT2LMHeadModel.from_pretrained(output)
    )
    torch.testing.assert_close(loaded.eval()(tokens).logits, model.eval()(tokens).logits)


def test_a_frozen_base_comes_from_like_and_must_be_the_runs_own(tmp_path, monkeypatch):
    monkeypatch.setattr("awa_torch._model.state.LARGE_BYTES", 0)
    for parameter in (model := Net()).first.parameters():
        parameter.requires_grad_(False)._is_hf_initialized = True
    torch.save(model.state_dict(), own := tmp_path / "own.pt")
    torch.save(Net().state_dict(), other := tmp_path / "other.pt")
    run = train(model, tmp_path / "runs").finish().run_dir
    torch.testing.assert_close(exported(run, tmp_path / "a.pt", like=own), model.state_dict())
    with pytest.raises(ValueError, match="is not that of the frozen base"):
        exported(run, tmp_path / "b.pt", like=other)
    with pytest.warns(awa.AwaWarning, match="the output lacks it"):
        assert set(exported(run, tmp_path / "c.pt")) == {"second.weight", "second.bias"}


def test_a_run_that_trains_is_not_finished_by_another(tmp_path):
    training = record(Clock(), tmp_path, 8, method="uniform")
    with pytest.raises(RuntimeError, match=r"still training.*awa-average"):
        record(Clock(), tmp_path, 0, method="uniform").finish(run_dir=training.run_dir)
    assert training.finish().summary == "mean of steps 1 to 8"


def test_each_model_of_a_run_keeps_a_file_of_its_own(tmp_path):
    averager = record(Clock(), tmp_path, 32, method="tail")
    paths = [averager.finish(method=Tail(share)).checkpoint_path for share in (0.25, 0.5, 0.25)]
    assert [path.name for path in paths] == ["result-tail.pt", "result-tail-2.pt", "result-tail.pt"]
    assert [torch.load(path)["time"].item() for path in paths] == [28.5, 24.5, 28.5]
    record_ = json.loads((stored := averager.run_dir / "result.json").read_text())
    del record_["details"]["checkpoints_written"]  # as an earlier release wrote it
    stored.write_text(json.dumps(record_))
    assert averager.finish(method=Tail(1.0)).checkpoint_path.name == "result-tail-3.pt"


def test_an_ema_that_the_snapshots_cannot_resolve_is_refused_or_called_what_it_is(tmp_path):
    with pytest.raises(ValueError, match=r"spans about 100 steps.* 625 steps apart.*decay of 0\.998 or more"):
        record(Clock(), tmp_path, 1, method=EMA(0.99), total_steps=20_000)
    assert not os.listdir(tmp_path)
    averager = record(model := Clock(), tmp_path, 0, method=EMA(0.9), max_snapshots=4)
    advance(averager, model, range(1, 257))
    with pytest.warns(awa.AwaWarning, match="90% of its weight really goes to the mean of steps 193 to 255"):
        averager.finish()
    options = {"method": "uniform", "compare": [EMA(0.9), EMA(0.999)], "max_snapshots": 4}
    notes = record(Clock(), tmp_path, 256, **options).finish().notes
    assert [note[:15] for note in notes if "really" in note] == ["In the row ema:"]


def test_an_ema_of_means_is_near_the_real_one(tmp_path):
    torch.manual_seed(0)
    model, real = nn.Linear(500, 1, bias=False), torch.zeros(1, 500)
    averager = awa.Averager(model, tmp_path, method=EMA(0.99), total_steps=2000, verbose=False)
    for _ in range(2000):
        real.lerp_(nn.init.normal_(model.weight).detach(), 0.01)
        averager.step()
    averager.finish()
    assert (model.weight - real).std() < 0.4 * real.std()
