from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from anomalib.data import Folder
from anomalib.engine import Engine
from anomalib.models import Fastflow
from checks import BEST, LAST, BestCheckpointCase
from PIL import Image

SIZE = 32


def write_tiles():
    """Grey tiles, some with a bright spot, and the masks of those spots."""
    rng = np.random.default_rng(0)
    for folder in ("good", "spotted", "masks"):
        Path("tiles", folder).mkdir(parents=True)
    for number in range(30):
        good, spotted = rng.normal(100, 10, (2, SIZE, SIZE, 3)).astype("uint8")
        Image.fromarray(good).save(f"tiles/good/{number}.png")
        if number < 8:
            mask = np.zeros((SIZE, SIZE), "uint8")
            top, left = rng.integers(SIZE - 8, size=2)
            mask[top : top + 8, left : left + 8] = 255
            spotted[mask > 0] += 40
            Image.fromarray(spotted).save(f"tiles/spotted/{number}.png")
            Image.fromarray(mask).save(f"tiles/masks/{number}.png")


def detector():
    resize = Fastflow.configure_pre_processor((SIZE, SIZE))
    return Fastflow(
        pre_trained=False, flow_steps=2, hidden_ratio=0.05, pre_processor=resize, visualizer=False
    )


@pytest.mark.library("anomalib")
class TestAnomalib(BestCheckpointCase):
    """The module's own callbacks log the figure, and fit the thresholds and ranges that predictions use."""

    measures = ("pixel_AUROC",)
    mode = "max"
    needs_monitor = True
    predicts_from = None
    loads_from = f"{BEST}|{LAST}"  # its one checkpoint monitors nothing, so the best is the last

    def fit(self, callbacks):
        write_tiles()
        folders = {"normal_dir": "good", "abnormal_dir": "spotted", "mask_dir": "masks"}
        data = Folder("tiles", root="tiles", train_batch_size=6, num_workers=0, seed=0, **folders)
        engine = Engine(callbacks, max_epochs=3, accelerator="cpu", enable_progress_bar=False)
        engine.fit(module := detector(), datamodule=data)
        return SimpleNamespace(engine=engine, module=module, checkpoint=None)

    def module_of(self, model):
        return model.module

    def predict(self, model):
        batches = model.engine.predict(model.module, data_path="tiles/spotted", ckpt_path=model.checkpoint)
        return torch.cat([batch.anomaly_map for batch in batches])

    def save_and_load(self, model):
        engine = Engine(accelerator="cpu", enable_progress_bar=False)
        return SimpleNamespace(engine=engine, module=detector(), checkpoint=model.engine.best_model_path)
