"""Plain loops under accelerate and Fabric, as one of two processes over gloo: python two_loops.py FOLDER"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import torch
from accelerate import Accelerator
from lightning import Fabric
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import awa_torch as awa
from awa_torch import _averager
from processes import PATIENCE_SECONDS
from toys import batches, blobs, mlp


def train(folder, net, model, loaders, backward, watched, averages=True):
    counted = defaultdict(list)

    def loss(module, batch):
        if len(batch) == 3:
            counted[net[0].weight.sum().item()] += batch[2].tolist()
        return awa.losses.brier(module, batch[:2])

    options = {"loss_fn": loss, "holdout": loaders[1], "train_data": loaders[0], "verbose": False}
    averager = awa.Averager(watched, folder, method="tail", max_snapshots=8, **options) if averages else None
    optimizer = torch.optim.SGD(net.parameters(), 0.1)
    for inputs, labels in loaders[0]:
        optimizer.zero_grad()
        backward(nn.functional.cross_entropy(model(inputs), labels))
        optimizer.step()
        if averager:
            averager.step()
    if not averager:
        return None
    counted.clear()
    final = net[0].weight.sum().item()
    result = averager.finish()
    return {
        "state": net.state_dict(),
        "run": result.run_dir.name,
        "counted": counted[final],
        "notes": result.notes,
    }


def loaders():
    return batches(shuffle=True), DataLoader(TensorDataset(*blobs(101, 1).tensors, torch.arange(101)), 8)


def main(folder):
    accelerator, seen = Accelerator(cpu=True), {}
    rank = accelerator.process_index
    _averager._PATIENCE_AT_A_STEP = PATIENCE_SECONDS
    for name in ("accelerate", "unwrapped", "one rank"):
        net = mlp(nn.BatchNorm1d(8))
        model, *prepared = accelerator.prepare(net, *loaders())
        if name == "one rank":
            _averager._PATIENCE_AT_A_STEP = 0.1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            watched = model if name == "accelerate" else net
            seen[name] = train(
                folder / name,
                net,
                model,
                prepared,
                accelerator.backward,
                watched,
                name != "one rank" or rank == 0,
            )
        seen[f"{name} warnings"] = [str(w.message) for w in caught if "rank" in str(w.message)]
        accelerator.wait_for_everyone()

    _averager._PATIENCE_AT_A_STEP = PATIENCE_SECONDS
    net = mlp(nn.BatchNorm1d(8), seed=rank)
    seen["independent"] = train(folder / "independent", net, net, loaders(), torch.Tensor.backward, net)

    fabric = Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    net = mlp(nn.BatchNorm1d(8))
    model = fabric.setup(net)
    seen["fabric"] = train(
        folder / "fabric", net, model, fabric.setup_dataloaders(*loaders()), fabric.backward, model
    )
    torch.save(seen, folder / f"rank-{rank}.pt")
    fabric.barrier()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
