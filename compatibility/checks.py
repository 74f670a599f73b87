"""What must hold for every library. A case says how its library trains, predicts, saves and loads."""

import re
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import lightning as L
import pytest
import pytorch_lightning
import torch

from awa_lightning import AdaptiveWeightedAveraging

METHODS = {"default": {}, "race": {"method": "race"}}
FAILURE = re.compile(r"nothing was averaged|could not|failed|\wError\b", re.IGNORECASE)


class Witness(L.Callback, pytorch_lightning.Callback):
    """Notes how a run without averaging ends. It writes a file because some libraries run a copy of it."""

    def on_train_end(self, trainer, module):
        figures = {name: float(value) for name, value in trainer.callback_metrics.items()}
        torch.save({"weights": module.state_dict(), "figures": figures}, "witness.pt")


@dataclass
class Run:
    """`model` is whatever the library's user holds, and `module` the LightningModule behind it."""

    model: Any
    module: torch.nn.Module
    callback: AdaptiveWeightedAveraging

    @contextmanager
    def holding(self, which):
        before = deepcopy(self.module.state_dict())
        self.callback.load(self.module, which)
        try:
            yield
        finally:
            self.module.load_state_dict(before)

    def weights(self, which):
        with self.holding(which):
            return deepcopy(self.module.state_dict())


def differing(weights, others):
    assert weights.keys() == others.keys()
    return [name for name in weights if not torch.equal(weights[name], others[name])]


def assert_finished(run, method):
    assert run.callback.result is not None
    assert not [note for note in run.callback.result.notes if FAILURE.search(note)]
    # The race may rightly return the final iterate.
    if method == "default":
        assert differing(run.weights("adaptive"), run.weights("final"))


class Case:
    measures = ("val_loss",)  # the names under which the library logs its validation figure
    mode = "min"
    tolerance = 1e-4  # relative; this much covers only the order in which a mean is summed
    needs_monitor = False
    reloads_best = False

    def fit(self, callbacks):
        """Train with these callbacks beside the library's own, and return the model."""
        raise NotImplementedError

    def module_of(self, model):
        return model

    def callback_of(self, model, passed):
        return passed

    def predict(self, model):
        raise NotImplementedError

    def save_and_load(self, model):
        raise NotImplementedError

    def _fit_in(self, folder, callback):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            L.seed_everything(0, verbose=False)
            return self.fit([callback])

    def _run_in(self, folder, **options):
        if self.needs_monitor:
            options |= {"monitor": self.measures[0], "mode": self.mode}
        callback = AdaptiveWeightedAveraging(**options)
        model = self._fit_in(folder, callback)
        return Run(model, self.module_of(model), self.callback_of(model, callback))

    def _predictions(self, model):
        L.seed_everything(0, verbose=False)
        return torch.as_tensor(self.predict(model))

    @pytest.fixture(scope="class")
    @classmethod
    def plain(cls, tmp_path_factory):
        folder = tmp_path_factory.mktemp("plain")
        cls()._fit_in(folder, Witness())
        return torch.load(folder / "witness.pt")

    @pytest.fixture(scope="class", params=list(METHODS))
    @classmethod
    def method(cls, request):
        return request.param

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls, method, tmp_path_factory):
        as_best = {"as_best": True} if cls.reloads_best and method == "default" else {}
        return cls()._run_in(tmp_path_factory.mktemp(method), **METHODS[method], **as_best)

    def test_training_is_unchanged(self, run, plain):
        assert not differing(run.weights("final"), plain["weights"])

    def test_final_agrees_with_the_librarys_figure(self, run, plain):
        result = run.callback.result
        assert result.measure in self.measures
        assert result.mode == self.mode
        assert result.losses["final"] == pytest.approx(plain["figures"][result.measure], rel=self.tolerance)

    def test_result_is_used_to_predict_save_and_load(self, run, method):
        assert_finished(run, method)
        assert not differing(run.module.state_dict(), run.weights("adaptive"))
        predictions = self._predictions(run.model)
        torch.testing.assert_close(self._predictions(self.save_and_load(run.model)), predictions)
        with run.holding("adaptive"):
            assert torch.equal(self._predictions(run.model), predictions)
        if method == "default":
            with run.holding("final"):
                assert not torch.equal(self._predictions(run.model), predictions)


class ModuleCase(Case):
    """A LightningModule that its user hands to a Trainer, and later loads from the best checkpoint."""

    reloads_best = True

    def train(self, module, callbacks, epochs, *loaders, **data):
        best = L.pytorch.callbacks.ModelCheckpoint(monitor=self.measures[0], mode=self.mode)
        trainer = L.Trainer(max_epochs=epochs, accelerator="cpu", callbacks=[best, *callbacks])
        trainer.fit(module, *loaders, **data)
        # Predicting with another Trainer would replace module.trainer.
        module.best_path = best.best_model_path
        return module

    def save_and_load(self, model):
        return type(model).load_from_checkpoint(model.best_path)
