"""Scenarios for two CPU processes over gloo: python two_ranks.py FOLDER STRATEGY

Each rank saves what it saw in FOLDER, for the test to compare.
"""

import math
import os
import sys
import warnings
from pathlib import Path
from typing import ClassVar

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.utils.data import DataLoader, TensorDataset

import awa_torch as awa
from awa_lightning import withhold_second_half
from regressors import WAYS, lines
from rigs import METHODS, Classifier, callback, fit
from toys import batches, blobs

RESUMED = ["online_to_batch", "search"]  # one for each kind of snapshot


class Sharded(Classifier):
    def configure_model(self):
        if self.device_mesh is not None and not isinstance(self.net[0].weight, DTensor):
            for module in (self.net[0], self.net):
                fully_shard(module, mesh=self.device_mesh["data_parallel"])


class FailsOnRank1(Sharded):
    """For the second model that is validated at the end."""

    ended = 0

    def fail_in(self, place):
        if self.global_rank == 1 and self.place == place and FailsOnRank1.ended == 2:
            raise KeyError("only here")

    def on_train_start(self):
        FailsOnRank1.ended = 0

    def on_validation_start(self):
        FailsOnRank1.ended += FailsOnRank1.ended > 0 or self.has_trained

    has_trained = False

    def on_train_end(self):
        self.has_trained = True

    def validation_step(self, batch, index):
        self.log("val_loss", torch.nn.functional.cross_entropy(self(batch[0]), batch[1]), sync_dist=True)
        if index == 1:
            self.fail_in("step")

    def on_validation_epoch_end(self):
        self.fail_in("epoch's end")
        self.log("late", 1.0, sync_dist=True)


class Counted(Sharded):
    """The number of batches in each validation."""

    batches: ClassVar = []

    def on_validation_start(self):
        Counted.batches.append(0)

    def on_validation_batch_end(self, *_):
        Counted.batches[-1] += 1


def whole(model):
    return {
        k: v.full_tensor() if isinstance(v, DTensor) else v.clone() for k, v in model.state_dict().items()
    }


class Numbered:
    """The Brier loss, on batches that carry the number of each example."""

    def __init__(self):
        self.calls = []

    def __call__(self, module, batch):
        if len(batch) == 3 and module.global_step:
            self.calls.append(batch[2].tolist())
        return awa.losses.brier(module, batch[:2])


def numbered(count=101):
    return DataLoader(TensorDataset(*blobs(count, 1).tensors, torch.arange(count)), 7)


def opposite_loss(module, batch):
    """Rank 0's examples favour what rank 1's examples penalise."""
    lean = module.net[0].weight.sum().sigmoid()
    return torch.where(batch < 1000, lean, 1 - lean)


def fails_on_rank_1(module, batch):
    losses = awa.losses.zero_one(module, batch)
    if module.global_step and module.global_rank == 1:
        raise KeyError("only here")
    return losses


