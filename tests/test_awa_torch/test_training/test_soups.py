"""Soups in an Averager's model, and by the command on the same runs."""

import json
import math
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import save_file
from torch import nn

import awa_torch as awa
from toys import assert_same_state, batches, blobs, mlp, state_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def point(*position):
    model = nn.Linear(len(position), 1, bias=False)
    model.weight.data[0] = torch.tensor(position)
    return model


def distance(model):
    return model.weight.square().sum().item()


def averager_of(model, evaluate=distance, dirpath="sweep", **options):
    return awa.Averager(model, dirpath, **{"evaluate": evaluate, "mode": "min", "verbose": False} | options)


def finished_run(model, name, **options):
    """Its result is the model as it is."""
    averager = averager_of(model, method="final", tensorboard=f"logs/{name}", **options)
    averager.step()
    averager.step()
    return averager.finish()


def all_files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def naive_soup(points, loss):
    ranking = sorted(sorted(points), key=lambda name: loss(points[name]))
    soup, refusals = ranking[:1], 0
    for name in ranking[1:]:
        before, after = (loss(sum(points[n] for n in names) / len(names)) for names in (soup, [*soup, name]))
        soup, refusals = ([*soup, name], 0) if after < before - 1e-6 * abs(before) else (soup, refusals + 1)
        if refusals == 3:
            break
    return soup


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from(["min", "max"]), st.sampled_from([0, 1, 4]))
def test_a_soup_is_never_worse_than_the_best_run_and_ignores_their_order(seed, count, mode, digits):
    def loss(position):
        """Rugged, and rounded so that there are ties."""
        return round(float(position.square().sum() + (3 * position @ direction).sin()), digits)

    def measure(state):
        calls.append(loss(state["weight"][0]))
        return calls[-1] * (1 if mode == "min" else -1)

    generator, calls = torch.Generator().manual_seed(seed), []
    direction, *positions = torch.randn(count + 1, 3, generator=generator)
    points = {f"m{number}.pt": position for number, position in enumerate(positions)}
    expected, model = naive_soup(points, loss), point(9.0, 9, 9)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        for name, position in points.items():
            torch.save({"weight": position[None].clone()}, f"{folder}/{name}")
        paths = [f"{folder}/m{number}.pt" for number in torch.randperm(count, generator=generator).tolist()]
        in_memory = averager_of(model, lambda m: measure(m.state_dict()), f"{folder}/soups", mode=mode).soup(
            runs=paths
        )
        options = {
            "evaluate": lambda path: measure(torch.load(path)),
            "mode": mode,
            "soup": True,
            "verbose": False,
        }
        assert len(calls) <= 2 * count
        on_disk = awa.average_checkpoints(paths[::-1], f"{folder}/out/soup.pt", **options)
        assert len(calls) <= 4 * count
        for result, state in (
            (in_memory, model.state_dict()),
            (on_disk, torch.load(on_disk.checkpoint_path)),
        ):
            assert result.details["soup"]["members"] == expected
            torch.testing.assert_close(state["weight"][0], sum(map(points.get, expected)) / len(expected))
            assert abs(result.losses["adaptive"]) == abs(loss(state["weight"][0]))
            assert loss(state["weight"][0]) <= min(map(loss, positions))


@pytest.mark.parametrize("dirpath", ["sweep", "memory://soups/sweep"])
def test_the_runs_in_a_dirpath_make_a_soup_that_is_stored_apart(dirpath, monkeypatch):
    monkeypatch.setenv("AWA_STAGING_DIR", "staging")
    for name, position in {"a": (2.0, 0), "b": (-2.0, 0.5), "far": (9.0, 9)}.items():
        finished_run(point(*position), name, dirpath=dirpath, keep_snapshots=name == "a")
    shutil.rmtree("staging", ignore_errors=True)
    before, model = all_files("sweep"), point(5.0, 5)
    averager = averager_of(model, dirpath=dirpath, tensorboard="board")
    result = averager.soup()
    assert model.weight.tolist() == [[0, 0.25]]
    assert result.losses == {"a": 4, "b": 4.25, "far": 162, "adaptive": 0.0625}
    assert "against 4 for the best run, a." in str(result)
    assert "b (in the soup)      4.25  +0.25\nfar " in str(result)
    assert before.items() <= all_files("sweep").items()
    assert str(awa.Result.read(f"{dirpath}/{result.run_dir.name}")) == str(result)
    assert_same_state(torch.load(result.checkpoint_path), model)
    assert b"awa/soup/losses" in next(Path("board").iterdir()).read_bytes()
    for which, position in {"final": [2, 0], "adaptive": [0, 0.25]}.items():
        averager.load(which)
        assert model.weight.tolist() == [position]
    assert averager.soup().losses == result.losses  # a soup is no member of the next

    def from_file(path):
        return torch.load(path)["weight"].square().sum()

    assert awa.average_checkpoints(dirpath, "a.pt", evaluate=from_file, mode="min").losses == result.losses


