"""The search over existing checkpoints, by the user's evaluation of a file."""

import os
import shlex
import shutil
import signal
import sys
from collections import Counter
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file

import awa_torch as awa
from awa_torch._checkpoints.command import main
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from checkpoints import has_ended, refusal, run, save

PYTHON = f"{shlex.quote(sys.executable)} -S"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "my_metric", raising=False)


def at(position, **more):
    """A model that is one number."""
    return {"model": {"position": torch.tensor([float(position), -99, 99])}, **more}


def save_run(positions):
    for number, position in enumerate(positions, 1):
        save(at(position, global_step=100 * number), f"run/m-{number}.pt")


def position_of(path):
    return next(iter(torch.load(path)["model"].values()))[0].item()


class Distance:
    def __init__(self, target):
        self.target, self.seen = target, []

    def __call__(self, path):
        self.seen.append(position_of(path))
        return (self.seen[-1] - self.target) ** 2


def search(evaluate, checkpoints="run", output="out.pt", **options):
    options = {"mode": "min", "verbose": False, "force": True} | options
    return awa.average_checkpoints(checkpoints, output, evaluate=evaluate, **options)


def all_files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("count", [2, 3, 7, 40])
def test_the_output_is_the_best_candidate_and_only_it_is_evaluated_again_as_the_last(count):
    positions = torch.rand(count, generator=torch.Generator().manual_seed(count)).double().cumsum(0)
    save_run(positions.tolist())
    before, distance = all_files(), Distance(float(positions.mean()) + 0.1)
    result = search(distance)
    found = position_of("out.pt")
    assert distance.seen[-1] == found
    assert len(set(distance.seen[:-1])) == len(distance.seen) - 1 <= 11
    assert found == min(distance.seen, key=lambda position: abs(position - distance.target))
    assert found == pytest.approx(float(result.weights @ positions))
    assert (result.losses["adaptive"], result.losses["final"]) == (
        distance("out.pt"),
        distance(f"run/m-{count}.pt"),
    )
    assert (result.steps, result.checkpoint_path) == ([100 * n for n in range(1, count + 1)], Path("out.pt"))
    Path("out.pt").unlink()
    assert all_files() == before


def test_the_command_lists_every_candidate_and_prints_the_report():
    for step in range(1, 9):
        save(
            {"w": torch.tensor([float(step)]), "bn.running_var": torch.ones(1)},
            f"run/epoch{step}.safetensors",
        )
    Path("my_metric.py").write_text(
        "from safetensors.torch import load_file\nseen = []\n"
        "def score(path):\n    seen.append(load_file(path)['w'].item())\n"
        "    return {'f1': [1 / (1 + abs(seen[-1] - 5.5) * n) for n in (1, 2, 3)], 'size': 7, 'name': 'a'}"
    )
    printed = run("run", "--evaluate", "my_metric:score", "--monitor", "f1", "-o", "out.safetensors")
    assert load_file("out.safetensors")["w"] == 5.5
    listed = printed.partition("f1  candidate\n")[2].partition("\n\n")[0].splitlines()
    assert len(listed) == len(sys.modules["my_metric"].seen) - 1  # the result is evaluated twice
    assert "       1  mean of epochs 5 to 6  (chosen)" in listed
    assert "awa: out.safetensors now holds the mean of epochs 5 to 6.\nf1 is 1, against 0.19" in printed
    assert "standard errors" in printed
    assert "BatchNorm statistics were averaged" in printed


def test_the_race_chooses_by_the_evaluation_and_states_its_guarantee():
    save_run([1, 2, 3])
    Path("my_metric.py").write_text(
        "import torch\ndef errors(path):\n"
        "    return (torch.load(path)['model']['position'][0] - torch.linspace(2, 3, 300)) ** 2"
    )
    printed = run(
        "run", "--evaluate", "my_metric:errors", "--mode", "min", "--method", "race", "-o", "out.pt"
    )
    assert position_of("out.pt") == 2.5
    assert "in expectation the returned model is no worse than a blind pick" in printed
    assert "The method is race." in run(
        "run", "--evaluate", "my_metric:errors", "--mode", "min", "--method", "race", "--dry-run"
    )
    exact = search(sys.modules["my_metric"].errors, method=awa.methods.Race(bounded=True))
    assert (exact.method, exact.guarantee_kind) == ("race", "exact")
    with pytest.raises(SystemExit):
        main(["run", "--method", "race", "-o", "other.pt"])


