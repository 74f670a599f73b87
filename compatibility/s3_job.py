"""A Lightning job that keeps all it has in S3, and may kill itself."""

import os
import warnings

import fsspec
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import awa_torch as awa
from rigs import Classifier, RaiseAt, callback, fit
from s3_server import client_options, environment
from victim import arm, die

EPOCHS = 21


def job(endpoint, root, disk, options, plan=None):
    """Resume from the newest checkpoint under `root` and train to the end, unless the `plan` kills it."""
    os.environ.update(environment(endpoint), AWA_STAGING_DIR=str(disk))
    fsspec.config.conf["s3"] = client_options(endpoint)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", awa.AwaWarning)
    warnings.filterwarnings("ignore", "The result measures worse")
    steps = [
        path.rpartition("=")[2].removesuffix(".ckpt")
        for path in fsspec.filesystem("s3").glob(f"{root}/checkpoints/*")
    ]
    done = max((int(step) for step in steps if step.isdigit()), default=0)
    # The moment that the plan waits for may not come soon, so the job dies within one epoch of progress anyway.
    killer = (
        [RaiseAt(done + plan[0], lambda: arm(*plan[1:])), RaiseAt(done + plan[0] + 4, die)] if plan else []
    )
    newest = f"{root}/checkpoints/step={done}.ckpt" if done else None
    settings = {"max_epochs": EPOCHS, "enable_checkpointing": True, "ckpt_path": newest}
    fit(
        root,
        ours := callback(**options),
        ModelCheckpoint(filename="{step}"),
        *killer,
        model=Classifier(True),
        **settings,
    )
    fsspec.filesystem("s3").pipe_file(f"{root}/run", ours.run_dir.name.encode())
    os._exit(0)
