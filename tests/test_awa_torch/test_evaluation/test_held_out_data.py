import collections
import dataclasses

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler

from awa_torch._evaluation.data import examples
from toys import Clock, Endless, record

Pair = collections.namedtuple("Pair", "ids names")


@dataclasses.dataclass
class Record:
    ids: torch.Tensor


class Opaque:
    def __init__(self, ids):
        self.ids = ids


class Ledger:
    """A loss that notes which examples scored which snapshot."""

    def __init__(self, ids_of=lambda batch: batch):
        self.ids_of, self.seen = ids_of, collections.defaultdict(list)

    def __call__(self, module, batch):
        ids = self.ids_of(batch)
        self.seen[module.time.item()] += ids.tolist()
        return ids.double() / 1000


CHUNKS = torch.arange(120).split(16)
FORMS = {
    "map-style": (DataLoader(range(120), 16), lambda batch: batch),
    "workers": (DataLoader(range(120), 4, num_workers=1), lambda batch: batch),
    "sampler": (DataLoader(range(900), 16, sampler=SubsetRandomSampler(range(120))), lambda batch: batch),
    "batch sampler": (
        DataLoader(range(900), batch_sampler=[c.tolist() for c in CHUNKS]),
        lambda batch: batch,
    ),
    "dicts": ([{"ids": c, "task": "a"} for c in CHUNKS], lambda batch: batch.pop("ids")),
    "named tuples": (
        [Pair(c, [str(i) for i in c]) for c in CHUNKS],
        lambda batch: batch.ids[: len(batch.names)],
    ),
    "dataclasses": ([Record(c) for c in CHUNKS], lambda batch: batch.ids),
    "opaque": ([Opaque(c) for c in CHUNKS], lambda batch: batch.ids),
    "time-major": ([c.expand(3, -1) for c in CHUNKS], lambda batch: batch[0]),
}


@pytest.mark.parametrize("budget", [0, examples.MEMORY_BUDGET])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_is_dealt_once_and_at_random(tmp_path, monkeypatch, form, budget):
    monkeypatch.setattr(examples, "MEMORY_BUDGET", budget)
    holdout, ids_of = FORMS[form]
    averager = record(Clock(), tmp_path, 4, method="bern", holdout=holdout, loss_fn=Ledger(ids_of))
    result = averager.finish()
    means = 1000 * (1 - result.scores)
    # Four slices of 15 and 60 for the report add up to all of 0..119; sorted slices would be far from 60.
    assert 15 * means.sum() + 60 * 1000 * result.losses["final"] == pytest.approx(sum(range(120)))
    assert ((means - 60).abs() < 25).all()
    assert not list(averager.run_dir.glob(".awa*"))


def test_an_endless_stream_is_read_only_so_far(tmp_path):
    stream = Endless()
    options = {"loss_fn": lambda module, batch: batch[1] / 2, "max_holdout_examples": 300}
    result = record(Clock(), tmp_path, 4, holdout=iter(DataLoader(stream, 10)), **options).finish()
    assert stream.served == 300
    assert "first 300 held-out examples" in str(result)


@pytest.mark.parametrize(("start", "kind"), [(100, "convex"), (99, "none")])
def test_overlap_with_the_training_data_ends_the_guarantee(tmp_path, start, kind):
    data = list(range(200))
    train, holdout = DataLoader(Subset(data, range(100))), DataLoader(data, 16, sampler=range(start, 200))
    assert record(Clock(), tmp_path, 4, holdout=holdout, train_data=train).finish().guarantee_kind == kind


@pytest.mark.parametrize("reduce", [torch.clone, torch.mean])
def test_a_generator_serves_every_finish(tmp_path, reduce):
    def loss(module, batch):
        return reduce((module.time - batch / 10).abs())

    averager = record(Clock(), tmp_path, 16, method="search", holdout=(c for c in CHUNKS), loss_fn=loss)
    first, second = averager.finish(), averager.finish()
    assert first.losses == second.losses
    assert second.measured_on.startswith("120 held-out examples")


@pytest.mark.parametrize("reduce", [torch.clone, torch.mean])
def test_a_combined_loader_gives_the_loss_its_batches(tmp_path, reduce):
    holdout = CombinedLoader({"a": DataLoader(range(120), 16)})
    averager = record(
        Clock(),
        tmp_path,
        16,
        method="search",
        holdout=holdout,
        loss_fn=lambda _, batch: reduce(batch["a"] * 1.0),
    )
    assert averager.finish().losses["final"] == pytest.approx(59.5)