def test_members_that_cannot_be_used_are_left_out_with_the_reason():
    finished_run(point(1.0, 0), "good")
    finished_run(point(1.0, 0, 0), "wider")
    (finished_run(point(0.0, 0), "damaged").run_dir / "adaptive.safetensors").write_bytes(b"")
    training = averager_of(point(0.0, 0))
    training.step()
    torch.save(point(math.nan, 0).state_dict(), "nan.pt")
    torch.save({"bias": torch.ones(1)}, "other.pt")
    model = point(5.0, 5)
    result = averager_of(model).soup(runs=[*Path("sweep").iterdir(), "nan.pt", "other.pt", "absent.pt"])
    causes = ["has shape", "header", "still training", "not finite", "it has no 'weight'", "absent.pt"]
    reasons = result.details["soup"]["left_out"].values()
    assert [sum(cause in reason for reason in reasons) for cause in causes] == [1] * 6
    assert model.weight.tolist() == [[1, 0]]
    assert "holds the best run, good" in str(result)
    assert "no other run to mix" in str(result)
    with pytest.raises(RuntimeError, match="still training"):
        training.soup()


def test_anything_that_can_be_a_rival_can_be_a_member():
    save_file(point(-1.0, 1).state_dict(), "a.safetensors")
    torch.save({"state_dict": point(9.0, 9).state_dict(), "ema": point(-1.0, -1).state_dict()}, "b.pt")
    model = point(1.0, -1)
    runs = [model, point(1.0, 1).state_dict(), "a.safetensors", Path("b.pt")]
    result = averager_of(model).soup(runs=runs)
    assert set(result.losses) == {"runs[0]", "runs[1]", "a.safetensors", "b.pt", "b.pt (ema)", "adaptive"}
    assert model.weight.abs().sum() < 1e-6
    named = averager_of(model).soup(runs={"final": point(1.1, 0), "file": "a.safetensors"})
    assert named.details["soup"]["members"] == ["./final", "file"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_soup_that_fails_leaves_the_model_and_the_runs_as_they_were(error):
    def evaluate(model):
        raise error

    finished_run(point(1.0, 0), "a")
    before, model = all_files("sweep"), point(5.0, 5)
    with pytest.raises((KeyboardInterrupt, ValueError)):
        averager_of(model, evaluate).soup()
    with pytest.raises(ValueError, match=r"There is no run in .*elsewhere"):
        averager_of(model).soup(runs="elsewhere")
    with pytest.raises(ValueError, match=r"No run in .*sweep can be used.*has shape"):
        averager_of(point(1.0)).soup()
    with pytest.raises(TypeError, match="runs must be a folder"):
        averager_of(model).soup(runs=model)
    assert (model.weight.tolist(), all_files("sweep"), len(os.listdir("sweep"))) == ([[5, 5]], before, 1)


def scaled(scale, *position):
    model = point(*position)
    model.scale = scale
    return model


def scaled_losses(model, batch):
    return (model.scale * model.weight).square().sum().expand(len(batch[0]))


def random_losses(model, batch):
    return scaled_losses(model, batch) * (1 + 0.15 * torch.rand(()))


@pytest.mark.parametrize(
    "scoring",
    [
        {"evaluate": lambda model: distance(model) * model.scale**2},
        {"evaluate": None, "mode": None, "loss_fn": random_losses, "holdout": batches(16)},
        {"evaluate": None, "mode": None, "loss_fn": scaled_losses, "holdout": batches(16)},
    ],
    ids=["evaluate", "random", "loss_fn"],
)
def test_a_run_that_was_built_with_other_settings_is_left_out_or_stops_the_soup(scoring):
    finished_run(scaled(1, 1.1, 0), "a", **scoring)
    finished_run(scaled(1, -1.1, 0.6), "b", **scoring)
    finished_run(scaled(9, 0.2, 0), "c", **scoring)
    result = averager_of(scaled(1, 5.0, 5), **scoring).soup()
    assert result.details["soup"]["members"] == ["a", "b"]
    assert "built with other settings" in result.details["soup"]["left_out"]["c"]
    with pytest.raises(ValueError, match="The best run, a, is another model here"):
        averager_of(scaled(9, 5.0, 5), **scoring).soup()
    on_other_data = averager_of(scaled(1, 5.0, 5), lambda model: 7 + distance(model)).soup()
    assert not on_other_data.details["soup"]["left_out"]


def test_buffers_follow_the_rules_of_any_average():
    def member(sign):
        model = mlp(nn.BatchNorm1d(8), nn.BatchNorm1d(8))
        model[0].weight.data += sign * (1 + sign / 10)
        model[1].running_mean += sign
        model.register_buffer("mask", torch.tensor([sign > 0, sign < 0]).float())
        return model

    model, start = member(0), mlp()[0].weight
    runs = {"best": member(-1), "other": member(1)}
    averager_of(model, lambda m: (m[0].weight - start).abs().sum(), train_data=batches()).soup(runs=runs)
    assert model.mask.tolist() == [0, 1]
    torch.testing.assert_close(model[1].running_mean, model[0](blobs().tensors[0]).mean(0))
    assert_same_state(state_of(model[2]), state_of(runs["best"][2]))  # frozen in every run


def test_adapters_with_starts_of_their_own_are_not_averaged_apart():
    def adapter(seed, sign):
        torch.manual_seed(seed)
        model = nn.ModuleDict({"lora_A": nn.Linear(64, 8, bias=False), "lora_B": nn.Linear(8, 1, bias=False)})
        nn.init.constant_(model["lora_B"].weight, sign)
        return model

    runs = {"a": adapter(0, 1), "b": adapter(0, -2), "c": adapter(1, -1.5)}
    result = averager_of(adapter(2, 0), lambda model: distance(model["lora_B"])).soup(runs=runs)
    assert result.details["soup"]["members"] == ["a", "b"]
    assert "awa-average joins" in result.details["soup"]["left_out"]["c"]
    assert json.loads((result.run_dir / "result.json").read_text())["method"] == "soup"
