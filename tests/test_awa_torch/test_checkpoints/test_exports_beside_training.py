"""One process trains while this one exports and searches."""

import multiprocessing
import random
import re
import time

import pytest
import torch
from safetensors.torch import load_file

import awa_torch as awa
import s3_server
from onlooked import iterates, train
from processes import PATIENCE_SECONDS

EXPORTS = 50


def distance(path):
    return load_file(path)["weight"].square().mean().item()


def watch(place, folder, context):
    """Returns how many steps the run took, and its result."""
    started, enough, outcome = context.Event(), context.Event(), context.SimpleQueue()
    (trainer := context.Process(target=train, args=(place, started, enough, outcome))).start()
    try:
        assert started.wait(PATIENCE_SECONDS)
        draw, ends = random.Random(0), set()
        for number in range(EXPORTS):
            time.sleep(draw.random() / 50)
            options = {"evaluate": distance, "mode": "min"}
            options = options if number % 5 == 0 else {"last": draw.uniform(0.3, 1)}
            output = folder / f"{number}.safetensors"
            result = awa.average_checkpoints(place, output, verbose=False, **options)
            stretches = zip(result.weights, result.details["first_steps"], result.steps, strict=True)
            expected = sum(share * iterates(first, last).mean(0) for share, first, last in stretches)
            if named := re.fullmatch(r"mean of steps ([\d,]+) to ([\d,]+)", result.summary):
                expected = iterates(*(int(step.replace(",", "")) for step in named.groups())).mean(0)
            torch.testing.assert_close(
                load_file(output)["weight"].flatten().double(), expected, rtol=0, atol=1e-5
            )
            ends.add(result.steps[-1])
        assert len(ends) > 5
    finally:
        enough.set()
        trainer.join(PATIENCE_SECONDS)
    assert trainer.exitcode == 0
    return outcome.get()


@pytest.mark.filterwarnings("ignore:you asked for steps")
@pytest.mark.parametrize("where", ["folder", "s3"])
def test_each_output_is_the_mean_that_it_names_and_training_is_as_if_unread(tmp_path, monkeypatch, where):
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path / "staging"))
    context = multiprocessing.get_context("spawn")
    if where == "s3":
        with s3_server.serving(monkeypatch):
            steps, losses, state = watch(f"{s3_server.BUCKET}/watched", tmp_path, context)
    else:
        steps, losses, state = watch(str(tmp_path / "runs"), tmp_path, context)
    _, unread_losses, unread = train(tmp_path / "unread", steps=steps)
    assert losses == unread_losses
    assert state == unread
