import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
from checks import Case, allowing_pickles
from rectools import Columns
from rectools.dataset import Dataset
from rectools.models import SASRecModel, load_model

from awa_lightning import AdaptiveWeightedAveraging

# RecTools stores the name of the function that makes its Trainer, and calls it again on loading.
CALLBACKS = []


def get_trainer():
    return pytorch_lightning.Trainer(
        max_epochs=4,
        accelerator="cpu",
        enable_checkpointing=False,
        enable_progress_bar=False,
        callbacks=[*CALLBACKS],
    )


def last_of_each_user(interactions):
    return ~interactions[Columns.User].duplicated(keep="last").to_numpy()


def viewings():
    """Each item is the one before it plus 1 or 2."""
    rng = np.random.default_rng(0)
    items = (rng.integers(20, size=(128, 1)) + rng.integers(1, 3, (128, 6)).cumsum(1)) % 20
    users, days = np.indices(items.shape).reshape(2, -1)
    columns = {Columns.User: users, Columns.Item: items.ravel(), Columns.Weight: 1}
    return Dataset.construct(pd.DataFrame(columns | {Columns.Datetime: pd.to_datetime(days, unit="D")}))


@pytest.mark.library("rectools")
class TestRecTools(Case):
    """It saves through `Trainer.save_checkpoint`, and loads by resuming that with an empty loader."""

    def fit(self, callbacks):
        CALLBACKS[:] = callbacks
        sizes = {"n_blocks": 1, "n_heads": 1, "n_factors": 8, "session_max_len": 5, "batch_size": 16}
        model = SASRecModel(
            lr=0.03, get_val_mask_func=last_of_each_user, get_trainer_func=get_trainer, **sizes
        )
        model.unused_callbacks = callbacks
        return model.fit(viewings())

    def module_of(self, model):
        return model.lightning_model

    def callback_of(self, model, passed):
        """RecTools trains with a deep copy of the Trainer."""
        return next(
            copy for copy in model.fit_trainer.callbacks if isinstance(copy, AdaptiveWeightedAveraging)
        )

    def predict(self, model):
        table = model.recommend(np.arange(4), viewings(), k=5, filter_viewed=False)
        return table[Columns.Score].to_numpy()

    def save_and_load(self, model):
        CALLBACKS[:] = model.unused_callbacks
        model.save("model.pkl")
        with allowing_pickles():
            return load_model("model.pkl")
