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