def main(strategy, folder):
    seen, rank = {}, int(os.environ.get("LOCAL_RANK", "0"))
    warnings.simplefilter("ignore")

    def run(name, ours, *others, batchnorm=False, model=None, **options):
        chosen = ModelParallelStrategy(2, 1) if strategy == "fsdp" else strategy
        options = {
            "devices": 2,
            "strategy": chosen,
            "train": batches(96, batch_size=4),
            "val": batches(101, 1),
        } | options
        model, made = fit(folder / name, ours, *others, model=model or Sharded(batchnorm), **options)
        result = ours.result
        seen[name] = {
            "state": whole(model),
            "calls": getattr(ours.loss_fn, "calls", None),
            "checkpoint": str(result.checkpoint_path),
            **{
                key: getattr(result, key)
                for key in ("steps", "weights", "scores", "losses", "selected_step", "notes")
            },
            "kind": result.guarantee_kind,
            "logged": float(getattr(made, "raw_metrics", {}).get(result.measure, math.nan)),
            "averaged": float(made.callback_metrics.get("awa/val_loss", math.nan)),
            "best": getattr(made.checkpoint_callback, "best_model_path", None),
        }
        ours.load(model, "final")
        seen[name]["final"] = whole(model)

    for method in ["race"] if strategy == "ddp_spawn" else METHODS:
        run(
            method, callback(method=method, loss_fn=Numbered()), val=numbered(), use_distributed_sampler=False
        )
    for method in [] if strategy == "ddp_spawn" else RESUMED:
        saver = ModelCheckpoint(folder / f"{method}-checkpoints")
        run(
            f"{method}-half",
            callback(method=method, max_snapshots=8),
            saver,
            batchnorm=True,
            val=batches(101, 1, 4),
            enable_checkpointing=True,
        )
        for name, resume in (("resumed", saver.best_model_path), ("straight", None)):
            ours = callback(method=method, max_snapshots=8, curves_every_n_steps=20 if resume else None)
            run(
                f"{method}-{name}",
                ours,
                batchnorm=True,
                val=batches(101, 1, 4),
                max_epochs=3,
                ckpt_path=resume,
            )
    if strategy != "ddp_spawn":
        run("one pass", callback(method="online_to_batch"), max_epochs=1, val=None)
        run("split", callback(), train=withhold_second_half(blobs(), 2, batch_size=4), val=None)
        run("one rank fails", callback(loss_fn=fails_on_rank_1), val=batches(50, 1))
        run(
            "race by validation",
            callback(method="race", max_snapshots=6),
            batchnorm=True,
            val=batches(70, 1, 4),
            enable_checkpointing=True,
        )
        run("exact race", callback(method="race", max_snapshots=6, loss_fn=awa.losses.zero_one))
        for place in ("step", "epoch's end"):
            model = FailsOnRank1()
            model.place = place
            run(f"validation fails in the {place}", callback(method="search", max_snapshots=4), model=model)
        saver = ModelCheckpoint(folder / "averages", monitor="awa/val_loss", save_top_k=-1)
        for name in ("not live", "live", "live, resumed"):
            ours = callback(method="search", max_snapshots=4, validate_average=name != "not live")
            resume = min(saver.best_k_models) if name == "live, resumed" else None
            others = [saver] if name == "live" else []
            run(name, ours, *others, batchnorm=True, enable_checkpointing=bool(others), ckpt_path=resume)
        own = batches(30 + 25 * rank, 5 + rank)
        run("search on uneven streams", callback(max_snapshots=4, holdout=list(own)))
        run("search by default", callback(), model=Counted(), val=batches(101, 1, 4))
        seen["search by default"]["batches"] = Counted.batches
        run("uneven streams", callback(method="bern", max_snapshots=4, holdout=list(own)))
    if strategy == "ddp":
        for seed in range(3):
            ours = callback(method="final", dirpath=folder / "sweep")
            run(
                "trial",
                ours,
                model=(model := WAYS[0]()),
                train=lines(8, seed, 4),
                val=lines(200, 99),
                max_epochs=8,
            )
        del seen["trial"]
        soup = ours.soup(model)
        seen["soup"] = {"state": whole(model), "losses": soup.losses, "checkpoint": str(soup.checkpoint_path)}
        for number, way in enumerate(WAYS):
            ours = callback(method=["race", "bern"][number % 2], max_snapshots=2, **dict(way.options))
            run(way.__name__, ours, model=way(), train=lines(), val=lines(72, 1, 4), max_epochs=1)
        uneven = list(lines(64 + 16 * rank, rank, 8))
        run(
            "own figure, uneven streams",
            callback(method="online_to_batch", max_snapshots=4, holdout=uneven),
            model=WAYS[0](),
            train=lines(),
            val=None,
        )
        shard = DataLoader(range(1000 * rank, 1000 * rank + (40 if rank else 13)), 4)
        run("opposite", callback(method="bern", loss_fn=opposite_loss, holdout=shard, combine="select"))
    if strategy == "fsdp":
        run(
            "trial",
            ours := callback(method="final", dirpath=folder / "sweep"),
            model=(model := Sharded()),
            max_epochs=1,
        )
        del seen["trial"]
        try:
            ours.soup(model)
        except ValueError as error:
            seen["soup"] = str(error)
        try:
            fit(folder, callback(), model=Sharded(), devices=2, strategy=ModelParallelStrategy(1, 2))
        except ValueError as error:
            seen["refusal"] = str(error)
    torch.save(seen, folder / f"rank-{rank}.pt")
    if torch.distributed.is_initialized():
        torch.distributed.barrier()


if __name__ == "__main__":
    pl.seed_everything(0)
    main(sys.argv[2], Path(sys.argv[1]))
