"""What must hold for every library. A case says how its library trains, predicts, saves and loads.

Each run is made once and shared by the checks. `-k default` or `-k average` makes only the runs that it needs.
"""

import json
import math
import re
import shutil
from contextlib import chdir, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning as L
import pytest
import pytorch_lightning
import torch

import awa_lightning

FAILURE = re.compile(r"nothing was averaged|could not|failed|\wError\b", re.IGNORECASE)

# The files that a library may take its weights from, as a report would name them.
BEST = r"best checkpoint"
LAST = r"last checkpoint|last\.ckpt|ckpt_path=.last"
EXPORT = r"export|other files|of its own"
OTHER_WEIGHTS = r"\braw\b|\bbetter\b"


def note_figures(figures):
    """Witnesses write files because some libraries run copies of their callbacks."""
    with Path("figures.jsonl").open("a") as file:
        print(json.dumps(figures), file=file)


def note_weights(module):
    torch.save(module.state_dict(), "trained.pt")


class WeightFingerprint(L.Callback, pytorch_lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        note_figures({name: float(value) for name, value in trainer.callback_metrics.items()})

    def on_train_end(self, trainer, module):
        note_weights(module)


@dataclass
class Run:
    """`model` is whatever the library's user holds, and `module` the torch module that was trained."""

    folder: Path
    model: Any
    module: torch.nn.Module
    figures: list[dict[str, float]]  # all that was logged, in order
    callback: Any = None
    report: str = ""  # as it stood when training returned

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

    def series(self, name):
        return [figures[name] for figures in self.figures if name in figures]

    def warns_of(self, file, remedy):
        """Whether one line of the report names the file, says that it holds other weights, and says what to do."""
        patterns = (file, OTHER_WEIGHTS, remedy)
        return any(all(re.search(pattern, line) for pattern in patterns) for line in self.report.splitlines())


def differing(weights, others):
    """The names of the tensors that are not the same, bit for bit. NaN equals NaN."""
    assert weights.keys() == others.keys()
    return [name for name in weights if not same(weights[name], others[name], tolerance=0)]


def same(tensor, other, tolerance=1e-5):
    return tensor.shape == other.shape and torch.allclose(tensor, other, tolerance, tolerance, equal_nan=True)


@contextmanager
def allowing_pickles():
    """For libraries that pickle objects into their checkpoints, and predate torch's refusal to load those."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
        yield


class Checks:
    """The checks, for any host. A subclass for each host and then for each library fills in the rest."""

    measures = ()  # the names under which the library logs its validation figure
    mode = "min"
    tolerance = 1e-5  # relative; only a validation that draws random numbers may have more
    needs_monitor = False
    # Where the library gets its weights from, if not from the model in memory: BEST, LAST or EXPORT.
    predicts_from = None
    loads_from = None
    remedy = r"\bload\w*\(|checkpoint_path|(?<!last)\.ckpt\b"  # a way to load the result, or a file to use

    def fit(self, callbacks):
        """Train with these callbacks beside the library's own, and return the model."""
        raise NotImplementedError

    def predict(self, model):
        raise NotImplementedError

    def save_and_load(self, model):
        raise NotImplementedError

    def predict_from_memory(self, model):
        """Override this where `predict` reads a file."""
        return self.predict(model)

    def module_of(self, model):
        return model

    def callback_of(self, model, passed):
        return passed

    def name_for_the_average(self, name):
        raise NotImplementedError

    def _fit_in(self, folder, *callbacks):
        with chdir(folder):
            L.seed_everything(0, verbose=False)
            model = self.fit([self.witness_class(), *callbacks])
        figures = map(json.loads, (folder / "figures.jsonl").read_text().splitlines())
        return Run(folder, model, self.module_of(model), list(figures))

    def _run_in(self, folder, **options):
        if self.needs_monitor:
            options |= {"monitor": self.measures[0], "mode": self.mode}
        callback = self.callback_class(**options)
        run = self._fit_in(folder, callback)
        run.callback = self.callback_of(run.model, callback)
        run.report = str(run.callback.result)
        assert run.callback.result is not None
        assert not [note for note in run.callback.result.notes if FAILURE.search(note)]
        return run

    @pytest.fixture(scope="class")
    @classmethod
    def plain(cls, tmp_path_factory):
        return cls()._fit_in(tmp_path_factory.mktemp("plain"))

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls, method, tmp_path_factory):
        options = {} if method == "default" else {"method": method}
        return cls()._run_in(tmp_path_factory.mktemp(method), **options)

    def _predictions(self, predict, model):
        L.seed_everything(0, verbose=False)
        return torch.as_tensor(predict(model))

    def _predictions_by_route(self, run):
        """After training, and after saving and loading. Either may overwrite the model, which others share."""
        before = deepcopy(run.module.state_dict())
        shutil.rmtree(run.folder / "saved", ignore_errors=True)  # some libraries refuse to overwrite
        with chdir(run.folder):
            after_training = self._predictions(self.predict, run.model)
            after_loading = self._predictions(self.predict, self.save_and_load(run.model))
        run.module.load_state_dict(before)
        return after_training, after_loading

    def _predictions_of_the_result(self, run):
        with chdir(run.folder), run.holding("adaptive"):
            expected = self._predictions(self.predict_from_memory, run.model)
        if differing(run.weights("adaptive"), run.weights("final")):
            with chdir(run.folder), run.holding("final"):
                raw = self._predictions(self.predict_from_memory, run.model)
            assert not same(raw, expected), "these predictions cannot tell the result from the raw weights"
        return expected

    def _assert_trained_alike(self, run, plain):
        assert not differing(run.weights("final"), torch.load(plain.folder / "trained.pt"))
        for name in {name for figures in plain.figures for name in figures}:
            assert run.series(name) == pytest.approx(plain.series(name), rel=0, abs=0, nan_ok=True), name

    def test_the_library_works_alone(self, plain):
        assert len(plain.series(self.measures[0])) > 1
        after_training, after_loading = self._predictions_by_route(plain)
        assert after_training.isfinite().all()
        assert after_loading.isfinite().all()
        if self.loads_from == self.predicts_from:
            assert same(after_loading, after_training)

    def test_training_is_unchanged(self, run, plain):
        self._assert_trained_alike(run, plain)

    def test_final_agrees_with_the_librarys_figure(self, run, plain, method):
        result = run.callback.result
        assert result.measure in self.measures
        assert result.mode == self.mode
        assert result.losses["final"] == pytest.approx(plain.series(result.measure)[-1], rel=self.tolerance)
        if method == "default":
            best = min if self.mode == "min" else max
            assert result.losses["adaptive"] == best(result.losses["adaptive"], result.losses["final"])

    def test_the_library_uses_the_result_or_the_report_said_so(self, run):
        result = run.callback.result
        if result.summary.startswith("the best checkpoint"):  # load_best_model_at_end found it the better one
            better = min if self.mode == "min" else max
            assert result.losses["adaptive"] == pytest.approx(better(run.series(result.measure)), rel=1e-5)
        elif result.method == "online_to_batch":  # the others may rightly return the final iterate
            assert differing(run.weights("adaptive"), run.weights("final"))
        found = self._predictions_by_route(run)
        expected = self._predictions_of_the_result(run)
        routes = zip(("training", "loading"), (self.predicts_from, self.loads_from), found, strict=True)
        for step, file, predictions in routes:
            if not (file and run.warns_of(file, self.remedy)):
                assert same(predictions, expected), f"other weights predict after {step}:\n{run.report}"

    @pytest.mark.parametrize("method", ["default"], indirect=True)
    def test_by_default_the_model_that_predicts_never_measured_worse_than_the_librarys_own(self, run, plain):
        """It is either the result, which trails neither the last step nor the best checkpoint, or the library's own."""
        result, sign = run.callback.result, 1 if self.mode == "min" else -1
        assert math.isfinite(result.losses["online_to_batch"]), run.report
        assert all(
            sign * (result.losses["adaptive"] - value) <= 1e-6 * abs(value)
            for value in result.losses.values()
        )
        expected, without_us = self._predictions_of_the_result(run), self._predictions_by_route(plain)
        routes = zip(
            (self.predicts_from, self.loads_from), self._predictions_by_route(run), without_us, strict=True
        )
        for file, predictions, theirs in routes:
            assert same(predictions, expected) or same(predictions, theirs), run.report
            if file == BEST and not same(predictions, theirs):
                best = min(sign * value for value in plain.series(result.measure))
                assert sign * result.losses["adaptive"] <= best + self.tolerance * abs(best), run.report

    def test_validating_the_average(self, plain, tmp_path):
        run = self._run_in(tmp_path, validate_average=True)
        self._assert_trained_alike(run, plain)
        name = run.callback.result.measure
        raw, averaged = run.series(name), run.series(self.name_for_the_average(name))
        assert len(averaged) == len(raw)
        assert all(map(math.isfinite, averaged))
        assert averaged != raw


