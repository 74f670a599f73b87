"""Runs in S3 that lose their machines."""

import multiprocessing
import random
import signal
from pathlib import Path

import fsspec
import pytest
import s3_job
import torch

import awa_torch as awa
import s3_server
from processes import PATIENCE_SECONDS, on_two_ranks
from rigs import Classifier, assert_same_result, callback, fit
from toys import assert_same_state

pytestmark = pytest.mark.library("s3fs")


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("AWA_STAGING_DIR", str(tmp_path))
    with s3_server.serving(monkeypatch) as running:
        yield running


def is_killed(*arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning.pytorch", "awa_lightning", "torch._dynamo"])
    (process := context.Process(target=s3_job.job, args=arguments)).start()
    process.join(PATIENCE_SECONDS)
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def outcome(run_dir):
    result = awa.Result.read(run_dir)
    return result, torch.load(result.checkpoint_path, weights_only=True)["state_dict"]


@pytest.mark.parametrize(
    ("options", "kills"),
    [
        ({"method": "search", "validate_average": True}, 20),
        ({"method": "online_to_batch", "max_snapshots": 6}, 5),
    ],
    ids=["search", "the paper's rule"],
)
def test_a_run_that_loses_its_machine_again_and_again_ends_as_an_unbroken_one(
    server, tmp_path, options, kills
):
    generator, root = random.Random(0), f"{s3_server.BUCKET}/killed-{kills}"
    fit(tmp_path, unbroken := callback(**options), model=Classifier(True), max_epochs=s3_job.EPOCHS)
    for attempt in range(kills):
        moment = generator.choice(["os.rename", "os.remove", "timer"]), generator.randint(0, 5)
        plan = generator.randint(1, 16), *moment
        assert is_killed(server.endpoint, root, tmp_path / f"disk-{attempt}", options, plan)
    assert fsspec.filesystem("s3").ls(f"{root}/checkpoints", refresh=True)
    assert not is_killed(server.endpoint, root, tmp_path / "last-disk", options)
    name = fsspec.filesystem("s3").cat_file(f"{root}/run").decode()
    (result, state), (expected, expected_state) = outcome(f"{root}/awa/{name}"), outcome(unbroken.run_dir)
    assert_same_result(result, expected)
    assert_same_state(state, expected_state)


def test_two_ranks_with_no_disk_in_common_resume_finish_and_load(server, tmp_path):
    ranks = on_two_ranks(Path(__file__).with_name("two_machines.py"), tmp_path, server.endpoint)
    assert len(ranks) == 2
    for seen in (one for rank in ranks for one in rank.values()):
        for name in ("resumed", "finished again", "loaded"):
            torch.testing.assert_close(seen[name], seen["unbroken"], rtol=0, atol=0)
    assert not fsspec.filesystem("s3").glob(f"{s3_server.BUCKET}/*dp/**/mean-*")
