from contextlib import chdir

import numpy as np
import pytest
import torch
from careamics import CAREamist
from careamics.config import create_advanced_care_config, create_advanced_n2v_config
from checks import LAST, BestCheckpointCase, Case, same

SETTINGS = {
    "experiment_name": "stripes",
    "data_type": "array",
    "axes": "SYX",
    "patch_size": (16, 16),
    "batch_size": 4,
    "num_epochs": 3,
    "num_workers": 0,
    "model_params": {"num_channels_init": 8, "depth": 1},
    "optimizer_params": {"lr": 0.01},
    "trainer_params": {"accelerator": "cpu"},
    "seed": 1,
}


def stripes(seed):
    """Noisy pictures, and the clean ones."""
    rng = np.random.default_rng(seed)
    clean = np.sin(np.arange(32) / 3 + rng.uniform(0, 6, (8, 1, 1))) * np.ones((32, 1))
    return (clean + rng.normal(0, 0.3, clean.shape)).astype("float32"), clean.astype("float32")


@pytest.mark.library("careamics")
class Denoising:
    """`predict` always loads a checkpoint first."""

    def module_of(self, model):
        return model.model

    def predict(self, model, checkpoint=None):
        pictures, _ = model.predict(stripes(seed=2)[0][:2], checkpoint=checkpoint or model.checkpoint_path)
        return np.stack(pictures)

    def predict_from_memory(self, model):
        checkpoint = torch.load(model.get_checkpoints()[-1])
        torch.save(checkpoint | {"state_dict": model.model.state_dict()}, "memory.ckpt")
        return self.predict(model, "memory.ckpt")


class TestSupervised(Denoising, BestCheckpointCase):
    def fit(self, callbacks):
        model = CAREamist(
            create_advanced_care_config(**SETTINGS), callbacks=callbacks, enable_progress_bar=False
        )
        (noisy, clean), (val_noisy, val_clean) = stripes(seed=0), stripes(seed=1)
        model.train(train_data=noisy, train_data_target=clean, val_data=val_noisy, val_data_target=val_clean)
        return model

    def save_and_load(self, model):
        return CAREamist(checkpoint_path=model.trainer.checkpoint_callback.best_model_path)


class TestNoise2Void(Denoising, Case):
    """Training and validation mask pixels with one generator, which the module holds."""

    tolerance = 0.2  # the masked pixels are drawn at random: this is three standard errors of a difference
    predicts_from = loads_from = LAST

    def fit(self, callbacks):
        config = create_advanced_n2v_config(masked_pixel_percentage=10, **SETTINGS)
        model = CAREamist(config, callbacks=callbacks, enable_progress_bar=False)
        model.train(train_data=stripes(seed=0)[0], val_data=stripes(seed=1)[0])
        return model

    def save_and_load(self, model):
        return CAREamist(checkpoint_path=model.get_checkpoints()[-1])

    def test_the_results_checkpoint_is_the_remedy(self, run):
        expected, path = self._predictions_of_the_result(run), str(run.callback.result.checkpoint_path)
        with chdir(run.folder), run.holding("final"):
            assert same(self._predictions(lambda model: self.predict(model, path), run.model), expected)
