"""Held-out examples that are also trained on are seen, whatever holds them, and a proper split is let be."""

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset, TensorDataset

import awa_torch as awa
from awa_torch._evaluation.data.overlap import share_examples
from toys import blobs, mlp
from training import train

INPUTS, LABELS = blobs(200).tensors
ITEMS = [{"tokens": row.tolist(), "label": int(label)} for row, label in zip(INPUTS, LABELS, strict=True)]
RATINGS = [(row % 7, row % 5, 1.0) for row in range(200)]
TEXTS = [f"review {row}" for row in range(200)]


class Own(Dataset):
    """Fetching an example could draw random numbers or move a cursor."""

    def __init__(self, inputs, **others):
        self.inputs = inputs
        vars(self).update(others)

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, row):
        pytest.fail("an example was fetched")


WHOLE = Own(range(200))
WAYS = {
    "tensors": lambda rows: TensorDataset(INPUTS[rows], LABELS[rows]),
    "converted labels": lambda rows: TensorDataset(INPUTS[rows], LABELS[rows].float()),
    "subsets of two": lambda rows: Subset(TensorDataset(INPUTS, LABELS), range(200)[rows]),
    "joined": lambda rows: ConcatDataset(
        [blobs(9, 1 + rows.start), TensorDataset(INPUTS[rows], LABELS[rows])]
    ),
    "a tensor": lambda rows: LABELS[rows],
    "arrays": lambda rows: Own(INPUTS.numpy()[rows], labels=LABELS[rows].numpy().copy(), classes=["a", "b"]),
    "items": lambda rows: ITEMS[rows],
    "items of numbers": lambda rows: RATINGS[rows],
    "zipped again": lambda rows: list(zip(INPUTS[rows], LABELS[rows].tolist(), strict=True)),
    "own list": lambda rows: Own(ITEMS[rows]),
    "wrapped": lambda rows: Own(Subset(WHOLE, range(200)[rows])),
}


def overlap(first, second):
    return share_examples(DataLoader(first, 8, shuffle=True), DataLoader(second, 4))


@pytest.mark.parametrize("way", WAYS)
def test_one_shared_row_is_seen_and_a_proper_split_is_not(way):
    make = WAYS[way]
    assert overlap(make(slice(0, 150)), make(slice(149, 200)))
    assert not overlap(make(slice(0, 150)), make(slice(150, 200)))
    assert not overlap(make(slice(0, 200, 2)), make(slice(1, 200, 2)))


def test_shared_texts_count_only_beyond_a_few_duplicates():
    assert overlap(Own(TEXTS[:150]), Own(TEXTS[120:]))
    assert not overlap(Own(TEXTS[:150]), Own(TEXTS[148:]))


def test_what_a_proper_split_may_share_is_no_overlap():
    one_hot, mask = list(torch.eye(3)), torch.arange(200) < 150
    series, ones = torch.randn(20, 100), torch.ones(1, 4)
    pairs = [
        (list(range(100)), list(range(50))),
        (Own([one_hot[label] for label in LABELS[:150]]), Own([one_hot[label] for label in LABELS[150:]])),
        (Own(["cat", "dog"] * 50), Own(["cat", "dog"] * 20)),
        (TensorDataset(INPUTS, mask), TensorDataset(INPUTS, ~mask)),
        (TensorDataset(INPUTS, torch.randn(200)), TensorDataset(INPUTS, torch.randn(200))),
        (TensorDataset(series[:, :80]), TensorDataset(series[:, 80:])),
        (TensorDataset(ones.expand(9, 4)), TensorDataset(ones.expand(5, 4))),
        ([(INPUTS, node) for node in range(150)], [(INPUTS, node) for node in range(150, 200)]),
        (Own(np.arange(150), everything=INPUTS), Own(np.arange(150, 200), everything=INPUTS)),
        (Own(INPUTS.to_sparse()), Own(torch.randn(9, 4).to_sparse())),
    ]
    assert [overlap(*pair) for pair in pairs] == [False] * len(pairs)


def test_lists_of_batches_are_compared_too():
    batches = list(zip(INPUTS.split(20), LABELS.split(20), strict=True))
    assert share_examples(batches[:8], batches[7:])
    assert not share_examples(batches[:8], batches[8:])


@pytest.mark.parametrize(("start", "is_promised"), [(99, False), (100, True)])
def test_slices_of_one_tensor_that_overlap_end_the_guarantee(tmp_path, start, is_promised):
    data, holdout = (DataLoader(WAYS["tensors"](rows), 10) for rows in (slice(100), slice(start, 200)))
    options = {"method": "race", "loss_fn": awa.losses.brier, "holdout": holdout, "train_data": data}
    result = train(mlp(), tmp_path, 1, data=data, **options)[0].finish()
    assert (result.guarantee_kind != "none") == is_promised
