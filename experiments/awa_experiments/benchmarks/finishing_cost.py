"""What choosing and averaging cost once training is over."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from safetensors import safe_open

import awa_torch as awa
from awa_experiments import models
from awa_experiments.benchmarks.measuring import (
    Row,
    Setup,
    WithScorer,
    duration,
    interleaved,
    random_table,
    stack_of_layers,
    wander,
)
from awa_experiments.datasets import CONTEXT, Table
from awa_experiments.splits import loader
from awa_torch.methods import GreedySoup, Race, Scorer


def _cheapest_soup(scorer: Scorer) -> None:
    """No soup can do with less: 2n - 1 passes, each after reading one snapshot."""
    for trial in range(2 * len(scorer) - 1):
        scorer.losses(scorer.only(trial // 2), torch.arange(scorer.examples))


def _time_choice(averager: awa.Averager, choose: Callable[[Scorer], object]) -> float:
    """In a finish of its own, so that no batch, file or BatchNorm statistic is left over from another."""
    seconds = []

    def timed(scorer: Scorer) -> None:
        start = time.perf_counter()
        choose(scorer)
        seconds.append(time.perf_counter() - start)

    averager.finish(method=WithScorer(timed))
    return seconds[0]


def choice(setup: Setup) -> Iterator[Row]:
    examples = setup.pick(5000, 50)
    images, train = random_table(examples, 1, 28, 28), random_table(2048, 1, 28, 28)
    text = Table(*torch.randint(128, (2, examples, CONTEXT)))
    cases = [
        ("mlp", "MLP", images, 0),
        ("transformer", "transformer", text, 0),
        *(("cnn", f"CNN, BatchNorm on {count:,} examples", images, count) for count in (2048, 512)),
    ]
    for name, label, holdout, batchnorm_examples in cases[: setup.pick(len(cases), 2)]:
        model, ours = models.build(name, holdout), Race()
        with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
            averager = awa.Averager(
                model,
                folder,
                method=ours,
                loss_fn=models.reported_loss(holdout),
                holdout=loader(holdout),
                train_data=loader(train, 128),
                batchnorm_examples=batchnorm_examples,
                verbose=False,
            )
            wander(model, averager, setup.pick(64, 8))
            choosers = [ours.choose, GreedySoup().choose]
            rounds = [
                [_time_choice(averager, choose) for choose in choosers] for _ in range(setup.pick(3, 1))
            ]
            floor = _time_choice(averager, _cheapest_soup)
        race, soup = map(statistics.median, zip(*rounds, strict=True))
        cheapest = f"the cheapest possible soup: {floor / race:.1f} times"
        measured = f"{duration(soup)} against {duration(race)}; {cheapest}"
        yield Row(f"Greedy soup against the race, {label}", measured, soup / race, 6, at_least=True)


def _touch_every_byte(run_dir: Path) -> None:
    for path in run_dir.glob("step-*.safetensors"):
        with safe_open(path, framework="pt") as file:
            for name in file.keys():  # noqa: SIM118
                file.get_tensor(name).sum()


def averaging(setup: Setup) -> Iterator[Row]:
    parameters = setup.pick(100_000_000, 10_000)
    times: dict[str, float] = {}
    model = stack_of_layers(parameters, setup.pick(1000, 50))

    def average(scorer: Scorer) -> None:
        """Scoring one example loads a mixture. Its weights are new each time, as a known one is not mixed again."""
        first = next(model.parameters())
        before = first.detach().clone()
        weights = 1 + torch.rand(len(scorer), dtype=torch.float64, generator=scorer.generator)
        scorer.losses(weights / weights.sum(), torch.arange(1))
        if torch.equal(first, before):
            raise RuntimeError("No average was loaded, so its time means nothing.")

    def measure(scorer: Scorer) -> None:
        run_dir = averager.run_dir
        assert run_dir is not None
        contenders = {"read": lambda: _touch_every_byte(run_dir), "average": lambda: average(scorer)}
        times.update(interleaved(contenders, setup.pick(3, 1)))

    with tempfile.TemporaryDirectory(dir=setup.folder) as folder:
        holdout = loader(random_table(2, setup.pick(1000, 50)))
        averager = awa.Averager(
            model,
            folder,
            loss_fn=awa.losses.zero_one,
            method=WithScorer(measure),
            holdout=holdout,
            every_n_steps=2,
            verbose=False,
        )
        wander(model, averager, 64)
        averager.finish()
    what = f"Averaging 32 snapshots of {parameters:,} parameters into the model, against reading them"
    yield Row(
        what,
        f"{duration(times['average'])} against {duration(times['read'])}",
        times["average"] / times["read"],
        1.5,
    )
