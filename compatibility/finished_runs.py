"""Short real runs of libraries with a loop of their own, for the folders that they leave."""

import os
import shutil
import uuid
from pathlib import Path

import numpy as np
import torch
from torch import nn


def offline_ultralytics():
    """Its YOLO class, with nothing sent, fetched or installed. Its settings go in the current folder."""
    import matplotlib

    Path("settings").mkdir(exist_ok=True)
    settings = str(Path("settings").absolute())
    os.environ.update(YOLO_OFFLINE="1", YOLO_AUTOINSTALL="0", YOLO_VERBOSE="0", YOLO_CONFIG_DIR=settings)
    from ultralytics import YOLO, utils

    utils.SETTINGS.update({name: False for name, value in utils.SETTINGS.items() if value is True})
    # It downloads this font unless it has one.
    font = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    shutil.copyfile(font, utils.USER_CONFIG_DIR / "Arial.ttf")
    return YOLO


def coloured_boxes(root):
    """A data set for detection: a red or a green box on noise. Returns the path of its description."""
    from PIL import Image

    random = np.random.default_rng(0)
    for split, count in {"train": 96, "val": 48}.items():
        for kind in ("images", "labels"):
            Path(root, kind, split).mkdir(parents=True)
        for number in range(count):
            image = random.integers(0, 90, (64, 64, 3), dtype=np.uint8)
            colour, size = random.integers(2), random.integers(16, 32)
            left, top = random.integers(0, 64 - size, 2)
            image[top : top + size, left : left + size, colour] = 255
            Image.fromarray(image).save(Path(root, "images", split, f"{number}.png"))
            box = np.array([left + size / 2, top + size / 2, size, size]) / 64
            Path(root, "labels", split, f"{number}.txt").write_text(" ".join(map(str, [colour, *box])))
    description = Path(root, "boxes.yaml").absolute()
    description.write_text(
        f"path: {description.parent}\ntrain: images/train\nval: images/val\nnames: [r, g]\n"
    )
    return description


YOLO_OPTIONS = {"imgsz": 64, "batch": 16, "workers": 0, "device": "cpu", "plots": False, "exist_ok": True}


def train_ultralytics(name, data, **options):
    still = {"mosaic": 0, "hsv_h": 0, "scale": 0, "translate": 0, "warmup_epochs": 0}
    learning = {"optimizer": "AdamW", "lr0": 0.004, "lrf": 1, "nbs": 16, "pretrained": False, "amp": False}
    offline_ultralytics()("yolov8n.yaml").train(
        data=data, project=Path.cwd(), name=name, **YOLO_OPTIONS, **still, **learning, **options
    )


def train_stable_baselines3(folder, algorithm, environment, steps, every, seed=0, **options):
    import gymnasium
    from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
    from stable_baselines3.common.monitor import Monitor

    saving = CheckpointCallback(every, folder, save_replay_buffer=True, save_vecnormalize=True)
    evaluating = EvalCallback(
        Monitor(gymnasium.make(environment)),
        n_eval_episodes=2,
        eval_freq=every * 3 // 2,
        best_model_save_path=folder,
        log_path=folder,
        verbose=0,
    )
    agent = algorithm("MlpPolicy", environment, seed=seed, device="cpu", **options)
    agent.learn(steps, callback=[saving, evaluating])


def train_mmengine(folder, scores, by_epoch=True, seed=0, **saving):
    """Four iterations an epoch. The validation after each gives the next of `scores` as its accuracy."""
    from mmengine.evaluator import BaseMetric
    from mmengine.model import BaseModel
    from mmengine.runner import Runner

    upcoming = iter(scores)

    class Model(BaseModel):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(4, 1)

        def forward(self, inputs, mode):
            outputs = self.head(inputs)
            return {"loss": (outputs - 1).square().mean()} if mode == "loss" else list(outputs)

    class Accuracy(BaseMetric):
        def process(self, batch, outputs):
            self.results.append(0)

        def compute_metrics(self, results):
            return {"top1": next(upcoming)}

    torch.manual_seed(seed)
    loader = torch.utils.data.DataLoader([{"inputs": row} for row in torch.randn(16, 4)], 4)
    interval = 1 if by_epoch else 4
    length = {"max_epochs": len(scores)} if by_epoch else {"max_iters": 4 * len(scores)}
    hooks = {
        "checkpoint": {"type": "CheckpointHook", "interval": interval, "by_epoch": by_epoch, **saving},
        "logger": {"type": "LoggerHook", "interval": 2, "log_metric_by_epoch": by_epoch},
    }
    Runner(
        Model(),
        folder,
        train_dataloader=loader,
        val_dataloader=loader,
        train_cfg={"by_epoch": by_epoch, "val_interval": interval, **length},
        val_cfg={},
        val_evaluator=[Accuracy(prefix="accuracy")],
        optim_wrapper={"optimizer": {"type": "SGD", "lr": 0.02}},
        default_hooks=hooks,
        log_processor={"by_epoch": by_epoch},
        randomness={"seed": seed},
        log_level="ERROR",
        experiment_name=uuid.uuid4().hex,  # runs that share a name within a second would share one log
    ).train()
