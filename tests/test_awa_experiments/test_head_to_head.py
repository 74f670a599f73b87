import json
from pathlib import Path

import pytest
import timm
import tokenizers
import torch
import transformers
from lightning.pytorch.callbacks import EarlyStopping, EMAWeightAveraging, ModelCheckpoint
from timm.models import save_for_hf

from awa_experiments import datasets
from awa_experiments.cli import main, parse_config
from awa_experiments.head_to_head import trainings
from awa_experiments.head_to_head.__main__ import main as write_page
from awa_experiments.head_to_head.checkpoints import compare_checkpoints
from awa_experiments.head_to_head.scoring import Figures, Memory, Scoreboard
from awa_experiments.splits import loader, split
from awa_lightning import AdaptiveWeightedAveraging

CONFIGS = Path(__file__).parents[2] / "configs" / "head_to_head"
DIGITS = ["--seeds=[0]", "--peers.enabled=true", "--max_snapshots=4", "--data.holdout=60", "--data.test=100"]
NOISY = [*DIGITS, "--training.steps=120", "--training.learning_rate=0.3", "--peers.validations=12"]

pytestmark = pytest.mark.filterwarnings("ignore:Too few held-out examples")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_of(*arguments):
    assert main([*arguments, "--name=task"]) == 0
    return json.loads(Path("runs/task/results.json").read_text())["runs"][0]


def test_one_run_gives_what_each_method_gives_in_a_run_of_its_own(monkeypatch):
    run = run_of(*NOISY, "--peers.holdout_sizes=[20]", "--peers.schedule_free_rate=0.1")
    monkeypatch.setattr(Memory, "recall", lambda *arguments: arguments[-1]())
    config = parse_config(NOISY)
    splits = split(config.data, *datasets.load("digits"), 0)

    def alone(*callbacks, **options):
        entry = trainings.Entry(config, splits, 0)
        trainer = entry.fit(*callbacks, **options)
        if trainer.checkpoint_callback:
            trainer.validate(entry.model, loader(splits.holdout), "best", verbose=False)
        return entry.model.measure(loader(splits.test)), trainer.global_step

    stopped, steps = alone(
        EarlyStopping("val_loss"), ModelCheckpoint(monitor="val_loss"), enable_checkpointing=True
    )
    assert (run["by_loss"]["early stopping"], run["steps"]["early stopping"]) == (stopped.loss, steps)
    assert steps < 120
    assert run["by_loss"]["EMA 0.99"] == pytest.approx(alone(EMAWeightAveraging(decay=0.99))[0].loss)
    options = {"max_snapshots": 4}
    for table, figure, monitor, mode in [
        ("by_loss", "loss", "val_loss", "min"),
        ("losses", "error", "val_acc", "max"),
    ]:
        for label, ours in [
            ("best checkpoint", []),
            ("search", [AdaptiveWeightedAveraging(monitor=monitor, **options)]),
        ]:
            saver = ModelCheckpoint(monitor=monitor, mode=mode)
            assert run[table][label] == getattr(alone(*ours, saver, enable_checkpointing=True)[0], figure)
    assert run["by_loss"]["search without rivals"] == alone(AdaptiveWeightedAveraging(**options))[0].loss
    assert run["checkpoints"]["by_loss"]["newest"] == run["by_loss"]["final iterate"]
    assert run["checkpoints"]["by_loss"]["best"] == run["by_loss"]["best checkpoint"]
    assert run["checkpoints"]["losses"]["best"] == run["losses"]["best checkpoint"]

    write_page(["--runs", "runs", "--page", "page.md", "--summary", "summary.md", "--picture", "few.png"])
    summary = Path("summary.md").read_text()
    assert Path("few.png").read_bytes().startswith(b"\x89PNG")
    assert all(part in summary for part in ("Error, 20", "schedule-free", "greedy soup"))
    assert f"| {steps} " in Path("page.md").read_text()
    assert "###" not in summary
    assert "### task" in Path("page.md").read_text()