@pytest.mark.parametrize("method", ["search", "race"])
def test_an_evaluation_that_ties_every_candidate_gives_the_newest(method):
    save_run(range(1, 9))
    shutil.copyfile("run/m-2.pt", "run/best.pt")
    with pytest.warns(awa.AwaWarning, match="loads the path that it is given"):
        search(lambda path: torch.ones(20), method=method)
    assert position_of("out.pt") == 8


def test_a_race_on_one_number_claims_no_guarantee():
    save_run([1, 2, 3])
    result = search(Distance(2.5), method="race")
    assert (position_of("out.pt"), result.guarantee_kind) == (2.5, "none")


def test_a_command_is_given_a_path_that_stays_text():
    save_run([1, 2, 3])
    Path("size.py").write_text("import os, sys\nprint('loading')\nprint(os.path.getsize(sys.argv[1][7:]))")
    output = """it's "a" $(touch ran) b.pt"""
    printed = run("run", "--evaluate-command", f"{PYTHON} size.py --ckpt={{}}", "--mode", "max", "-o", output)
    assert f"score of {os.path.getsize(output)}" in printed
    assert {path.name for path in Path().iterdir()} == {"run", "size.py", output}


@pytest.mark.parametrize("name", ["out", "out.safetensors"])
def test_a_candidate_has_the_outputs_form_and_at_most_one_other_is_on_disk(name):
    def evaluate(path):
        assert Path(path).name == name
        assert len(list(Path().glob(f".*/*/{name}"))) <= 2
        paths.append(path)
        return abs(load_file(Path(path, "model.safetensors") if name == "out" else path)["w"].item() - 3)

    paths = []
    for step in range(1, 9):
        save({"w": torch.tensor([float(step)])}, f"run/checkpoint-{step}/model.safetensors")
        Path(f"run/checkpoint-{step}/config.json").write_text("{}")
    result = search(evaluate, output=name)
    assert len(set(paths[:-1])) == len(paths) - 1 > 5
    assert evaluate(name) == result.losses["adaptive"] <= 0.5
    assert name != "out" or sorted(os.listdir(name)) == ["config.json", "model.safetensors"]


def test_the_search_scores_whichever_weights_the_user_loads():
    for step in range(1, 9):
        save(at(0, ema={"position": torch.tensor([float(step)])}), f"run/checkpoint-{step}.pth.tar")
    search(lambda path: abs(torch.load(path)["ema"]["position"] - 4.5), output="out.pth.tar")
    assert torch.load("out.pth.tar")["ema"]["position"] == 4.5


@pytest.mark.parametrize("given", [lambda: "run", lambda: sorted(Path("run").iterdir())])
def test_a_best_file_of_unknown_place_competes_and_is_not_averaged(given):
    for number in range(1, 5):
        save(at(number), f"run/e{number}.pt")
    save(at(50), "run/model_best.pt")
    distance = Distance(49)
    result = search(distance, given())
    assert position_of("out.pt") == 50
    assert [position for position in distance.seen if position > 4] == [50]
    assert (result.losses["best checkpoint"], result.losses["final"]) == (1, 45**2)
    assert "model_best.pt" in result.summary


def test_a_best_file_that_is_a_copy_counts_once_and_yields_to_steps_but_not_to_last():
    save_run([0] * 10 + [7] + [1] * 9)
    shutil.copyfile("run/m-11.pt", "run/best.pt")
    result = search(distance := Distance(7))
    assert (len(result.steps), distance.seen[:-1].count(7), result.weights[10]) == (20, 0, 1)
    assert search(Distance(7), last=3).losses["adaptive"] == 0
    with pytest.warns(awa.AwaWarning, match="every candidate the same score"):
        result = search(Distance(7), steps=(1200, None))
    assert (result.steps[0], position_of("out.pt")) == (1200, pytest.approx(1))


