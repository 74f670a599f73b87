import pytest
import scvi
from checks import Case


@pytest.mark.library("scvi-tools")
class TestVariationalAutoencoder(Case):
    """Early stopping monitors the ELBO, which scvi-tools negates so that less is better."""

    measures = ("elbo_validation",)
    tolerance = 0.005  # the latent codes are drawn at random

    def fit(self, callbacks):
        scvi.settings.seed = 0
        cells = scvi.data.synthetic_iid(batch_size=400, n_genes=30)
        scvi.model.SCVI.setup_anndata(cells, batch_key="batch")
        model = scvi.model.SCVI(cells, n_hidden=16, n_latent=4)
        model.train(
            max_epochs=8, accelerator="cpu", train_size=0.75, early_stopping=True, callbacks=callbacks
        )
        return model

    def module_of(self, model):
        return model.trainer.lightning_module

    def predict(self, model):
        return model.get_latent_representation()

    def save_and_load(self, model):
        model.save("saved")
        return scvi.model.SCVI.load("saved", model.adata, accelerator="cpu")