def test_each_use_of_checkpoints_gives_the_model_that_its_name_says():
    model, values = torch.nn.Linear(1, 1, bias=False), [9, 1, 2, 3.5, 4, 5, 20, 30]
    paths = [Path(f"step-{step}.pt") for step in range(len(values))]
    for path, value in zip(paths, values, strict=True):
        torch.save({"weight": torch.tensor([[float(value)]])}, path)

    def validate():
        return Figures(abs(model.weight.item() - 3), abs(model.weight.item() - 29))

    board = Scoreboard(lambda: Figures(model.weight.item(), model.weight.item()), True, 1)
    found = compare_checkpoints(model, paths, validate, board)
    assert abs(found["by_loss"].pop("search") - 3) < 1
    assert found["by_loss"] == pytest.approx({"newest": 30, "last 5": 12.5, "best": 3.5, "best 5": 3.1})
    assert (found["losses"]["best"], found["losses"]["best 5"]) == pytest.approx((30, 13.6))
    assert found["validations"]["search"] <= 12


def swept(name, *changes):
    small = [
        "--seeds=[0]",
        "--output=runs",
        "--peers.validations=2",
        "--data.folder=.",
    ]
    run = run_of("--config", str(CONFIGS / f"{name}.yaml"), *small, *changes)
    write_page(["--runs", "runs", "--page", "page.md"])
    assert "## Soups" in Path("page.md").read_text()
    return run


def save_stand_in(make_model, words):
    vocabulary = {word: number for number, word in enumerate(["[PAD]", *words])}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="[PAD]").save_pretrained(
        "model"
    )
    make_model(len(vocabulary)).save_pretrained("model")


def test_fine_tuning_a_classifier():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    words = ["bad", "good", *map(str, range(100))]
    save_stand_in(
        lambda size: transformers.BertModel(transformers.BertConfig(vocab_size=size, **sizes)), words
    )
    rows = [f"{words[label]} {n},{label},rotten_tomatoes" for n in range(100) for label in (0, 1)]
    (table := Path("movie_reviews/data")).mkdir(parents=True)
    (table / "combined_movie_reviews.csv").write_text(
        "\n".join(["text,label,source", "long,0,imdb", *rows, *rows])
    )
    assert [part.size for part in datasets.load("reviews", ".", source="model")] == [150, 50]

    recipe = ["--training.pretrained=model", "--training.steps=24", "--peers.rates=[1e-6, 0.02]"]
    run = swept("minilm", "--data.holdout=20", *recipe)
    idle, trained = (trial["by_loss"] for trial in run["trials"])
    assert max(trained.values()) < 0.5 < min(idle.values())
    assert run["by_loss"]["soup"] == run["by_loss"]["best trial"] == trained["search"]
    assert run["by_loss"]["best checkpoint of any trial"] == trained["best checkpoint"]
    assert trained["search"] < run["by_loss"]["uniform soup"] < idle["search"]


def test_fine_tuning_a_language_model_with_lora():
    torch.manual_seed(0)
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "initializer_range": 0.3}
    save_stand_in(
        lambda size: transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=size, **sizes)), "abc"
    )
    Path("text.txt").write_text("a b c\n" * 1000)
    recipe = ["--training.pretrained=model", "--training.steps=6", "--peers.rates=[0.02]"]
    run = swept("lora", "--data.holdout=10", "--data.test=10", *recipe)
    (trial,) = run["trials"]
    assert run["by_loss"]["soup"] == run["by_loss"]["uniform soup"] == trial["by_loss"]["search"]


def test_fine_tuning_a_model_of_timms():
    sizes = {"channels": (4, 4, 4, 4), "layers": (1, 1, 1, 1)}
    save_for_hf(timm.create_model("resnet18", **sizes), "model", model_args=sizes, safe_serialization=True)
    data = ["--data.name=digits", "--data.holdout=10", "--data.train=64", "--data.test=20"]
    recipe = ["--training.pretrained=local-dir:model", "--training.steps=4"]
    run = swept("resnet", *data, *recipe, "--peers.rates=[0.01, 0.01]")
    first, second = (trial["by_loss"] for trial in run["trials"])
    assert first["final iterate"] != second["final iterate"]  # by the order of their data
    assert run["by_loss"]["best trial"] in (first["search"], second["search"])