def test_the_best_checkpoint_that_a_run_records_is_a_rival():
    for step, position in enumerate([0] * 10 + [7] + [1] * 9):
        save(at(position), f"run/checkpoint-{step}/model.pt")
        Path(f"run/checkpoint-{step}/trainer_state.json").write_text(
            f'{{"global_step": {step}, "best_model_checkpoint": "elsewhere/checkpoint-{min(step, 10)}"}}'
        )
    search(lambda path: Distance(7)(f"{path}/model.pt"), output="out")
    assert position_of("out/model.pt") == 7


def test_a_failure_on_the_newest_stops_and_shows_the_last_lines():
    save_run([1, 2, 3])
    Path("fail.py").write_text("print('loading', flush=True)\nraise KeyError('head\\x1b')")
    Path("my_metric.py").write_text(
        "def score(path):\n    return {}['head']\nmany = lambda path: {'a': 1, 'b': 2}"
    )
    before = all_files()
    for options, shown in [
        (["--evaluate-command", f"{PYTHON} fail.py {{}}"], ["exited with code 1", "| loading", "| KeyError"]),
        (["--evaluate", "my_metric:score"], ["KeyError: 'head'", "return {}['head']"]),
        (["--evaluate", "my_metric:many"], ["Set monitor to one of 'a', 'b'"]),
    ]:
        with redirect_stderr(StringIO()) as printed:
            assert main(["run", *options, "--mode", "min", "-o", "out.pt"]) == 1
        assert all(text in printed.getvalue() for text in ["newest checkpoint, run/m-3.pt", *shown])
    shutil.rmtree("__pycache__", ignore_errors=True)
    assert all_files() == before


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: sys.exit(3), lambda: None, lambda: float("nan")])
def test_a_failure_on_another_candidate_drops_it(fail):
    save_run(range(1, 9))
    with pytest.warns(awa.AwaWarning, match="dropped the mean of 8 checkpoints from steps 100 to 800: "):
        search(lambda path: fail() if position_of(path) == 4.5 else abs(position_of(path) - 4.5))
    assert 0 < abs(position_of("out.pt") - 4.5) <= 1


def test_a_run_that_diverged_gives_its_sound_part():
    save_run([1, 2, 3, 4, 5, 6, torch.nan, torch.nan])
    with pytest.warns(awa.AwaWarning, match="holds NaN"):
        search(Distance(9))
    assert 5 <= position_of("out.pt") <= 6


def test_a_winner_that_is_mixed_again_is_the_one_that_was_scored():
    def evaluate(path):
        scored[position_of(path)] = Path(path).read_bytes()
        os.remove(path)
        return abs(list(scored)[-1] - 3)

    scored = {}
    save_run(torch.linspace(0, 5, 40).tolist())
    search(evaluate)
    assert Path("out.pt").read_bytes() == scored[position_of("out.pt")]
    with pytest.raises(ValueError, match=r"m-9\.pt: was changed or deleted"):
        search(lambda path: os.utime("run/m-9.pt", (0, 0)) or evaluate(path), output="again.pt")
    assert not Path("again.pt").exists()


def test_each_candidate_meets_the_same_random_numbers_and_the_callers_are_kept():
    save_run([1, 2, 3])
    state, drawn = torch.get_rng_state(), []
    search(lambda path: drawn.append(torch.rand(()).item()) or position_of(path))
    assert len(drawn) > len(set(drawn)) == 1
    assert torch.equal(state, torch.get_rng_state())


def test_a_long_run_is_not_read_again_for_each_candidate(monkeypatch):
    def reads_of(**options):
        reads.clear()
        awa.average_checkpoints("run", "out.pt", force=True, verbose=False, **options)
        return reads["m-40.pt"]

    save_run(range(100))
    reads, read = Counter(), Checkpoint.read
    monkeypatch.setattr(Checkpoint, "read", lambda c, names: reads.update([c.path.name]) or read(c, names))
    assert reads_of(evaluate=Distance(45), mode="min") == reads_of()


