"""Looking at a model leaves no trace, and its draws are the run's own."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Dataset, IterableDataset, Subset, get_worker_info

import awa_torch as awa
from toys import Clock, advance, assert_same_state, batches, blobs, mlp, numbers, record, state_of


class Meter:
    def __init__(self):
        self.total = 0

    def update(self, count):
        self.total += count


class Restless(nn.Module):
    """Its forward pass changes each kind of state that a module can have."""

    def __init__(self):
        super().__init__()
        self.table, self.linear = nn.Embedding(3, 4, max_norm=0.1), nn.Linear(4, 3)
        self.length, self.seen, self.meter, self.sums = 1, [], Meter(), {"inputs": torch.zeros(())}
        self.register_buffer("ramp", torch.ones(1), persistent=False)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        if inputs.shape[1] > self.length:
            self.length = inputs.shape[1]
            self.register_buffer("ramp", torch.arange(float(self.length)), persistent=False)
            self.register_buffer("late", torch.ones(()))
        self.calls += 1
        self.sums["inputs"] += inputs.sum()
        self.seen.append(len(inputs))
        self.meter.update(len(inputs))
        return self.linear(inputs * self.ramp + self.table(torch.tensor(0)))


def test_the_check_before_training_leaves_no_trace(tmp_path):
    model = Restless()
    before = state_of(model)
    awa.Averager(model, tmp_path, holdout=batches())
    assert_same_state(model, before)
    assert (model.length, model.ramp.tolist(), model.seen, model.meter.total, model.sums) == (
        1,
        [1],
        [],
        0,
        {"inputs": 0},
    )


class OpenedInWorkers(Dataset):
    handle = None

    def __len__(self):
        return 12

    def __getitem__(self, index):
        self.handle = self.handle or (row for row in ())  # like an open file, this cannot be pickled
        return self.rows[index]


def set_up_worker(_):
    get_worker_info().dataset.rows = range(12)


def test_a_data_set_with_workers_is_read_only_in_them(tmp_path):
    data = OpenedInWorkers()
    holdout = DataLoader(data, 4, num_workers=1, worker_init_fn=set_up_worker)
    assert record(Clock(), tmp_path, 2, holdout=holdout).finish().losses["final"] == 0.5
    pickle.dumps(data)


def test_scoring_costs_a_compiled_model_no_compilation(tmp_path):
    graphs = []
    model = torch.compile(
        mlp(), backend=lambda graph, _: graphs.append(graph) or graph.forward, fullgraph=True, dynamic=False
    )
    options = {"loss_fn": awa.losses.brier, "holdout": batches(300, 1, 64), "method": "race"}
    averager = record(model, tmp_path, 12, lambda m, step: [p.mul_(0.99) for p in m.parameters()], **options)
    assert (averager.finish().guarantee_kind, graphs) == ("exact", [])


def selected(folder, slope=1.0, start=0, seed=0):
    averager = record(
        Clock(),
        folder,
        32,
        lambda m, step: m.time.fill_(slope * step),
        combine="select",
        holdout=numbers(start=start),
        seed=seed,
    )
    return averager.finish().selected_step


@pytest.mark.parametrize("varied", ["slope", "start", "seed"])
def test_a_draw_repeats_for_one_run_and_varies_between_runs(tmp_path, varied):
    draws = [selected(tmp_path, **{varied: value}) for value in (1, 1, 2, 3, 4, 5, 6)]
    assert draws[0] == draws[1]
    assert len(set(draws)) >= 4


class Generated(IterableDataset):
    def __iter__(self):
        return (np.random.rand() + torch.rand(()).item() for _ in range(64))


@pytest.mark.parametrize("seed", [0, 42])
def test_a_generated_stream_does_not_replay_the_training_data(tmp_path, seed):
    scored = set()

    def loss(module, batch):
        scored.update(batch.tolist())
        return batch / 2

    np.random.seed(seed)
    torch.manual_seed(seed)
    trained = set(Generated())
    record(Clock(), tmp_path, 4, loss_fn=loss, holdout=DataLoader(Generated(), 16), seed=seed).finish()
    assert len(scored) >= 64
    assert scored.isdisjoint(trained)


@pytest.mark.parametrize("method", ["online_to_batch", "best", "race"])
def test_a_tie_on_every_example_is_reported(tmp_path, method):
    assert any("tie" in note for note in record(Clock(), tmp_path, 8, method=method).finish().notes)


def test_an_overlap_is_seen_through_joined_data_sets_and_stays_with_the_run(tmp_path):
    data, model = blobs(200), Clock()
    train = DataLoader(ConcatDataset([blobs(50, 1), Subset(data, range(101))]), 8)
    options = {"method": "online_to_batch", "loss_fn": lambda module, batch: batch[1] / 2, "verbose": False}
    averager = awa.Averager(
        model, tmp_path, holdout=DataLoader(Subset(data, range(100, 200)), 8), train_data=train, **options
    )
    advance(averager, model, range(1, 5))
    assert averager.finish().guarantee_kind == "none"
    later = awa.Averager(Clock(), tmp_path, **options)
    same_again = DataLoader(Subset(blobs(200), range(100, 200)), 20)
    assert "also in the training data" in later.finish(run_dir=tmp_path, holdout=same_again).guarantee
    assert later.finish(run_dir=tmp_path, holdout=batches(100, 7)).guarantee_kind == "convex"


class Touchy(nn.Linear):
    """As a model of diffusers, it answers for names that it lacks. It also holds containers with rules of their own."""

    def __init__(self, asked):
        super().__init__(4, 3)

        class Strict(dict):
            def items(self):
                asked.append("items")

            update = __setitem__ = __delitem__ = __len__ = items

        class Proxy:
            def __getattribute__(self, name):
                asked.append(name)
                return object.__getattribute__(self, name)

        self.asked, self.settings, self.proxy = asked.append, Strict(calls=0), Proxy()

    def __getattr__(self, name):
        if name in ("update", "compute", "reset"):
            self.asked(name)
        return super().__getattr__(name)

    def forward(self, inputs):
        dict.__setitem__(self.settings, "calls", 1)
        return super().forward(inputs)


def test_saving_state_calls_nothing_of_the_users(tmp_path):
    model = Touchy(asked := [])
    asked.clear()
    averager = awa.Averager(model, tmp_path, holdout=batches())
    assert (model.settings["calls"], asked) == (0, [])
    advance(averager, model, range(4), lambda model, _: model.weight.normal_())
    averager.finish(loss_fn=awa.losses.brier)
    assert set(asked) <= {"__class__"}  # from isinstance, in the search for caches


class Graphed(nn.Linear):
    """As under CUDA graphs, each pass makes the last one's output unreadable."""

    def forward(self, inputs):
        while self.outputs():
            torch._C._set_storage_access_error_msg(self.outputs().pop(), "overwritten by a later run")
        self.kept = super().forward(inputs).detach().clone()
        self.outputs().append(self.kept)
        return super().forward(inputs)


def test_an_output_that_has_become_unreadable_is_left_alone(tmp_path):
    model, outputs = Graphed(4, 3), []
    model.outputs = lambda: outputs
    model(torch.ones(1, 4))
    options = {
        "method": "search",
        "holdout": batches(),
        "loss_fn": lambda *pair: awa.losses.brier(*pair).mean(),
    }
    result = record(model, tmp_path, 8, lambda model, _: model.weight.normal_(), **options).finish()
    assert all(map(np.isfinite, result.losses.values()))
