"""Run a recipe from the text of docs/recipes.md, and check what it saved."""

import random
import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

import awa_torch as awa

PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"


def code_by_heading():
    sections = re.split(r"^#+ (.*)\n(?=\n)", PAGE.read_text(), flags=re.MULTILINE)[1:]
    code = [re.search(r"```python\n(.*?)```", text, re.DOTALL)[1] for text in sections[1::2]]
    return {heading: code[0] + own for heading, own in zip(sections[2::2], code[1:], strict=True)}


def noisy_digits():
    """Training and validation arrays. A fifth of the training labels are wrong, so that a model overfits."""
    images, labels = load_digits(return_X_y=True)
    generator = np.random.default_rng(0)
    order = generator.permutation(len(labels))
    images, labels = images[order].astype("float32") / 16, labels[order]
    labels[:240] = generator.integers(10, size=240)
    return images[:1200], labels[:1200], images[1200:], labels[1200:]


class Idle:
    """Stands in for an Averager, so that a recipe saves what the library trains without one."""

    def __init__(self, *_, **__):
        pass

    step = finish = __init__


class Recipe:
    """A subclass gives what the recipe says "you have", and scores by the library's own means."""

    heading: str
    mode: str
    rival = None  # the row of the library's own best or EMA

    def given(self):
        raise NotImplementedError

    def score_saved(self, names):
        """Load what the recipe saved, predict with it, and return its score."""
        raise NotImplementedError

    def score_librarys_own(self, names):
        """That of its best checkpoint or EMA."""
        raise NotImplementedError

    def run(self, folder, monkeypatch):
        folder.mkdir()
        monkeypatch.chdir(folder)
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
        script = ModuleType("recipe")
        monkeypatch.setitem(sys.modules, "recipe", script)  # where pickle looks for its classes
        names = vars(script)
        names.update(self.given())
        exec(compile(code_by_heading()[self.heading], PAGE.name, "exec"), names)
        return names["result"], self.score_saved(names), self.score_librarys_own(names)

    def test_the_saved_model_is_the_result_and_training_is_unchanged(self, tmp_path, monkeypatch):
        with monkeypatch.context() as patch:
            patch.setattr(awa, "Averager", Idle)
            _, final, own_without_us = self.run(tmp_path / "without", monkeypatch)
        result, saved, own = self.run(tmp_path / "with", monkeypatch)
        print(f"\n{self.heading}: final {final:.4g}, adaptive {saved:.4g}, the library's own {own:.4g}")

        assert own == own_without_us
        expected = {"final": final, "adaptive": saved} | ({self.rival: own} if self.rival else {})
        assert {row: result.losses[row] for row in expected} == pytest.approx(expected, rel=1e-5)
        best = min if self.mode == "min" else max
        assert saved == pytest.approx(best(expected.values()), rel=1e-5)
        assert result.losses["uniform"] != result.losses["final"]  # the candidates reached the evaluation
