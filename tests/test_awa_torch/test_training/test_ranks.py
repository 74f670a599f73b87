"""Two ranks, mostly as two threads whose object collective is a barrier."""

import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import awa_torch as awa
import processes
from awa_torch._model.ranks import Ranks
from awa_torch._storage import Timeline
from toys import assert_same_state, batches, mlp, state_of
from training import uniform


@pytest.fixture
def on_two_ranks(monkeypatch):
    barrier = threading.Barrier(2, timeout=processes.PATIENCE_SECONDS)
    slots, local = [None, None], threading.local()

    def gather(values, value):
        slots[local.rank] = pickle.dumps(value)
        barrier.wait()
        values[:] = map(pickle.loads, slots)
        barrier.wait()

    def run(work):
        def as_rank(rank):
            local.rank = rank
            try:
                return work(rank)
            except BaseException:
                barrier.abort()
                raise

        with ThreadPoolExecutor(2) as threads:
            ranks = [threads.submit(as_rank, rank) for rank in range(2)]
        for rank in ranks:  # the cause, rather than the other rank's broken barrier
            if not isinstance(rank.exception(), threading.BrokenBarrierError):
                rank.result()
        return [rank.result() for rank in ranks]

    monkeypatch.setattr(torch.distributed, "all_gather_object", gather)
    monkeypatch.setattr("awa_torch._training.host.Ranks", lambda: Ranks(local.rank, 2))
    monkeypatch.setattr(Ranks, "of_process_group", lambda *_, **__: Ranks(local.rank, 2))
    # The compiler's stance belongs to the process.
    monkeypatch.setattr(torch.compiler, "set_stance", lambda _: torch.no_grad())
    return run


def step(averager, model, shift=0.01):
    model[0].weight.data += shift
    averager.step()


@pytest.mark.parametrize("parted_after", [None, 0, 3])
def test_ranks_that_are_not_replicas_are_refused_and_keep_their_weights(tmp_path, on_two_ranks, parted_after):
    models = [mlp(), mlp()]

    def work(rank):
        model, taken = models[rank], 0
        model[2].bias.data += rank * (parted_after is None)
        with pytest.raises(ValueError, match="Ranks 0 and 1 hold different values"):  # noqa: PT012
            averager = awa.Averager(model, tmp_path, method=uniform(), verbose=False)
            for number in range(5):
                step(averager, model, 0.01 + rank * (number == parted_after))
                taken += 1
            trained = state_of(model)
            averager.finish()
        if parted_after:
            with pytest.raises(ValueError, match="only rank 0's"):
                averager.load("final")
            assert_same_state(model, trained)
        return taken

    assert on_two_ranks(work) == [5 if parted_after else 0] * 2


def test_every_rank_measures_batchnorm_equally_often(tmp_path, on_two_ranks):
    models = [mlp(nn.BatchNorm1d(8)), mlp(nn.BatchNorm1d(8))]

    def work(rank):
        model, passes = models[rank], []
        data = batches([33, 56][rank], rank)  # one ends in a single example, and the other is longer
        averager = awa.Averager(model, tmp_path, method=uniform(), train_data=data, verbose=False)
        for _ in range(3):
            model(next(iter(data))[0])
            step(averager, model)
        model[1].register_forward_hook(lambda layer, *_: passes.append(layer.training))
        averager.finish()
        return sum(passes)

    assert on_two_ranks(work) == [4, 4]
    assert_same_state(*models)


@processes.launches
def test_ranks_wait_for_a_slow_one_beyond_the_groups_timeout(tmp_path):
    leader, other = processes.on_two_ranks("slow_leader.py", tmp_path)
    assert leader[:2] == ["written", ["late", "early"]]
    assert leader[2].startswith("Rank 1 failed with OSError: disk full (raised in slowly, slow_leader.py:")
    assert other == ["written", ["late", "early"], "disk full"]


def test_objects_are_gathered_with_the_models_device_current(monkeypatch):
    current, seen = [], []

    @contextmanager
    def select(device):
        current.append(device)
        yield
        current.pop()

    monkeypatch.setattr(torch, "get_device_module", lambda _: SimpleNamespace(device=select))
    monkeypatch.setattr(torch.distributed, "all_gather_object", lambda *_: seen.extend(current))
    Ranks(1, 2, device=torch.device("cuda", 1)).gather(None)
    assert seen == [torch.device("cuda", 1)]


@pytest.mark.parametrize("reader", ["whole", "mixture"])
def test_a_candidate_that_one_rank_cannot_read_fails_on_both(tmp_path, on_two_ranks, monkeypatch, reader):
    real, failing, models = getattr(Timeline, reader), threading.local(), [mlp(), mlp()]

    def read(*arguments):
        if next(failing.calls) == 0:
            raise MemoryError("only here")
        return real(*arguments)

    def work(rank):
        failing.calls, model = itertools.count(rank == 0), models[rank]
        averager = awa.Averager(model, tmp_path, method=uniform(), verbose=False)
        for _ in range(4):
            step(averager, model)
        trained = state_of(model)
        with pytest.raises((MemoryError, RuntimeError), match="only here"):
            averager.finish()
        assert_same_state(model, trained)
        averager.finish()

    monkeypatch.setattr(Timeline, reader, read)
    on_two_ranks(work)
    assert_same_state(*models)
