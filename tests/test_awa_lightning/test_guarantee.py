"""Each row of the table of held-out data, checked by watching which examples go where."""

from collections import defaultdict
from itertools import combinations

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, RandomSampler

import awa_torch as awa
from awa_lightning import withhold_second_half
from rigs import Classifier, callback, fit
from toys import batches, numbers


class WeightFingerprint(pl.LightningModule):
    """Its weight counts the steps. It notes the step at which each example first trained."""

    def __init__(self):
        super().__init__()
        self.time = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
        self.first_trained, self.scored, self.choosing = {}, defaultdict(list), False
        self.measured = set()

    def training_step(self, batch, index):
        for example in batch.tolist():
            self.first_trained.setdefault(example, self.global_step + 1)
        return -self.time

    def validation_step(self, batch, index):
        self.log("val_loss", -self.time.item())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1)

    def loss(self, batch):
        if self.choosing:
            self.scored[self.time.item()] += batch.tolist()
        elif self.global_step:
            self.measured.update(batch.tolist())
        return torch.full((len(batch),), 0.5)


def watched(method_class, model):
    class Watched(method_class):
        def choose(self, scorer):
            model.choosing = True
            choice = super().choose(scorer)
            model.choosing = False
            return choice

    return Watched()


def held_out():
    return numbers(200, start=1000)


def split(epochs, **options):
    return withhold_second_half(range(101), epochs, batch_size=4, **options)


MODES = {
    "split, 1 epoch": lambda: {"train": split(1), "max_epochs": 1},
    "split, 3 epochs": lambda: {"train": split(3), "max_epochs": 3},
    "split, 4 epochs, validation": lambda: {"train": split(4), "max_epochs": 4, "val": held_out()},
    "split, workers": lambda: {"train": split(2, num_workers=1, persistent_workers=True)},
    "split, trained longer than planned": lambda: {"train": split(2), "max_epochs": 6},
    "one pass": lambda: {"max_epochs": 1},
    "one pass, validation": lambda: {"max_epochs": 1, "val": held_out()},
    "one pass, accumulation": lambda: {"max_epochs": 1, "accumulate_grad_batches": 2},
    "one pass by max_steps": lambda: {"max_epochs": None, "max_steps": 21},
    "validation": lambda: {"val": held_out()},
    "validation that never ran": lambda: {
        "val": held_out(),
        "check_val_every_n_epoch": 9,
        "num_sanity_val_steps": 0,
    },
    "holdout": lambda: {"holdout": held_out()},
}


def run(folder, method_class=awa.methods.OnlineToBatch, *others, holdout=None, **options):
    model = WeightFingerprint()
    ours = callback(
        loss_fn=WeightFingerprint.loss, method=watched(method_class, model), holdout=holdout, max_snapshots=12
    )
    fit(
        folder,
        ours,
        *others,
        model=model,
        **{"train": DataLoader(range(96), 4, shuffle=True), "val": None} | options,
    )
    return model, ours.result