def test_little_disk_is_refused_and_a_little_more_is_enough(monkeypatch):
    def with_room(copies):
        free = int(copies * os.path.getsize("run/m-1.pt"))
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))

    def evaluate(path):
        assert not list(Path().rglob("*.safetensors"))
        return abs(torch.load(path)["w"][0] - 20.5)

    for step in range(1, 41):
        save({"w": torch.full((9999,), float(step))}, f"run/m-{step}.pt")
    with_room(1.5)
    with pytest.raises(ValueError, match="its disk has"):
        search(pytest.fail)
    with_room(3)
    search(evaluate)
    assert torch.load("out.pt")["w"][0] == pytest.approx(20.5)


def test_a_dry_run_and_bad_input_call_nothing():
    save_run(range(1, 9))
    shutil.copyfile("run/m-2.pt", "run/best.pt")
    Path("mark.py").write_text("open('ran', 'w')")
    command = ["run", "--evaluate-command", f"{PYTHON} mark.py {{}}"]
    printed = run(*command, "--mode", "max", "--dry-run", "--steps", ":400")
    assert "  the final iterate at step 400\n  mean of 2 checkpoints from steps 300 to 400\n" in printed
    assert "  the iterate at step 200 (the run's best)" in printed
    assert "Set --mode to min or max" in refusal(*command)
    assert "Set --mode to min or max" in refusal(*command, "--monitor", "sharpness")
    save(at(0), "mean.pt")
    assert "already exists" in refusal(*command, "--mode", "max")
    assert "would overwrite" in refusal(*command, "--mode", "max", "--force", output="run/best.pt")
    assert "cannot be imported" in refusal("run", "--evaluate", "absent:score", "--mode", "max")
    for other in (["--best", "2"], ["--select"], ["--scores", "a.csv"]):
        with pytest.raises(SystemExit):
            main([*command, "--mode", "max", "-o", "out.pt", *other])
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "max"}, "Pass evaluate="),
        ({"method": "race"}, "Pass evaluate="),
        ({"evaluate": abs, "mode": "max", "method": "fastest"}, "choose from"),
        ({"evaluate": "my_metric:score", "mode": "max"}, "must be a function"),
        ({"evaluate": abs}, "Set mode to"),
        ({"evaluate": abs, "mode": "best"}, "choose from"),
        ({"last": 0}, "last must be"),
        ({"steps": 300}, "must be a pair"),
        ({"checkpoints": []}, "is empty"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        awa.average_checkpoints(**{"checkpoints": "run", "output": "out.pt"} | options)


def test_without_evaluate_the_function_gives_the_commands_mean():
    save_run([1, 2, 4, 8, 16])
    result = awa.average_checkpoints("run", "a/out.pt", steps=(None, 400), last=3)
    run("run", "--steps", ":400", "--last", "3", "-o", "b/out.pt")
    assert Path("a/out.pt").read_bytes() == Path("b/out.pt").read_bytes()
    assert position_of("a/out.pt") == pytest.approx(14 / 3)
    assert "a/out.pt now holds the mean of 3 checkpoints from steps 200 to 400" in str(result)


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_file_and_no_child(number, tmp_path_factory):
    pids = tmp_path_factory.mktemp("pids") / "pids"
    save_run(range(1, 41))
    Path("slow.py").write_text(f"""
import os, subprocess, sys, time
if "out.pt-3" in sys.argv[1]:
    with open({str(pids)!r}, "w") as file:
        print(os.getpid(), subprocess.Popen(["sleep", "60"]).pid, file=file)
    time.sleep(0.1)
    os.kill(os.getppid(), {int(number)})
    time.sleep(60)
print(1)""")
    before, handler = all_files(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        code = main(["run", "--evaluate-command", f"{PYTHON} slow.py {{}}", "--mode", "max", "-o", "out.pt"])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert code == 128 + number
    assert all(map(has_ended, pids.read_text().split()))
    assert all_files() == before
