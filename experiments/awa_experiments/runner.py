"""Run a configuration over its seeds, skipping what is already done, and report."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from awa_experiments import datasets
from awa_experiments.comparison import compare_three
from awa_experiments.config import Config
from awa_experiments.head_to_head.labels import AS_REPORTED, FINAL, SEARCH, SOUP_OF_TRIALS
from awa_experiments.head_to_head.sweeps import sweep, train_under_lightning
from awa_experiments.head_to_head.trainings import trainings
from awa_experiments.plots import plot_comparison
from awa_experiments.splits import Splits, split
from awa_experiments.summary import Estimate, Unit, markdown_table, read_results, write_results

# Raise this when a seed's outcome changes in kind, so that finished seeds are run again.
_REVISION = 5
_LIBRARIES = {
    "minilm": ["transformers"],
    "distilgpt2_lora": ["transformers", "peft"],
    "pretrained_resnet18": ["timm"],
}


def _settings_key(config: Config) -> str:
    settings = {key: value for key, value in asdict(config).items() if key not in ("name", "output", "seeds")}
    return hashlib.sha256(json.dumps([version("awa-torch"), _REVISION, settings]).encode()).hexdigest()[:12]


def _once(path: Path, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    if not path.is_file():
        write_results(path, "training", {"outcome": work()})
    outcome: dict[str, Any] = read_results(path, "training")["outcome"]
    return outcome


def losses_by_label(runs: list[dict[str, Any]], table: str = AS_REPORTED) -> dict[str, list[float]]:
    """The loss in each seed; a diverged model is stored as null."""
    return {
        label: [math.nan if run[table][label] is None else run[table][label] for run in runs]
        for label in runs[0].get(table, ())
    }


def _table(losses: dict[str, list[float]], unit: Unit, reference: str) -> str:
    rows = [["", unit.name, f"minus {reference}, paired"]]
    for label, values in losses.items():
        gap = "" if label == reference else unit.show(Estimate.paired(values, losses[reference]), signed=True)
        rows.append([label, unit.show(Estimate.of(values)), gap])
    return markdown_table(rows)


def _parts(config: Config, folder: Path) -> dict[str, Callable[[Config, Splits, int], dict[str, Any]]]:
    if not config.peers.enabled:
        return {"three": partial(compare_three, folder=folder)}
    if config.training.reads_tokens:  # only these tasks need transformers
        from awa_experiments.head_to_head.fine_tuning import train_under_transformers

        return {"sweep": partial(sweep, train=train_under_transformers)}
    if config.training.is_pretrained:
        return {"sweep": partial(sweep, train=train_under_lightning)}
    return trainings(config)


def run(config: Config) -> None:
    if config.threads:
        torch.set_num_threads(config.threads)
    if missing := [name for name in _LIBRARIES.get(config.training.model, ()) if find_spec(name) is None]:
        raise OSError(
            f"{config.training.model} needs {missing[0]}. Run: pip install accelerate {' '.join(missing)}"
        )
    tables = datasets.load(config.data.name, config.data.folder, config.data.download, config.training.source)
    folder = Path(config.output) / config.name
    finished = folder / "finished" / _settings_key(config)
    finished.mkdir(parents=True, exist_ok=True)
    parts = _parts(config, folder)

    runs = []
    for number, seed in enumerate(config.seeds, 1):
        print(f"{config.name}: seed {seed} ({number} of {len(config.seeds)})", flush=True)
        splits = split(config.data, *tables, seed)
        merged: dict[str, Any] = {"seed": seed}
        for name, training in parts.items():
            outcome = _once(finished / f"seed-{seed}-{name}.json", partial(training, config, splits, seed))
            merged |= {k: merged.get(k, {}) | v if isinstance(v, dict) else v for k, v in outcome.items()}
        runs.append(merged)

    losses, unit = losses_by_label(runs), Unit.of(config.data.name)
    summary = {label: Estimate.of(values)._asdict() for label, values in losses.items()}
    write_results(
        folder / "results.json", "comparison", {"config": asdict(config), "summary": summary, "runs": runs}
    )
    plot_comparison(folder / "comparison.png", config.name, unit, losses, runs)
    print(f"\nMean ± standard error over {len(runs)} seeds\n")
    ours = SOUP_OF_TRIALS if config.training.is_pretrained else SEARCH
    print(_table(losses, unit, ours if config.peers.enabled else FINAL))
    if not config.peers.enabled:
        paper = ", the paper's rule" if config.method == "online_to_batch" else ""
        print(f"\nadaptive ({config.method}{paper}): {runs[0]['guarantee']}")
        for name in ("search", "race"):
            if sentence := runs[0].get(f"{name}_guarantee"):
                print(f"{name}: {sentence}")
        print(f"TensorBoard: tensorboard --logdir {folder / 'tensorboard'}")
    print(f"Results: {folder / 'results.json'} and {folder / 'comparison.png'}")
