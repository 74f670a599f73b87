"""Kill real training processes and resume them. AWA_KILLS sets how many times."""

import multiprocessing
import os
import random
import signal

import pytest
import torch

import awa_torch as awa
from processes import PATIENCE_SECONDS
from rigs import assert_same_result
from toys import assert_same_state
from victim import LIMITS, train, train_long

METHODS = list(LIMITS)


def in_a_process(folder, method, plan=None, target=train):
    # A fork server pays for the imports once; its children are ordinary processes.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning.pytorch", "awa_lightning", "torch._dynamo"])
    process = context.Process(target=target, args=(folder, method, plan))
    process.start()
    process.join(PATIENCE_SECONDS)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def outcome(folder):
    result = awa.Result.read((folder / "run").read_text())
    return result, torch.load(result.checkpoint_path, weights_only=True)["state_dict"]


def test_killed_runs_resume_to_the_uninterrupted_result(tmp_path):
    generator, kills, runs = random.Random(0), 0, 0
    for method in METHODS:
        in_a_process(tmp_path / method, method)
    while kills < int(os.environ.get("AWA_KILLS", "6")) or runs < len(METHODS):
        method, folder = METHODS[runs % len(METHODS)], tmp_path / f"run-{runs}"
        for _ in range(3):
            plan = (
                generator.randint(1, 48),
                generator.choice(["os.rename", "os.remove", "timer"]),
                generator.randint(0, 5),
            )
            kills += in_a_process(folder, method, plan)
        assert not in_a_process(folder, method)
        (result, state), (expected, expected_state) = outcome(folder), outcome(tmp_path / method)
        assert_same_result(result, expected)
        assert_same_state(state, expected_state)
        runs += 1
    print(f"{kills} kills in {runs} runs")


@pytest.mark.parametrize("total_steps", [2500, None])
def test_a_run_whose_spacing_doubles_resumes_to_the_uninterrupted_result(tmp_path, total_steps):
    outcomes = []
    for name, kills in {"unbroken": [], "killed": [400, 1030, 1700, 2340]}.items():
        (folder := tmp_path / name).mkdir()
        for step in [*kills, None]:
            assert in_a_process(folder, total_steps, step, train_long) == bool(step)
        result = awa.Result.read((folder / "run").read_text())
        outcomes.append((result.losses, result.weights, torch.load(result.checkpoint_path)))
    torch.testing.assert_close(*outcomes, rtol=0, atol=0)
