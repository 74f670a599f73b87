"""A soup of the trials of a sweep."""

import warnings

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from awa_lightning import AdaptiveWeightedAveraging
from awa_torch import AwaWarning
from regressors import Regressor, lines
from toys import assert_same_state

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def trial(folder, seed, *callbacks):
    """Each sees few examples, so their mean is the better model."""
    model, saver = Regressor(), ModelCheckpoint(monitor="val_loss")
    trainer = pl.Trainer(max_epochs=8, callbacks=[saver, *callbacks], logger=CSVLogger(folder), **QUIET)
    trainer.fit(model, lines(8, seed, 4), lines(400, 99, 50))
    return model, trainer


def test_what_follows_a_soup_goes_by_it_and_no_trial_is_changed(tmp_path):
    for seed in range(4):
        ours = AdaptiveWeightedAveraging(dirpath=tmp_path / "sweep", verbose=False, keep_snapshots=seed < 2)
        model, trainer = trial(tmp_path, seed, ours)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.ckpt")}
    result = ours.soup(model, trainer)
    *runs, _ = result.losses
    assert sorted(runs) == [f"version_{seed}" for seed in range(4)]
    assert result.losses["adaptive"] < result.losses[runs[0]]
    assert {
        path: path.read_bytes() for path in tmp_path.rglob("*.ckpt") if path != result.checkpoint_path
    } == before
    assert trainer.callback_metrics["val_loss"] == pytest.approx(result.losses["adaptive"])
    assert_same_state(Regressor.load_from_checkpoint(result.checkpoint_path), model)
    ours.load(other := Regressor())
    assert_same_state(other, model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", AwaWarning)
        (tested,) = trainer.test(dataloaders=lines(400, 99, 50), verbose=False)
    assert tested["test_loss"] == pytest.approx(result.losses["adaptive"])
    with pytest.raises(ValueError, match="is a soup"):
        ours.finish(model)

    fresh = AdaptiveWeightedAveraging(verbose=False, dirpath=tmp_path / "elsewhere")
    assert fresh.soup(Regressor(), runs=tmp_path, holdout=lines(400, 99, 50)).losses == pytest.approx(
        result.losses
    )
    with pytest.raises(ValueError, match="Pass runs="):
        AdaptiveWeightedAveraging().soup(model)


def test_trials_that_ran_without_the_callback_give_their_best_checkpoints(tmp_path):
    trials = [trial(tmp_path, seed) for seed in range(3)]
    model, trainer = trials[-1]
    result = AdaptiveWeightedAveraging(verbose=False, dirpath=tmp_path / "soups").soup(
        model, trainer, runs=tmp_path / "lightning_logs"
    )
    for number, (_, own) in enumerate(trials[:-1]):
        assert result.losses[f"version_{number}"] == pytest.approx(
            own.checkpoint_callback.best_model_score.item()
        )
    assert torch.isclose(
        model.error(next(iter(lines(400, 99, 400)))), torch.tensor(result.losses["adaptive"])
    )
