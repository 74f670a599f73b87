"""What the releases promised. The fixtures of each were written by it, and must never be regenerated."""

import inspect
import io
import json
import pickle
import pkgutil
import re
import runpy
import shutil
import sys
from functools import partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import awa_torch as awa
import awa_transformers
import fine_tuning
import loops
from awa_lightning import AdaptiveWeightedAveraging
from rigs import Classifier, assert_same_result, callback, fit
from toys import assert_same_state, batches, blobs, mlp

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ["version-1", "version-2", "version-3", "version-4"]
each_release = pytest.mark.parametrize("release", RELEASES)


# What docs/upgrading.md has a step for: whole names, and the arguments or flags of others.
REMOVED = {
    "awa_torch.methods:Search": ["extrapolate"],
    "awa_torch.methods:Tournament": "whole",
    "awa_torch:tournament": "whole",
    "awa_torch._checkpoints.command": ["--scorer", "--race", "--duel"],
    "awa_experiments.cli": ["--peers.brief"],
    "awa_experiments.studies.ensemble": "whole",
    "awa_experiments.studies.federated": "whole",
    "awa_experiments.studies.rates": "whole",
}


def interface(part):
    """A release lists what it added or changed."""
    return [
        pytest.param(name, value, id=f"{release}-{name}")
        for release in RELEASES
        for name, value in json.loads((FIXTURES / release / "interface.json").read_text())[part].items()
        if REMOVED.get(name) != "whole"
    ]