class Case(Checks):
    """A library that is built on Lightning."""

    callback_class = awa_lightning.AdaptiveWeightedAveraging
    witness_class = WeightFingerprint
    measures = ("val_loss",)

    @pytest.fixture(scope="class", params=["default", "race", "online_to_batch"])
    @classmethod
    def method(cls, request):
        return request.param

    def name_for_the_average(self, name):
        return f"awa/{name}"


class BestCheckpointCase(Case):
    """One that goes back to its best checkpoint, for which `as_best=True` is a remedy too."""

    predicts_from = loads_from = BEST
    remedy = f"as_best=True|{Case.remedy}"

    def test_as_best_hands_over_the_result(self, tmp_path):
        run = self._run_in(tmp_path, method="online_to_batch", as_best=True)
        assert differing(run.weights("adaptive"), run.weights("final"))
        after_training, after_loading = self._predictions_by_route(run)
        expected = self._predictions_of_the_result(run)
        assert same(after_training, expected)
        assert same(after_loading, expected)


class ModuleCase(BestCheckpointCase):
    """A LightningModule that its user hands to a Trainer, and later loads from the best checkpoint."""

    predicts_from = None
    lightning = L.pytorch

    def train(self, module, callbacks, epochs, *loaders, **data):
        best = self.lightning.callbacks.ModelCheckpoint(monitor=self.measures[0], mode=self.mode)
        trainer = self.lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", enable_progress_bar=False, callbacks=[best, *callbacks]
        )
        trainer.fit(module, *loaders, **data)
        # Predicting with another Trainer would replace module.trainer.
        module.best_path = best.best_model_path
        return module

    def save_and_load(self, model):
        return type(model).load_from_checkpoint(model.best_path)