@pytest.mark.parametrize(
    ("mode", "method"),
    [(mode, awa.methods.OnlineToBatch) for mode in MODES]
    + [
        (mode, method)
        for mode in ("validation", "holdout")
        for method in (awa.methods.Bern, awa.methods.Peel)
    ],
)
def test_scoring_sets_are_disjoint_and_unseen_by_every_scored_snapshot(tmp_path, mode, method):
    options = MODES[mode]()
    model, result = run(tmp_path, method, **options)
    assert result.guarantee_kind == "convex"
    scored = [step for step, score in zip(result.steps, result.scores, strict=True) if not score.isnan()]
    assert list(model.scored) == scored
    assert len(scored) >= (1 if "longer" in mode else len(result.steps) // 2 - 1)
    examples = [example for own in model.scored.values() for example in own]
    assert len(examples) == len(set(examples))
    assert all(model.first_trained.get(example, 10**6) > max(scored) for example in examples)
    if mode.startswith(("split", "one pass")):
        assert set(examples) <= set(model.first_trained)
    if "val" in options and mode.startswith(("split", "one pass")):
        assert model.measured >= set(range(1000, 1200))
    elif "val" in options or "holdout" in options:
        assert model.measured.isdisjoint(examples)
        assert "did not choose" in result.measured_on
    else:
        assert "not held-out losses" in result.measured_on


def test_in_one_pass_snapshot_i_is_scored_on_the_batch_of_snapshot_i_plus_half(tmp_path):
    model, _ = run(tmp_path, train=numbers(24, batch_size=1), max_epochs=1)
    assert model.scored == {step: [step + 12 - 1] for step in range(2, 13, 2)}


def test_the_races_stages_are_disjoint_and_apart_from_the_report(tmp_path):
    calls = []

    class Spied(awa.methods.Race):
        def __init__(self):
            super().__init__(bounded=True)

        def choose(self, scorer):
            def losses(weights, examples):
                losses = scorer.losses(weights, examples)
                calls.append(frozenset(example for own in model.scored.values() for example in own))
                model.scored.clear()
                return losses

            return super().choose(awa.methods.Scorer(**vars(scorer) | {"losses": losses}))

    model = WeightFingerprint()
    ours = callback(loss_fn=WeightFingerprint.loss, method=watched(Spied, model))
    fit(tmp_path, ours, model=model, train=numbers(96, 4), val=held_out())
    parts = [*set(calls), model.measured, set(model.first_trained)]
    assert len(set().union(*calls)) == 160
    assert all(first.isdisjoint(second) for first, second in combinations(parts, 2))
    assert ours.result.guarantee_kind == "exact"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "max_epochs": 1,
            "train": DataLoader(range(96), 4, sampler=RandomSampler(range(96), replacement=True)),
        },
    ],
)
def test_repeated_examples_get_a_warning_with_both_remedies(tmp_path, options):
    with pytest.warns(awa.AwaWarning, match="validation loader.*withhold_second_half"):
        _, result = run(tmp_path, **options)
    assert result.guarantee.startswith("No guarantee")
    assert len(result.steps) == 12


@pytest.mark.parametrize("method", [awa.methods.Bern, awa.methods.Race])
def test_other_methods_without_held_out_data_are_refused(tmp_path, method):
    with pytest.raises(ValueError, match="needs held-out data"):
        run(tmp_path, method)
    assert not (tmp_path / "awa").exists()


@pytest.mark.parametrize("separate", [False, True])
def test_validation_that_steers_training_ends_the_guarantee(tmp_path, separate):
    holdout = numbers(start=5000) if separate else None
    _, result = run(tmp_path, awa.methods.Bern, EarlyStopping("val_loss"), val=held_out(), holdout=holdout)
    assert ("EarlyStopping" in result.guarantee, result.guarantee_kind == "none") == (
        not separate,
        not separate,
    )


def test_validating_on_the_training_data_ends_the_guarantee(tmp_path):
    data = range(96)
    _, result = run(tmp_path, train=DataLoader(data, 4), val=DataLoader(data, 8))
    assert "also in the training data" in result.guarantee


def test_a_pass_resumed_midway_ends_the_guarantee(tmp_path):
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=10)
    run(tmp_path, awa.methods.OnlineToBatch, saver, max_steps=10, max_epochs=1, enable_checkpointing=True)
    _, result = run(tmp_path, max_epochs=1, ckpt_path=tmp_path / "epoch=0-step=10.ckpt")
    assert "resumed" in result.guarantee


class ManualPlateau(Classifier):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch, index))
        self.optimizers().step()

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)]


@pytest.mark.parametrize("separate", [False, True])
@pytest.mark.parametrize("steering", ["EarlyStopping", "ReduceLROnPlateau"])
def test_a_lapse_is_stored_with_the_run(tmp_path, steering, separate):
    options = {"method": "race", "loss_fn": awa.losses.brier, "max_snapshots": 4}
    ours = callback(holdout=batches(160, 2) if separate else None, **options)
    stoppers = [EarlyStopping("val_loss")] if steering == "EarlyStopping" else []
    fit(tmp_path, ours, *stoppers, model=Classifier() if stoppers else ManualPlateau())
    assert (steering in ours.result.guarantee) != separate

    def again(holdout):
        return callback(**options).finish(Classifier(), run_dir=ours.run_dir, holdout=holdout).guarantee

    assert steering in again(batches(160, 1))
    assert (steering in again(batches(160, 2))) != separate


def test_validating_on_one_of_several_training_loaders_ends_the_guarantee(tmp_path):
    class Two(Classifier):
        def training_step(self, batch, index):
            return sum(Classifier.training_step(self, part, index) for part in batch.values())

    ours, val = callback(method="race", max_snapshots=4), batches(160, 1)
    fit(tmp_path, ours, model=Two(), train={"a": batches(), "b": val}, val=val)
    assert "also in the training data" in ours.result.guarantee
