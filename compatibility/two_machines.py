"""Two ranks with no disk in common, and their run in S3: python two_machines.py FOLDER ENDPOINT"""

import os
import sys
import warnings
from pathlib import Path

import fsspec
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

import awa_torch as awa
import s3_server
from rigs import callback, fit
from toys import batches, mlp
from training import cross_entropy
from two_ranks import Sharded


def whole(model):
    return [p.full_tensor() if isinstance(p, DTensor) else p.detach().clone() for p in model.parameters()]


def made(way, dirpath):
    model = fully_shard(mlp()) if way == "fsdp" else DistributedDataParallel(mlp())
    options = {"method": "search", "max_snapshots": 4, "loss_fn": cross_entropy, "verbose": False}
    return model, awa.Averager(model, dirpath, holdout=batches(16, 1), **options)


def train(model, averager, seed):
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    for batch in batches(40, seed):
        optimizer.zero_grad()
        cross_entropy(model, batch).mean().backward()
        optimizer.step()
        averager.step()


def scenario(way, folder, lose_disks):
    seen, url = {}, f"{s3_server.BUCKET}/{way}"
    for name, dirpath in (("unbroken", folder / way), ("resumed", url)):
        model, averager = made(way, dirpath)
        train(model, averager, 2)
        if name == "resumed":
            saved, weights = averager.state_dict(), model.state_dict()
            lose_disks()
            model, averager = made(way, url)
            model.load_state_dict(weights)
            averager.load_state_dict(saved)
        train(model, averager, 3)
        averager.finish()
        seen[name] = whole(model)
    lose_disks()
    model, averager = made(way, url)
    averager.finish(run_dir=url)
    seen["finished again"] = whole(model)
    if dist.get_rank() == 0:
        awa.delete_snapshots(url)
    lose_disks()
    model, averager = made(way, url)
    averager.load("adaptive", run_dir=url)
    return seen | {"loaded": whole(model)}


def fit_scenario(way, folder, lose_disks):
    """The same under Lightning, with the running average. Its checkpoints are on a disk that both can see."""
    url, seen = f"{s3_server.BUCKET}/lightning-{way}", {}

    def job(dirpath, *others, **options):
        lose_disks()
        ours = callback(method="search", max_snapshots=4, validate_average=True, dirpath=dirpath)
        strategy = ModelParallelStrategy(2, 1) if way == "fsdp" else "ddp"
        settings = {
            "devices": 2,
            "strategy": strategy,
            "train": batches(32),
            "val": batches(16, 1),
            "max_epochs": 3,
        }
        model, _ = fit(folder, ours, *others, model=Sharded(), **settings | options)
        assert not ours.result.unchanged
        return model, ours

    seen["unbroken"] = whole(job(folder / f"lightning-{way}")[0])
    saver = ModelCheckpoint(folder / f"checkpoints-{way}", monitor="awa/val_loss")
    job(url, saver, TimeLimit(), enable_checkpointing=True)
    model, ours = job(url, ckpt_path=min(saver.best_k_models))
    seen["resumed"] = whole(model)
    lose_disks()
    ours.finish(model, run_dir=url)
    seen["finished again"] = whole(model)
    if dist.get_rank() == 0:
        awa.delete_snapshots(url)
    lose_disks()
    ours.load(model, "final", run_dir=url)
    ours.load(model, "adaptive", run_dir=url)
    return seen | {"loaded": whole(model)}


class TimeLimit(Callback):
    def on_train_epoch_end(self, trainer, _):
        trainer.should_stop = True


def main(folder, endpoint):
    os.environ.update(s3_server.environment(endpoint))
    fsspec.config.conf["s3"] = s3_server.client_options(endpoint)
    warnings.simplefilter("error", awa.AwaWarning)
    dist.init_process_group("gloo")
    disks = (folder / f"disk-{dist.get_rank()}-{number}" for number in range(99))

    def lose_disks():
        dist.barrier()
        os.environ["AWA_STAGING_DIR"] = str(next(disks))

    lose_disks()
    ways = ["ddp", "fsdp"] if hasattr(torch.cpu.Stream, "record_event") else ["ddp"]
    torch.save(
        {
            f"{one.__name__} {way}": one(way, folder, lose_disks)
            for one in (scenario, fit_scenario)
            for way in ways
        },
        folder / f"rank-{dist.get_rank()}.pt",
    )
    dist.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