@pytest.mark.parametrize(("name", "released"), interface("signatures"))
def test_every_call_that_was_valid_still_is(name, released):
    released = [parameter for parameter in released if parameter[0] not in REMOVED.get(name, ())]
    now = [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    ]
    if name.endswith(
        ("Averager", "AdaptiveWeightedAveraging")
    ):  # docs/upgrading.md says how to get the old default
        released = [[*p[:2], "None"] if p[0] == "method" else p for p in released]
    positional = [parameter[:2] for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert [parameter[:2] for parameter in now[: len(positional)]] == positional
    # A required argument may gain a default.
    allowed = [*now, *([name, kind, "required"] for name, kind, _ in now)]
    assert [parameter for parameter in released if parameter not in allowed] == []
    assert all(parameter in released for parameter in now if parameter[2] == "required")


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(("command", "flags"), interface("flags"))
def test_every_flag_is_still_there(command, flags, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [command, "--help"])
    main = getattr(import_module(command), "main", lambda: runpy.run_module(command, run_name="__main__"))
    with pytest.raises(SystemExit):
        main()
    assert set(flags) - set(REMOVED.get(command, ())) <= set(re.findall(r"-[\w.-]+", capsys.readouterr().out))


def test_installed_commands_still_point_where_they_did():
    """An editable install keeps the entry points that it was made with."""
    scripts = entry_points(group="console_scripts")
    assert scripts["awa-average"].value == "awa_torch._checkpoints.command:main"
    assert scripts["awa-compare"].value == "awa_experiments.cli:main"
    assert all(callable(scripts[name].load()) for name in ("awa-average", "awa-compare"))


@pytest.mark.parametrize(("kind", "method"), [("iterates", "online_to_batch"), ("means", "race")])
def test_a_checkpoint_from_the_middle_of_a_run_resumes(tmp_path, kind, method):
    folder = shutil.copytree(FIXTURES / "version-1" / "mid-run" / kind, tmp_path / kind)
    ours, model = callback(method=method, max_snapshots=5), Classifier(batchnorm=True)
    fit(folder, ours, model=model, max_epochs=3, ckpt_path=folder / "step=12.ckpt")
    expected = torch.load(folder / "uninterrupted.pt", weights_only=True)
    assert ours.result.steps == expected["steps"]
    assert ours.result.guarantee_kind != "none"
    for which in ("final", "uniform"):
        ours.load(model, which)
        torch.testing.assert_close(dict(model.named_parameters()), expected[which])


def test_a_trainers_checkpoint_from_the_middle_of_a_run_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-2" / "mid-run" / "trainer", tmp_path / "trainer")
    trainer = fine_tuning.trainer(folder, "classes", max_steps=6, optim="sgd", learning_rate=0.5)
    trainer.add_callback(ours := awa_transformers.AdaptiveWeightedAveraging(trainer, verbose=False))
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-3"))
    expected = torch.load(folder / "uninterrupted.pt", weights_only=True)
    assert ours.result.steps == expected["steps"]
    for which in ("final", "uniform"):
        ours.load(trainer.model, which)
        torch.testing.assert_close(dict(trainer.model.classifier.named_parameters()), expected[which])


def assert_as_released(ours, model, folder, part=lambda model: model):
    expected = torch.load(folder / "uninterrupted.pt", weights_only=True)
    assert (ours.result.steps, ours.result.summary) == (expected["steps"], expected["summary"])
    for which in ("final", "uniform", "adaptive"):
        assert ours.result.losses[which] == pytest.approx(expected["losses"][which], rel=1e-4)
        ours.load(model, which)
        torch.testing.assert_close(dict(part(model).named_parameters()), expected[which])


@pytest.mark.parametrize(("kind", "step"), [("search", 24), ("validate-average", 12)])
def test_an_interrupted_search_resumes(tmp_path, kind, step):
    """With validate_average the checkpoint holds the average, and its raw weights are in the run's folder."""
    folder = shutil.copytree(FIXTURES / "version-3" / "mid-run" / kind, tmp_path / kind)
    ours = callback(method="search", validate_average=kind == "validate-average")
    model = Classifier(batchnorm=True, lr=0.8)
    fit(folder, ours, model=model, max_epochs=3, ckpt_path=folder / f"step={step}.ckpt")
    assert_as_released(ours, model, folder)


@pytest.mark.parametrize("kind", ["search", "validate-average"])
def test_an_interrupted_search_finishes_from_disk(tmp_path, kind):
    folder = shutil.copytree(FIXTURES / "version-3" / "mid-run" / kind, tmp_path / kind)
    data = {"holdout": batches(160, seed=1), "train_data": batches()}
    result = callback(method="search").finish(Classifier(batchnorm=True), run_dir=folder, **data)
    assert result.steps[-1] == 27
    assert result.losses["adaptive"] < result.losses["final"]


def test_an_interrupted_search_of_a_trainer_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-3" / "mid-run" / "trainer", tmp_path / "trainer")
    arguments = {"optim": "sgd", "learning_rate": 0.5, "eval_strategy": "steps", "eval_steps": 3}
    trainer = fine_tuning.trainer(folder, "classes", max_steps=6, **arguments)
    ours = awa_transformers.AdaptiveWeightedAveraging(method="search", validate_average=True, verbose=False)
    trainer.add_callback(ours)
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-3"))
    assert_as_released(ours, trainer.model, folder, lambda model: model.classifier)


def test_a_finished_search_loads_and_finishes_again(tmp_path):
    folder = shutil.copytree(FIXTURES / "version-3" / "finished", tmp_path / "finished")
    same_run = FIXTURES / "version-3" / "mid-run" / "validate-average"
    expected = torch.load(same_run / "uninterrupted.pt", weights_only=True)
    ours, model = callback(method="search"), Classifier(batchnorm=True)
    stored = awa.Result.read(folder)
    assert stored.losses == expected["losses"]
    assert "mean of steps 10 to 18" in str(stored)
    for which in ("uniform", "adaptive", "final"):
        ours.load(model, which, run_dir=folder)
        torch.testing.assert_close(dict(model.named_parameters()), expected[which], rtol=0, atol=0)
    ours.finish(model, run_dir=folder, holdout=batches(160, seed=1), train_data=batches())
    assert_as_released(ours, model, same_run)


def version_4(tmp_path, stage, name):
    folder = shutil.copytree(FIXTURES / "version-4" / stage / name, tmp_path / name)
    file = "expected.pt" if stage == "finished" else "uninterrupted.pt"
    return folder, torch.load(folder / file, weights_only=True)


def assert_loads(load, model, expected, models=("final", "uniform")):
    for which in models:
        load(which)
        torch.testing.assert_close(dict(model.named_parameters()), expected[which])


def tiny_trainer(folder):
    return fine_tuning.trainer(folder, "classes", max_steps=6, optim="sgd", learning_rate=0.5)


@pytest.mark.parametrize("name", ["lightning", "line", "tournament", "loop", "trainer"])
def test_a_finished_run_of_version_4_opens_and_finishes_again_by_default(tmp_path, name):
    folder, expected = version_4(tmp_path, "finished", name)
    if name == "loop":
        ours = awa.Averager(model := mlp(), folder, holdout=batches(64, 1), verbose=False)
        load, finish = ours.load, ours.finish
    elif name == "trainer":
        ours = awa_transformers.AdaptiveWeightedAveraging(trainer := tiny_trainer(folder), verbose=False)
        load, finish, model = partial(ours.load, trainer.model), ours.finish, trainer.model.classifier
    else:
        ours, model = callback(holdout=batches(160, seed=1)), Classifier(batchnorm=True)
        load, finish = partial(ours.load, model), partial(ours.finish, model, train_data=batches())
    stored = awa.Result.read(folder)
    assert (stored.method, stored.losses) == (expected["method"], expected["losses"])
    assert torch.equal(stored.weights, expected["weights"])
    assert expected["summary"] in str(stored)
    assert_loads(partial(load, run_dir=folder), model, expected, ("final", "uniform", "adaptive"))
    assert finish(run_dir=folder).steps == expected["steps"]
    assert_loads(load, model, expected)


@pytest.mark.parametrize(("name", "epochs", "step"), [("lightning", 3, 24), ("one-pass", 1, 8)])
def test_a_fit_under_the_default_of_version_4_resumes_with_every_snapshot(tmp_path, name, epochs, step):
    folder, expected = version_4(tmp_path, "mid-run", name)
    ours, model = callback(max_snapshots=6), Classifier(batchnorm=True, lr=0.8)
    # A loader starts again when its epoch is resumed, so it is given the batches that were still to come.
    train = batches() if epochs > 1 else DataLoader(blobs(), 8, sampler=[*range(64, 96), *range(64)])
    fit(folder, ours, model=model, train=train, max_epochs=epochs, ckpt_path=folder / f"step={step}.ckpt")
    assert (ours.result.method, ours.result.steps) == ("search", expected["steps"])
    assert_loads(partial(ours.load, model), model, expected)


def test_a_run_of_one_pass_with_no_held_out_data_at_hand_is_finished_on_its_own_batches(tmp_path):
    folder, _ = version_4(tmp_path, "mid-run", "one-pass")
    ours = callback(loss_fn=awa.losses.brier, batchnorm_examples=0)
    result = ours.finish(Classifier(batchnorm=True), run_dir=folder)
    assert (result.method, result.steps) == ("online_to_batch", [2, 4, 6, 8, 9])


def test_a_trainer_under_the_default_of_version_4_resumes_with_every_snapshot(tmp_path):
    folder, expected = version_4(tmp_path, "mid-run", "trainer")
    trainer = tiny_trainer(folder)
    trainer.add_callback(ours := awa_transformers.AdaptiveWeightedAveraging(verbose=False))
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-3"))
    assert ours.result.steps == expected["steps"]
    assert_loads(partial(ours.load, trainer.model), trainer.model.classifier, expected)


@pytest.mark.parametrize("pickled", [False, True])
def test_a_loop_under_the_default_of_version_4_resumes_with_every_snapshot(tmp_path, pickled):
    folder, expected = version_4(tmp_path, "mid-run", "loop")
    if pickled:
        model, averager = unpickled("version-4", "averager")
        averager._dirpath = str(folder)  # it was recorded elsewhere
    else:
        saved, model = torch.load(folder / "step=16.pt", weights_only=True), mlp()
        model.load_state_dict(saved["model"])
        averager = awa.Averager(model, folder, holdout=batches(64, 1), max_snapshots=6, verbose=False)
        averager.load_state_dict(saved["averager"])
    loops.train(model, averager, list(loops.noisy())[4:])
    assert averager.finish().steps == expected["steps"]
    assert_loads(averager.load, model, expected)


@pytest.mark.parametrize(("name", "run"), [("result", "tournament"), ("line-result", "line")])
def test_a_pickled_result_of_version_4_prints_as_the_stored_one(tmp_path, name, run):
    result, (folder, expected) = unpickled("version-4", name), version_4(tmp_path, "finished", run)
    assert (result.summary, result.losses) == (expected["summary"], expected["losses"])
    assert str(result).split("Result:")[0] == str(awa.Result.read(folder)).split("Result:")[0]


def test_a_pickled_callback_keeps_the_method_that_was_its_default():
    assert unpickled("version-4", "default-callback").method == "online_to_batch"


def test_a_file_with_an_old_callback_loads_once_its_classes_are_allowed():
    with torch.serialization.safe_globals([AdaptiveWeightedAveraging, awa.methods.Race]):
        saved = torch.load(FIXTURES / "version-4" / "pickles" / "callback.pt", weights_only=True)
    assert isinstance(saved["callback"].method, awa.methods.Race)


def unpickled(release, name):
    return pickle.loads((FIXTURES / release / "pickles" / f"{name}.pkl").read_bytes())


@each_release
@pytest.mark.parametrize("name", ["callback", "used-callback"])
def test_a_pickled_callback_trains_as_a_new_one(tmp_path, release, name):
    old = unpickled(release, name)
    if name == "callback":
        loss = awa.losses.capped(awa.losses.brier, 0.5)
        new = callback(
            method=awa.methods.Race(alpha=0.1, bounded=True), loss_fn=loss, max_snapshots=6, compare=["ema"]
        )
    else:
        assert_same_result(old.result, unpickled(release, "result"))
        new = callback(method="race", max_snapshots=5)
    assert_same_state(fit(tmp_path, old)[0], fit(tmp_path, new)[0])
    assert_same_result(old.result, new.result)


def test_pickled_searches_train_as_new_ones(tmp_path):
    old = unpickled("version-3", "searching-callback")
    new = callback(method="search", validate_average=True, monitor="val_loss", keep_snapshots=False)
    assert_same_state(fit(tmp_path, old)[0], fit(tmp_path, new)[0])
    assert_same_result(old.result, new.result)

    old = unpickled("version-3", "transformers-callback")
    new = awa_transformers.AdaptiveWeightedAveraging(method="search", verbose=False)
    for ours in (old, new):
        fine_tuning.trainer(tmp_path, "classes", {"callbacks": [ours]}, max_steps=4).train()
    assert_same_result(old.result, new.result)


@each_release
def test_pickled_methods_choose_as_new_ones(release):
    m = awa.methods
    new = [m.OnlineToBatch(), m.Bern(), m.Peel("ema"), m.Final(), m.Uniform(), m.EMA(0.9), m.Tail(0.5)]
    new += [m.Best(), m.TopK(2), m.GreedySoup(), m.Race(alpha=0.05)]
    new += [] if release == "version-1" else [m.Race(), m.Race(alpha=0.05, bounded=True)]
    new += [m.Search()] if release >= "version-3" else []
    table = torch.rand(8, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def choice(method):
        generator = torch.Generator().manual_seed(0)
        scorer = m.Scorer(
            range(1, 9), [1] * 8, 200, lambda weights, rows: weights @ table[:, rows], generator
        )
        return method.choose(scorer).weights.tolist()

    old = unpickled(release, "methods")
    assert list(map(type, old)) == list(map(type, new))
    assert list(map(choice, old)) == list(map(choice, new))


def test_a_pickled_averager_that_names_the_tournament_runs_the_race(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, averager = unpickled("version-4", "new-averager")
    averager._dirpath = str(tmp_path)  # it was made elsewhere
    loops.train(model, averager, batches())
    result = averager.finish(loss_fn=awa.losses.brier)
    assert (result.method, list(result.losses)[-2:]) == ("race", ["race", "ema"])
    assert list(Path("board").glob("events*"))


@pytest.mark.parametrize(
    ("release", "final", "others"),
    [("version-1", 0.375, 0.40625), ("version-2", 0.5, 0.5625), ("version-3", 0.5, 0.5625)],
)
def test_a_pickled_result_is_whole(release, final, others):
    result = unpickled(release, "result")
    assert isinstance(result, awa.Result)
    assert (result.steps, result.guarantee_kind) == ([8, 16, 32, 35, 36], "exact")
    assert result.losses == {"final": final, "uniform": others, "adaptive": others}
    assert "mean of steps 17 to 32" in str(result)


@each_release
def test_pickled_ensembles_aggregates_loaders_and_functions_work(release):
    ensemble, output = unpickled(release, "ensemble")
    torch.testing.assert_close(ensemble(torch.ones(1, 4)), output)
    assert "In expectation" in ensemble.guarantee
    assert unpickled(release, "aggregate").weights.sum() == pytest.approx(1)
    assert next(iter(unpickled(release, "split"))).tolist() == [0, 3, 7, 4, 4, 7, 3, 0]
    for name, found in unpickled(release, "functions").items():
        assert found is getattr(awa, "race" if name == "tournament" else name)


def modules_named_by(value):
    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    named = set()
    Noting(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in named if name.startswith("awa_")}


@pytest.mark.parametrize(
    "path", sorted((FIXTURES / "version-4" / "pickles").glob("*.pkl")), ids=lambda p: p.stem
)
def test_todays_pickles_name_nothing_private(path):
    names = modules_named_by(unpickled("version-4", path.stem))
    assert names
    assert [name for name in names if "._" in name] == []
