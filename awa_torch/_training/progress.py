"""The progress bar of finishing. It counts validations or examples, up to the most that may be asked for."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from tqdm.auto import tqdm

from awa_torch._evaluation.interfaces import Rival, Snapshots
from awa_torch._evaluation.runner import LossRunner
from awa_torch._report.result import ROWS
from awa_torch._training.evaluators import Evaluators
from awa_torch.methods import Method
from awa_torch.methods._scorer import scorer_for


def show_progress(
    runner: LossRunner,
    evaluators: Evaluators,
    snapshots: Snapshots,
    method: Method,
    others: Mapping[str, Method],
    rivals: Sequence[Rival],
    cleanup: ExitStack,
) -> None:
    planned = [(method, evaluators.main), *((other, evaluators.holdout) for other in others.values())]
    scorers = [(one, scorer_for(one, snapshots, evaluator, 0)) for one, evaluator in planned]
    done = sum(len(evaluator.validations) for evaluator in evaluators.validating)
    if evaluators.validating:
        unit, total = "validation", sum(math.ceil(m._work(s) / max(s.examples, 1)) for m, s in scorers)
        total += len({rival.candidate.key for rival in rivals} - {snapshots.final.key}) + len(others)
        total += 0 if method._ranks_averages else len(ROWS)  # the search and the race score those anyway
        total += (
            method._admits_rivals + evaluators.metric.own
        )  # the paper's average, and the result once more
    else:
        unit, total = "example", sum(one._work(scorer) for one, scorer in scorers)
        total += (len(ROWS) + len(others) + len(rivals)) * (
            evaluators.report.units.count if evaluators.report else 0
        )
    bar = tqdm(desc="awa: scoring", unit=unit, initial=done, total=max(total, done), leave=False)
    runner.bar = cleanup.enter_context(bar)
    for evaluator in evaluators.validating:
        evaluator.on_validation = partial(runner.advance, 1)
