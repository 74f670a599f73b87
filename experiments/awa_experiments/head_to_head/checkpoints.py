"""What someone who has only a run's checkpoints can make of them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

import awa_torch as awa
from awa_experiments.head_to_head import labels
from awa_experiments.head_to_head.scoring import Figures, Monitor, Scoreboard

_FEW = 5


def compare_checkpoints(
    model: nn.Module, paths: Sequence[Path], validate: Callable[[], Figures], like: Scoreboard
) -> dict[str, Any]:
    """`paths` are oldest first, and none is marked as the best. `validate` measures the model as it is."""
    board, output, calls = like.blank(), paths[0].with_name("average.pt"), []

    def load(path: str | Path) -> None:
        model.load_state_dict(torch.load(path, weights_only=True))

    def evaluate(path: str | Path) -> dict[str, float]:
        calls.append(path)
        load(path)
        figures = validate()
        # Rounded, so that equal accuracies tie however their batches add up.
        return {monitor: round(getattr(figures, monitor), 9) for monitor in board.monitors}

    def record(label: str, inputs: Sequence[Path], by: Monitor | None, **options: Any) -> None:
        if len(inputs) > 1:
            awa.average_checkpoints(inputs, output, force=True, verbose=False, **options)
        load(output if len(inputs) > 1 else inputs[0])
        board.record(label, by)

    record(labels.NEWEST, paths[-1:], None)
    record(labels.LAST_5, paths[-_FEW:], None)
    scores = {path: evaluate(path) for path in paths}
    for monitor in board.monitors:
        values = {path: score[monitor] for path, score in scores.items()}
        ranked = sorted(paths, key=values.__getitem__)
        record(labels.BEST, ranked[:1], monitor)
        record(labels.BEST_5, ranked[:_FEW], monitor)
        calls.clear()
        record(labels.SEARCH, paths, monitor, evaluate=evaluate, monitor=monitor, mode="min")
        board.outcome["validations"].setdefault(labels.SEARCH, len(calls))
    board.outcome["validations"] |= dict.fromkeys([labels.BEST, labels.BEST_5], len(paths))
    return board.outcome
