import json
import math
import os
import shutil
from itertools import pairwise
from pathlib import Path

import pytest
import torch

import awa_torch as awa
from toys import Clock, Given, advance, assert_same_state, half, mlp, numbers, record

KINDS = ["bern", "race"]


class ReadsEverySnapshot(awa.methods.Method):
    """With a loss that returns the clock, finds out what each snapshot holds."""

    snapshots = "means"

    def choose(self, scorer):
        self.scorer = scorer
        self.values = [float(scorer.losses(scorer.only(i), torch.arange(1))) for i in range(len(scorer))]
        return awa.methods.Choice(scorer.mean_of(0, len(scorer)))


def clock_reading(module, batch):
    return module.time.expand(len(batch))


def snapshot_files(averager):
    return sorted(path for path in averager.run_dir.iterdir() if path.name.startswith(("step-", "mean-")))


@pytest.mark.parametrize("limit", [2, 5, 8])
@pytest.mark.parametrize("steps", [2, 5, 8, 9, 16, 17, 19, 41, 100])
def test_iterates_are_few_and_evenly_spread(tmp_path, limit, steps):
    averager = record(Clock(), tmp_path, steps, max_snapshots=limit, method="final")
    kept = averager.finish().steps
    assert min(steps, (limit + 1) // 2) <= len(kept) <= limit
    assert kept[-1] == steps
    gaps = [b - a for a, b in pairwise([0, *kept])]
    assert len(set(gaps[:-2])) <= 1
    assert max(gaps) <= gaps[0]
    assert len(snapshot_files(averager)) <= limit


@pytest.mark.parametrize(("limit", "steps"), [(2, 7), (5, 23), (8, 8), (8, 16), (8, 19), (8, 100), (2, 5000)])
def test_means_stay_exact_through_thinning(tmp_path, limit, steps):
    method = ReadsEverySnapshot()
    options = {"max_snapshots": limit, "method": method, "loss_fn": clock_reading, "sum_every_n_steps": 1}
    record(Clock(), tmp_path, steps, lambda model, step: model.time.fill_(step**2), **options).finish()
    edges = [0, *method.scorer.steps]
    assert len(edges) - 1 <= limit
    assert edges[-2:] == [steps - 1, steps]
    expected = [sum(step**2 for step in range(a + 1, b + 1)) / (b - a) for a, b in pairwise(edges)]
    assert method.values == pytest.approx(expected, rel=1e-12)


def test_long_float32_segments_do_not_drift(tmp_path):
    model = Clock().float()
    options = {"method": Given([1, 0], "means"), "max_snapshots": 2, "every_n_steps": 10**6}
    record(model, tmp_path, 20_000, lambda m, step: m.time.fill_(1.1 + (step == 1)), **options).finish()
    assert model.time.item() == pytest.approx(1.1 + 1 / 19_999, rel=2e-5)


@pytest.mark.parametrize("method", KINDS)
def test_a_plain_loop_resumes_to_the_same_result(tmp_path, method):
    def wander(model, step):
        for parameter in model.parameters():
            parameter.add_(math.sin(step))

    options = {"method": method, "max_snapshots": 6}
    straight, broken = mlp(), mlp()
    expected = record(straight, tmp_path, 50, wander, **options).finish()
    torch.save(record(broken, tmp_path, 27, wander, **options).state_dict(), tmp_path / "state.pt")
    resumed = record(broken, tmp_path, 0, **options)
    resumed.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    advance(resumed, broken, range(28, 51), wander)
    assert resumed.finish().steps == expected.steps
    assert_same_state(broken, straight)


def test_a_weight_that_is_back_at_its_first_value_resumes_as_one_that_moves(tmp_path):
    def jitter(model, step):
        model.time.fill_(1 + 1e-6 * (step % 4 == 2))

    options = {"method": Given([0, 0, 0, 1, 0], "means"), "every_n_steps": 2, "max_snapshots": 8}
    model = Clock()
    resumed = record(model, tmp_path, 0, **options)
    resumed.load_state_dict(record(model, tmp_path, 4, jitter, **options).state_dict())
    advance(resumed, model, range(5, 10), lambda model, step: model.time.fill_(1 + 1e-6 * (step == 7)))
    resumed.finish()
    assert model.time.item() == pytest.approx(1 + 0.5e-6, abs=1e-12)


@pytest.mark.parametrize("method", KINDS)
def test_nan_snapshots_are_left_out(tmp_path, method):
    model = Clock()
    averager = record(
        model, tmp_path, 6, lambda m, step: m.time.fill_(math.nan if step in (2, 6) else step), method=method
    )
    with pytest.warns(awa.AwaWarning, match=r"NaN or infinite weights were left out \(step 2, 6\)"):
        result = averager.finish()
    assert result.steps == [1, 3, 4, 5]
    assert 1 <= model.time <= 5


def test_a_nan_score_is_left_out_and_ends_the_guarantee(tmp_path):
    def loss(module, batch):
        return half(module, batch) * (math.nan if module.time == 2 else 1)

    with pytest.warns(awa.AwaWarning, match=r"NaN score were left out \(step 2\)"):
        result = record(Clock(), tmp_path, 5, method="bern", loss_fn=loss).finish()
    assert result.weights.tolist() == pytest.approx([0.25, 0, 0.25, 0.25, 0.25])
    assert result.guarantee_kind == "none"


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(
    ("damage", "cause"),
    [(Path.unlink, "is missing"), (lambda path: os.truncate(path, path.stat().st_size - 1), "is truncated")],
)
def test_a_damaged_snapshot_is_named_and_left_out(tmp_path, method, damage, cause):
    averager = record(Clock(), tmp_path, 6, method=method)
    averager.state_dict()  # waits for the writer
    victim = snapshot_files(averager)[2]
    damage(victim)
    with pytest.warns(awa.AwaWarning, match=f"{victim.name} {cause}"):
        assert averager.finish().steps == [1, 2, 4, 5, 6]


@pytest.mark.filterwarnings("ignore:.*there is none yet")
def test_finishing_that_fails_keeps_the_weights_and_can_be_tried_again(tmp_path):
    model = Clock()
    averager = record(model, tmp_path, 4, holdout=None, method="bern")
    with pytest.raises(ValueError, match="needs held-out data"):
        averager.finish()
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        averager.finish(holdout=numbers(), loss_fn=clock_reading)
    assert model.time == 4
    result = averager.finish(holdout=numbers())
    assert (
        torch.load(result.checkpoint_path, weights_only=True)["time"]
        == model.time.item()
        == pytest.approx(2.5)
    )
    with pytest.raises(RuntimeError, match="has finished"):
        averager.step()


def test_a_run_that_cannot_fit_is_refused(tmp_path):
    with pytest.raises(OSError, match="Lower max_snapshots"):
        record(Clock(), tmp_path, 1, max_snapshots=10**15)


def test_deleting_removes_only_our_snapshots(tmp_path):
    model = Clock()
    averager = record(model, tmp_path, 6)
    with pytest.raises(RuntimeError, match="still training"):
        awa.delete_snapshots(averager.run_dir)
    averager.finish()
    theirs = [averager.run_dir / name for name in ("notes.txt", "step-3.safetensors")]
    for path in theirs:
        path.write_text("mine")
    awa.delete_snapshots(tmp_path)
    assert snapshot_files(averager) == theirs[1:]
    assert theirs[0].exists()
    for which, time in (("final", 6), ("adaptive", 3.5)):
        averager.load(which)
        assert model.time.item() == pytest.approx(time)
    with pytest.raises(ValueError, match="were deleted"):
        averager.finish()
    with pytest.raises(FileNotFoundError, match="no awa-torch run"):
        awa.delete_snapshots(tmp_path / "elsewhere")


class TestFormatVersion1:
    """These files were written by the first release. They must never be regenerated."""

    @pytest.fixture
    def folder(self, tmp_path):
        return shutil.copytree(Path(__file__).parents[2] / "fixtures" / "version-1", tmp_path / "copy")

    @pytest.mark.parametrize("kind", ["iterates", "means"])
    def test_runs_open_and_finish(self, folder, kind):
        model, stored = Clock(), awa.Result.read(folder / kind)
        assert stored.steps == {"iterates": [4, 8, 11], "means": [2, 8, 10, 11]}[kind]
        method = {"iterates": stored.method, "means": "race"}[kind]  # the tournament chose among the means
        averager = awa.Averager(model, folder, loss_fn=half, method=method, verbose=False)
        averager.load("final", run_dir=folder / kind)
        assert model.time == 11
        averager.load("uniform", run_dir=folder / kind)
        assert model.time.item() == pytest.approx({"iterates": 23 / 3, "means": 6}[kind])
        again = averager.finish(run_dir=folder / kind, holdout=numbers() if kind == "means" else None)
        assert again.steps == stored.steps
        assert again.losses == stored.losses

    def test_checkpoint_state_resumes(self, folder):
        model = Clock()
        averager = record(model, folder / "means", 0, method=Given([0.25] * 4, "means"), max_snapshots=4)
        averager.load_state_dict(json.loads((folder / "state.json").read_text()))
        advance(averager, model, [12, 13])
        assert averager.finish().steps == [4, 8, 12, 13]
        assert model.time.item() == pytest.approx((2.5 + 6.5 + 10.5 + 13) / 4)

    @pytest.mark.parametrize("name", ["run.json", "result.json", "state.json"])
    def test_newer_versions_are_refused(self, folder, name):
        for path in folder.rglob(name):
            path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
        averager = record(Clock(), folder, 0)
        attempts = {
            "run.json": lambda: averager.finish(run_dir=folder / "means"),
            "result.json": lambda: awa.Result.read(folder / "means"),
            "state.json": lambda: averager.load_state_dict(json.loads((folder / "state.json").read_text())),
        }
        with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
            attempts[name]()
