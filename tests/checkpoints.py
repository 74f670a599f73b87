"""Run awa-average in this process, on files in the current folder."""

import subprocess
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

from awa_torch._checkpoints.command import main


class Calls:
    """Unpickling this makes a call."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def state(value):
    return {"w": torch.full((2, 3), float(value)), "count": torch.tensor(value)}


def save(content, name, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    (save_file if str(name).endswith(".safetensors") else torch.save)(content, name, **options)


def run(*arguments):
    """What the command prints."""
    with redirect_stdout(StringIO()) as printed:
        assert main(list(map(str, arguments))) == 0
    return printed.getvalue()


def averaged(*arguments):
    run(*arguments, "--output", "out/mean.safetensors", "--force")
    return load_file("out/mean.safetensors")["w"][0, 0].item()


def refusal(*arguments, output="mean.pt"):
    """The one line with which the command refuses, having changed no file."""
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    with redirect_stderr(StringIO()) as printed:
        assert main([*map(str, arguments), "--output", output]) == 1
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    (line,) = printed.getvalue().splitlines()
    return line


def assert_is_mean(model, others, weights=None):
    """Of the floating entries of modules or state dicts, which must differ for this to show anything."""
    found, *states = (m if isinstance(m, dict) else m.state_dict() for m in (model, *others))
    weights = weights or [1 / len(states)] * len(states)
    assert found.keys() == states[0].keys()
    assert any(not torch.equal(value, states[0][name]) for name, value in states[-1].items())
    for name, value in found.items():
        if value.is_floating_point():
            torch.testing.assert_close(value, sum(w * s[name] for w, s in zip(weights, states, strict=True)))


def has_ended(pid):
    """An orphan stays a zombie until the system collects it."""
    for _ in range(200):
        status = subprocess.run(
            ["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, check=False
        ).stdout
        if status.strip()[:1] in (b"", b"Z"):
            return True
        time.sleep(0.05)
    return False
