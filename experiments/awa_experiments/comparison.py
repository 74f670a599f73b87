"""One seed of the basic comparison: final, uniform, adaptive, the search and the race, on the test set."""

import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import TensorBoardLogger

import awa_torch as awa
from awa_experiments import models
from awa_experiments.config import Config
from awa_experiments.splits import Splits, loader
from awa_experiments.training import Learner, Stepping
from awa_lightning import AdaptiveWeightedAveraging
from awa_torch.methods import Choice, Method, Scorer


class _EachSnapshot(Method):
    """Chooses nothing: it only measures every snapshot on the examples it is given."""

    report_fraction = 0.0

    def choose(self, scorer: Scorer) -> Choice:
        everything = torch.arange(scorer.examples)
        self.losses = torch.stack(
            [scorer.losses(scorer.only(i), everything).mean() for i in range(len(scorer))]
        )
        return Choice(scorer.only(len(scorer) - 1))


def _averager_of_means(
    config: Config, splits: Splits, model: Learner, folder: Path, seed: int
) -> awa.Averager:
    """The search and the race record other snapshots than the paper's rule, so this watches the same run."""
    return awa.Averager(
        model,
        folder,
        loss_fn=models.reported_loss(splits.train),
        method="search",
        holdout=loader(splits.holdout),
        train_data=loader(splits.train, config.training.batch_size),
        max_snapshots=config.max_snapshots,
        seed=seed,
        verbose=False,
    )


def compare_three(config: Config, splits: Splits, seed: int, folder: Path) -> dict[str, Any]:
    model, loss_fn = Learner(config.training, splits.train, seed), models.reported_loss(splits.train)
    logger = TensorBoardLogger(folder, name="tensorboard", version=f"seed_{seed}", default_hp_metric=False)
    shutil.rmtree(logger.log_dir, ignore_errors=True)  # left by an interrupted or outdated run of this seed
    with tempfile.TemporaryDirectory(dir=folder) as snapshots, warnings.catch_warnings():
        # The summary shows how each seed fares against its final iterate.
        warnings.filterwarnings("ignore", "The result measures worse")
        callback = AdaptiveWeightedAveraging(
            loss_fn,
            config.method,
            holdout=loader(splits.holdout) if splits.holdout.size else None,
            max_snapshots=config.max_snapshots,
            dirpath=snapshots,
            seed=seed,
            verbose=False,
        )
        beside = [name for name in ("search", "race") if name != config.method and splits.holdout.size]
        means = _averager_of_means(config, splits, model, Path(snapshots) / "means", seed) if beside else None
        model.fit([Stepping(means), callback] if means else [callback], logger)
        result = callback.result
        if result is None or len(result.steps) < 2:
            raise ValueError(
                f"Seed {seed} gave nothing to compare. {' '.join(result.notes) if result else ''}"
            )
        losses = {}
        for label, which in (
            ("final iterate", "final"),
            ("uniform, averaged", "uniform"),
            ("adaptive, averaged", "adaptive"),
        ):
            callback.load(model, which)  # type: ignore[arg-type]
            losses[label] = models.measure(model, splits.test)
        sentences = {"guarantee": result.guarantee}
        if means:
            callback.load(model, "final")
            for name in beside:
                sentences[f"{name}_guarantee"] = means.finish(method=name).guarantee
                losses[name] = models.measure(model, splits.test)
        if config.method in ("online_to_batch", "bern", "peel"):  # the others select no snapshot
            each = _EachSnapshot()
            awa.Averager(model, snapshots, loss_fn=loss_fn, batchnorm_examples=0, verbose=False).finish(
                run_dir=result.run_dir, method=each, holdout=loader(splits.test)
            )
            losses["uniform, selected (expectation)"] = float(each.losses.mean())
            losses["adaptive, selected (expectation)"] = float(each.losses @ result.weights)
    logger.log_metrics({f"awa/test/{label}": loss for label, loss in losses.items()}, step=result.steps[-1])
    logger.finalize("success")
    return {
        "losses": losses,
        "steps": result.steps,
        "weights": result.weights.tolist(),
        **sentences,
    }
