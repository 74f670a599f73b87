"""The user's command, run as a real process."""

import os
import shlex
import sys
from pathlib import Path

import pytest

from awa_torch._checkpoints.command.evaluation import Command, EvaluationError, import_function
from checkpoints import has_ended

PYTHON = f"{shlex.quote(sys.executable)} -S"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())


def command(script, arguments="{}"):
    Path("score.py").write_text(f"import json, os, subprocess, sys\n{script}")
    return Command(f"{PYTHON} score.py {arguments}")


@pytest.mark.parametrize(
    ("printed", "result"),
    [
        ("loading 3\n0.25\n\n", 0.25),
        ("10%\r100%\r\x1b[32m-1e-3\x1b[0m\r\n", -0.001),
        ('{"f1": 0.5, "each": [1, 0]}', {"f1": 0.5, "each": [1, 0]}),
        ("[1, 0.5]", [1, 0.5]),
        (
            '{"old": 1}\n--result\n{\n    "top1": 90,\n    "a": {\n        "b": "}"\n    }\n}\n',
            {"top1": 90, "a": {"b": "}"}},
        ),
        ('{\n"a": {\n"b": 1\n}\n}', {"a": {"b": 1}}),
        ("[INFO] ready\n[\n  1,\n  0.5\n]", [1, 0.5]),
        ('[12:00] metrics: {"f1": 0.5}', {"f1": 0.5}),
        ("Top-1 accuracy: 91.5%", {"Top-1 accuracy": 91.5}),
        ("mAP@50 = -2e-3", {"mAP@50": -0.002}),
    ],
)
def test_what_ends_the_output_is_the_result(printed, result):
    assert command(f"sys.stdout.write({printed!r}); print(7, file=sys.stderr)")("a.pt") == result


def test_a_path_stays_text():
    path = """my "run's" $(touch ran) `touch ran`; {} *.pt"""
    found = command("print(json.dumps(sys.argv[1:]))", "{} --ckpt={}/a 'two words' '|'")(path)
    assert found == [path, f"--ckpt={path}/a", "two words", "|"]
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("script", "cause", "last"),
    [
        ("print(0.5); raise KeyError('head')", "exited with code 1", "KeyError: 'head'"),
        ("print('loss: 0.2, accuracy: 0.5')", "with one number", "loss: 0.2, accuracy: 0.5"),
        ("print('0.5\\nDone at 12:30')", "with one number", "Done at 12:30"),
        ("print('Epoch [5]')", "with one number", "Epoch [5]"),
        ("print('accuracy: 0,5')", "with one number", "accuracy: 0,5"),
        ("print('[' * 100_000 + ']')", "with one number", "[" * 300),
        ("print('ready'); input()", "exited with code 1", "EOFError: EOF when reading a line"),
    ],
)
def test_a_failure_comes_with_the_last_lines(script, cause, last):
    with pytest.raises(EvaluationError, match=cause) as caught:
        command(script)("a.pt")
    assert caught.value.last_lines[-1] == last


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{PYTHON} score.py", "has no {}"),
        ("", "has no {}"),
        ("no-such-program {}", "no-such-program is not found"),
        (f"SEED=0 {PYTHON} {{}}", "begin with env"),
        (f"{PYTHON} score.py {{}} | tail -1", "no shell runs it"),
        (f"{PYTHON} 'score.py {{}}", "no closing quotation"),
    ],
)
def test_commands_that_cannot_work_are_refused_unrun(text, cause):
    with pytest.raises(ValueError, match=cause):
        Command(text)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("settings_of_mine", "module:function"),
        ("absent:score", "No module named 'absent'"),
        ("settings_of_mine:scor", "has no attribute 'scor'"),
        ("settings_of_mine:score", "is no function"),
        ("script_of_mine:score", "SystemExit"),
    ],
)
def test_functions_that_cannot_be_imported(name, cause):
    Path("settings_of_mine.py").write_text("score = 3")
    Path("script_of_mine.py").write_text("raise SystemExit(2)")
    with pytest.raises(ValueError, match=cause):
        import_function("--evaluate", name)


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
def test_a_child_that_outlives_the_command_is_ended():
    child = command("print(subprocess.Popen(['sleep', '60']).pid)")("a.pt")
    assert has_ended(int(child))
