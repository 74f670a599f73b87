"""Held-out rows that are also trained on are seen through whatever was done to a Hugging Face data set."""

import pytest
import torch
from datasets import Dataset, concatenate_datasets, load_from_disk
from torch.utils.data import DataLoader, Subset
from transformers import BertConfig, BertForSequenceClassification, Trainer, TrainingArguments

from awa_torch._evaluation.data.overlap import share_examples
from awa_transformers import AdaptiveWeightedAveraging

pytestmark = pytest.mark.library("datasets")


def table(count=200, vocabulary=24, length=6, seed=0):
    tokens = torch.randint(vocabulary, (count, length), generator=torch.Generator().manual_seed(seed))
    texts = [" ".join(map(str, row)) for row in tokens.tolist()]
    return Dataset.from_dict(
        {"input_ids": tokens.tolist(), "labels": (tokens[:, 0] % 2).tolist(), "text": texts}
    )


def overlap(first, second):
    return share_examples(DataLoader(first, 8, shuffle=True), DataLoader(second, 4))


def never_called(batch):
    pytest.fail("an example was fetched")


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    "take",
    [
        lambda data, rows: data.select(rows),
        lambda data, rows: data.shuffle(seed=1).select(rows),
        lambda data, rows: (
            data.select(rows).shuffle(seed=rows.start).remove_columns(["text"] if rows.start else [])
        ),
        lambda data, rows: data.filter(lambda _, row: row in rows, with_indices=True).with_format("torch"),
        lambda data, rows: Subset(data.with_transform(never_called), rows),
        lambda data, rows: concatenate_datasets([table(9, seed=1 + rows.start), data.select(rows)]),
    ],
)
def test_one_shared_row_is_seen_and_a_proper_split_is_not(take, on_disk):
    data = table()
    if on_disk:
        data.save_to_disk("saved", num_shards=3)
        data = load_from_disk("saved")
    assert overlap(take(data, range(150)), take(data, range(149, 200)))
    assert not overlap(take(data, range(150)), take(data, range(150, 200)))


def test_splits_and_copies():
    def mapped(part):
        return part.map(lambda row: {"length": len(row["text"]), "nested": {"ids": [row["input_ids"]]}})

    data = table()
    split, again = (data.train_test_split(0.25, seed=seed) for seed in (0, 1))
    for change in (lambda part: part, mapped):
        assert not overlap(change(split["train"]), change(split["test"]))
        assert overlap(change(split["train"]), change(again["test"]))
        assert overlap(change(data), change(split["test"]))
    assert overlap(table(), table().shuffle(seed=0).select(range(20)))
    assert overlap(table(vocabulary=2), table(vocabulary=2))


@pytest.mark.parametrize("vocabulary", [2, 4, 6, 10, 20])
def test_rows_that_repeat_by_chance_are_no_overlap(vocabulary):
    for seed, (trained, held_out) in enumerate([(10, 10), (50, 20), (400, 8), (400, 100), (100, 400)] * 4):
        assert not overlap(table(trained, vocabulary, 3, seed), table(held_out, vocabulary, 3, 100 + seed))


def test_row_numbers_for_a_transform_are_no_overlap():
    assert not overlap(*(Dataset.from_dict({"row": range(count)}) for count in (100, 50)))


@pytest.mark.parametrize("sampling", ["random", "group_by_length"])
@pytest.mark.parametrize(("start", "is_promised"), [(99, False), (100, True)])
def test_a_trainer_withdraws_the_guarantee(start, is_promised, sampling):
    data = table()
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model = BertForSequenceClassification(BertConfig(vocab_size=24, **sizes))
    quiet = {"report_to": "none", "disable_tqdm": True, "save_strategy": "no"}
    arguments = TrainingArguments("out", max_steps=2, use_cpu=True, train_sampling_strategy=sampling, **quiet)
    parts = {"train_dataset": data.select(range(100)), "eval_dataset": data.select(range(start, 200))}
    trainer = Trainer(model, arguments, **parts)
    trainer.add_callback(callback := AdaptiveWeightedAveraging(trainer, method="race", verbose=False))
    trainer.train()
    assert (callback.result.guarantee_kind != "none") == is_promised
