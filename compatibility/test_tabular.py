import numpy as np
import pandas as pd
import pytest
from checks import BestCheckpointCase
from pytorch_tabular import TabularModel
from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
from pytorch_tabular.models import CategoryEmbeddingModelConfig

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(rng.normal(size=(900, 3)), columns=["a", "b", "c"])
ROWS["colour"] = rng.choice(["red", "green", "blue"], len(ROWS))
ROWS["label"] = (ROWS.a + ROWS.b * (ROWS.colour == "red") + rng.normal(size=len(ROWS)) > 0).astype(int)


@pytest.mark.library("pytorch-tabular")
class TestTabular(BestCheckpointCase):
    """By default it stops early, and reloads the best checkpoint before `fit` returns."""

    measures = ("valid_loss",)

    def fit(self, callbacks):
        model = TabularModel(
            data_config=DataConfig(
                target=["label"], continuous_cols=["a", "b", "c"], categorical_cols=["colour"]
            ),
            model_config=CategoryEmbeddingModelConfig(task="classification", layers="16", learning_rate=0.03),
            optimizer_config=OptimizerConfig(),
            trainer_config=TrainerConfig(max_epochs=5, accelerator="cpu"),
        )
        model.fit(ROWS[:600], ROWS[600:], callbacks=callbacks)
        return model

    def module_of(self, model):
        return model.model

    def predict(self, model):
        return model.predict(ROWS[600:])["label_1_probability"].to_numpy()

    def save_and_load(self, model):
        model.save_model("saved")
        return TabularModel.load_model("saved")
