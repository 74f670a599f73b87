"""evaluate= under DDP and FSDP2, as one of two processes over gloo: python evaluating_ranks.py FOLDER"""

import sys
import warnings
from itertools import count
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

import awa_torch as awa
from awa_torch import _averager
from loops import evaluate, losses_of, train
from processes import PATIENCE_SECONDS
from toys import batches, mlp

ENGINES = ["ddp", "unwrapped", *(["fsdp2"] if hasattr(torch.cpu.Stream, "record_event") else [])]
DATA = list(batches(48, batch_size=4)) * 2


def network():
    return mlp(nn.BatchNorm1d(8))


def averager_of(model, folder, function):
    return awa.Averager(model, folder, evaluate=function, mode="min", train_data=batches(), verbose=False)


def whole(net):
    return {k: v.full_tensor() if isinstance(v, DTensor) else v.clone() for k, v in net.state_dict().items()}


def run(folder, engine):
    """Both ranks train on the same batches, so that one process must reach the same result."""
    leads, net = dist.get_rank() == 0, network()
    if engine == "fsdp2":
        for unit in (net[0], net):
            fully_shard(unit, mesh=init_device_mesh("cpu", (2,)))
    model = net if engine == "fsdp2" else DistributedDataParallel(net)
    given = net if engine == "unwrapped" else model

    def on_rank_0(model):
        if engine == "fsdp2":  # every rank must take part in a pass
            return losses_of(model) * (1 if leads else -1)
        return losses_of(model) if leads else None

    averager = averager_of(given, folder, on_rank_0)
    seen = {"scores": [averager.validate()]}
    train(model, averager, DATA[:12])
    seen["scores"].append(averager.validate())
    saved = averager.state_dict()
    dist.barrier()
    averager = averager_of(given, folder, on_rank_0)
    averager.load_state_dict(saved)
    train(model, averager, DATA[12:])
    seen["scores"].append(averager.validate())
    seen["trained"] = whole(net)

    with pytest.raises(ValueError, match="evaluate returned None"):
        averager.finish(evaluate=lambda _: None if leads else 0.5)
    seen["after an error"] = whole(net)
    calls = count()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        averager.finish(evaluate=lambda model: (on_rank_0(model), leads or 1 / (next(calls) - 2))[0])
    seen["warnings"] = [str(warning.message) for warning in caught]

    result = averager.finish()
    seen |= {"losses": result.losses, "state": whole(net)}
    averager.load("final")
    later = averager_of(given, folder, on_rank_0).finish(run_dir=result.run_dir)
    return seen | {"later": later.losses, "later state": whole(net)}


def alone(folder):
    averager = averager_of(net := network(), folder, evaluate)
    scores = [averager.validate()]
    for half in (DATA[:12], DATA[12:]):
        train(net, averager, half)
        scores.append(averager.validate())
    return {"scores": scores, "losses": averager.finish().losses, "state": whole(net)}


if __name__ == "__main__":
    root, _averager._PATIENCE_AT_A_STEP = Path(sys.argv[1]), PATIENCE_SECONDS
    dist.init_process_group("gloo")
    torch.save(
        {engine: run(root / engine, engine) for engine in ENGINES}, root / f"rank-{dist.get_rank()}.pt"
    )
    dist.barrier()
