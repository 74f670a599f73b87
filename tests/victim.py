"""A training process that kills itself at a given moment."""

import os
import signal
import sys
import threading
import warnings

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import awa_torch as awa
from rigs import Classifier, RaiseAt, callback, fit

# With 32 the snapshots are placed by the planned length, and with 6 evenly.
LIMITS = {"online_to_batch": 6, "search": 6, "race": 32}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def arm(kind, count):
    """Die after a delay, or just as the count-th file from now is renamed into place or deleted."""
    if kind == "timer":
        threading.Timer(count / 2000, die).start()
        return
    events = iter(range(count))
    sys.addaudithook(lambda event, arguments: event == kind and next(events, None) is None and die())


def step_of(checkpoint):
    return int(checkpoint.stem.removeprefix("step=").removesuffix("-awa"))


def train(folder, method, plan):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", awa.AwaWarning)
    warnings.filterwarnings("ignore", "The result measures worse")
    # Once the race has finished, the newest checkpoint is the one that holds its result.
    newest = max(folder.glob("*.ckpt"), key=lambda path: (step_of(path), len(path.name)), default=None)
    done = step_of(newest) if newest else 0
    killer = [RaiseAt(min(done + plan[0], 72), lambda: arm(*plan[1:]))] if plan else []
    ours, saver = callback(method=method, max_snapshots=LIMITS[method]), ModelCheckpoint(folder, "{step}")
    options = {"max_epochs": 6, "enable_checkpointing": True, "ckpt_path": newest}
    fit(folder, ours, saver, *killer, model=Classifier(batchnorm=True), **options)
    (folder / "run").write_text(str(ours.run_dir))
    os._exit(0)


def train_long(folder, total_steps, plan):
    """A plain loop in which the spacing of the sums doubles four times."""
    torch.set_num_threads(1)
    warnings.simplefilter("error", awa.AwaWarning)
    model, path = torch.nn.Linear(4, 1), folder / "checkpoint.pt"
    options = {"mode": "min", "total_steps": total_steps, "verbose": False}
    averager = awa.Averager(model, folder, evaluate=lambda m: m.weight.square().sum().item(), **options)
    saved = torch.load(path) if path.exists() else {"step": 0}
    if saved["step"]:
        model.load_state_dict(saved["model"])
        averager.load_state_dict(saved["averager"])
    for step in range(saved["step"] + 1, 2501):
        for parameter in model.parameters():
            parameter.data.copy_(torch.sin(step * torch.arange(1.0, 1 + parameter.numel())))
        averager.step()
        if step % 301 == 1:
            averager.validate()
        if step % 333 == 0:
            state = {"step": step, "model": model.state_dict(), "averager": averager.state_dict()}
            torch.save(state, path)
        if step == plan:
            die()
    (folder / "run").write_text(str(averager.finish().run_dir))
    os._exit(0)
