"""What the first release promised. Its fixtures were written by that release and must never be regenerated."""

import inspect
import json
import pickle
import pkgutil
import re
import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

import awa_torch as awa
from rigs import Classifier, assert_same_result, callback, fit
from toys import assert_same_state

pytestmark = pytest.mark.filterwarnings("ignore:The result measures worse")

FIXTURES = Path(__file__).parent / "fixtures" / "version-1"
INTERFACE = json.loads((FIXTURES / "interface.json").read_text())


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_every_call_that_was_valid_still_is(name):
    released = INTERFACE["signatures"][name]
    now = [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    ]
    positional = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in released)
    assert all(parameter in released for parameter in now if parameter[2] == "required")


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_there(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [command, "--help"])
    main = getattr(import_module(command), "main", lambda: runpy.run_module(command, run_name="__main__"))
    with pytest.raises(SystemExit):
        main()
    assert set(INTERFACE["flags"][command]) <= set(re.findall(r"-[\w.-]+", capsys.readouterr().out))


@pytest.mark.parametrize(("kind", "method"), [("iterates", "online_to_batch"), ("means", "tournament")])
def test_a_checkpoint_from_the_middle_of_a_run_resumes(tmp_path, kind, method):
    folder = shutil.copytree(FIXTURES / "mid-run" / kind, tmp_path / kind)
    ours, model = callback(method=method, max_snapshots=5), Classifier(batchnorm=True)
    fit(folder, ours, model=model, max_epochs=3, ckpt_path=folder / "step=12.ckpt")
    expected = torch.load(folder / "uninterrupted.pt", weights_only=True)
    assert ours.result.steps == expected["steps"]
    assert ours.result.guarantee_kind != "none"
    for which in ("final", "uniform"):
        ours.load(model, which)
        torch.testing.assert_close(dict(model.named_parameters()), expected[which])


def unpickled(name):
    return pickle.loads((FIXTURES / "pickles" / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", ["callback", "used-callback"])
def test_a_pickled_callback_trains_as_a_new_one(tmp_path, name):
    old = unpickled(name)
    if name == "callback":
        loss = awa.losses.capped(awa.losses.brier, 0.5)
        new = callback(
            method=awa.methods.Tournament(alpha=0.1), loss_fn=loss, max_snapshots=6, compare=["ema"]
        )
    else:
        assert_same_result(old.result, unpickled("result"))
        new = callback(method="tournament", max_snapshots=5)
    assert_same_state(fit(tmp_path, old)[0], fit(tmp_path, new)[0])
    assert_same_result(old.result, new.result)


def test_pickled_methods_choose_as_new_ones():
    m = awa.methods
    new = [m.OnlineToBatch(), m.Bern(), m.Peel("ema"), m.Final(), m.Uniform(), m.EMA(0.9), m.Tail(0.5)]
    new += [m.Best(), m.TopK(2), m.GreedySoup(), m.Tournament("t", alpha=0.05)]
    table = torch.rand(8, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def choice(method):
        generator = torch.Generator().manual_seed(0)
        scorer = m.Scorer(
            range(1, 9), [1] * 8, 200, lambda weights, rows: weights @ table[:, rows], generator
        )
        return method.choose(scorer).weights.tolist()

    assert list(map(choice, unpickled("methods"))) == list(map(choice, new))


def test_a_pickled_result_is_whole():
    result = unpickled("result")
    assert isinstance(result, awa.Result)
    assert (result.steps, result.guarantee_kind) == ([8, 16, 32, 35, 36], "exact")
    assert result.losses == {"final": 0.375, "uniform": 0.40625, "adaptive": 0.40625}
    assert "mean of steps 17 to 32" in str(result)


def test_pickled_ensembles_aggregates_loaders_and_functions_work():
    ensemble, output = unpickled("ensemble")
    torch.testing.assert_close(ensemble(torch.ones(1, 4)), output)
    assert "In expectation" in ensemble.guarantee
    assert unpickled("aggregate").weights.sum() == pytest.approx(1)
    assert next(iter(unpickled("split"))).tolist() == [0, 3, 7, 4, 4, 7, 3, 0]
    assert all(found is getattr(awa, name) for name, found in unpickled("functions").items())
