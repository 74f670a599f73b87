"""From snapshots to a result: score, weight, select or average, and compare."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from awa_torch._rules.strategies import select
from awa_torch._run.evidence import Evidence, Pool
from awa_torch._run.host import Data
from awa_torch._run.options import ROWS, Settings
from awa_torch._run.result import Result
from awa_torch._scoring.candidates import Candidates
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.guarantee import Guarantee, no_guarantee, state_guarantee
from awa_torch._scoring.training_batches import TrainingBatches
from awa_torch._store.timeline import Timeline
from awa_torch.methods import Choice, Final, Method, Scorer
from awa_torch.methods._base import NothingUsableError


def unchanged_result(method: Method, step: int, reason: str, run_dir: Path) -> Result:
    """The result of a run that keeps its trained weights, unmeasured."""
    one, unknown = torch.ones(1, dtype=torch.float64), dict.fromkeys(ROWS, math.nan)
    kind, sentence = no_guarantee("the trained weights were kept as they are")
    return Result(
        method.name, f"the final iterate at step {step:,}", [step], one, one * math.nan, one, None,
        unknown, unknown, unknown, "no examples", sentence, kind, run_dir, [reason],
    )  # fmt: skip


class Finishing:
    """One pass over a stopped run. It leaves the model holding the adaptive result."""

    def __init__(
        self, settings: Settings, data: Data, timeline: Timeline, evaluator: Evaluator, cleanup: ExitStack
    ) -> None:
        if not timeline.segments:
            raise NothingUsableError(" ".join(["No snapshot is usable.", *timeline.warnings]))
        self._settings, self._timeline, self._ranks = settings, timeline, evaluator.ranks
        self.warnings = list(timeline.warnings)
        training, count = data.training, settings.batchnorm_examples
        fetch = None
        if training is not None and count:
            fetch = partial(TrainingBatches, training, count, self._ranks, timeline.folder, cleanup)
        self._candidates = Candidates(timeline, evaluator, fetch, settings.state_rules)
        self._training_remedy = data.training_remedy
        self._evidence: Evidence = Evidence(settings, data, timeline, evaluator, cleanup)

    def _scorer(self, pool: Pool | None) -> Scorer:
        def losses(weights: Tensor, examples: Tensor) -> Tensor:
            if pool is None:
                raise ValueError("This method scores snapshots, so it must set needs_examples = True.")
            self._candidates.load(weights)
            return pool.losses(examples)

        segments = self._timeline.segments
        return Scorer(
            steps=[segment.last for segment in segments],
            sizes=[segment.size for segment in segments],
            examples=len(pool.numbers) if pool else 0,
            losses=losses,
            generator=torch.Generator().manual_seed(self._settings.seed),
            first_steps=[segment.first for segment in segments],
            unseen=pool.unseen if pool else None,
            batches=pool.batches if pool else None,
            ends_with_final=self._timeline.ends_with_final,
        )

    def _choose(self, method: Method, scorer: Scorer) -> tuple[Choice, Tensor, int | None]:
        """The method's choice, the weights of the model to build, and the snapshot drawn if any."""
        choice = method.choose(scorer)
        if self._settings.combine == "select" and not choice.as_scored:
            drawn: int = select(choice.weights, scorer.generator)
            return choice, scorer.only(drawn), drawn
        return choice, choice.weights, None

    def _guarantee(self, choice: Choice, pool: Pool | None, selected: bool) -> Guarantee:
        lapse = pool.lapse if pool else None
        if pool and pool is not self._evidence.holdout and self._candidates.looks_ahead:
            lapse = lapse or "the snapshots take state, such as masks, from later training on their examples"
        return state_guarantee(choice, selected, lapse, pool.proviso if pool else "")

    def run(self, run_dir: Path, keep: Callable[[str], None], keep_final_because: str | None) -> Result:
        """`keep(name)` is called while the model holds "uniform", and again for "adaptive"."""
        settings, evidence = self._settings, self._evidence
        notes = [*evidence.notes, *self._candidates.notes]
        if len(self._timeline) < 2:
            keep_final_because = keep_final_because or "there was no second snapshot"
        if keep_final_because:
            notes.append(f"Nothing was averaged: {keep_final_because}.")
        scorer = self._scorer(evidence.main)
        choice, weights, drawn = self._choose(Final() if keep_final_because else settings.main, scorer)
        self.warnings += choice.warnings
        guarantee = self._guarantee(choice, evidence.main, drawn is not None)

        models = {"uniform": scorer.mean_of(0, len(scorer))}
        compared = {}
        for label, rival in settings.rivals.items():
            rival_choice, models[label], rival_drawn = self._choose(rival, self._scorer(evidence.holdout))
            promised = self._guarantee(rival_choice, evidence.holdout, rival_drawn is not None)
            compared[label] = {"summary": scorer.describe(models[label]), "guarantee": promised.sentence}
        if unpromised := [label for label, row in compared.items() if row["guarantee"].startswith("No ")]:
            notes.append(f"No guarantee comes with {', '.join(unpromised)}.")
        measured = self._measure(models | {"adaptive": weights}, keep)

        if self._timeline.final is None:
            notes.append('The final iterate was not stored, so "final" is the newest snapshot.')
        if self._candidates.averaged_statistics and settings.batchnorm_examples:
            self.warnings.append(
                f"BatchNorm statistics were averaged rather than recomputed: {self._candidates.problem}. "
                f"batchnorm_examples=0 accepts that. {self._training_remedy}".strip()
            )
        order = [*ROWS, *compared]
        gaps = {name: measured[name] - measured["final"] for name in order}
        differences = {name: float(gap.mean()) for name, gap in gaps.items()}
        errors = {
            n: float(gap.std()) / len(gap) ** 0.5 if len(gap) > 1 else math.nan for n, gap in gaps.items()
        }
        report = evidence.report
        if report and report.held_out and differences["adaptive"] > 2 * errors["adaptive"]:
            self.warnings.append(
                f"The result measures worse than the final iterate, by {differences['adaptive']:.3g} +/- "
                f'{errors["adaptive"]:.2g}. load(..., "final") brings the final iterate back.'
            )
        return Result(
            method=settings.main.name,
            summary=scorer.describe(weights),
            steps=list(scorer.steps),
            weights=choice.weights,
            scores=torch.full_like(weights, math.nan) if choice.scores is None else choice.scores,
            baseline=models["uniform"] if choice.baseline is None else choice.baseline,
            selected_step=None if drawn is None else scorer.steps[drawn],
            losses={name: float(measured[name].mean()) for name in order},
            differences=differences,
            standard_errors=errors,
            measured_on=f"{len(report.numbers):,} {report.label}" if report else "no examples",
            guarantee=guarantee.sentence,
            guarantee_kind=guarantee.kind,
            run_dir=run_dir,
            notes=[*self.warnings, *notes],
            details=choice.details | ({"compared": compared} if compared else {}),
        )

    def _measure(self, models: dict[str, Tensor], keep: Callable[[str], None]) -> dict[str, Tensor]:
        report = self._evidence.report

        def losses() -> Tensor:
            return report.losses() if report else torch.empty(0, dtype=torch.float64)

        self._candidates.load_final()
        measured = {"final": losses()}
        for name, weights in models.items():
            self._candidates.load(weights)
            if name in ROWS:
                self._ranks.together(partial(keep, name))
            measured[name] = losses()
        pool = report or self._evidence.main
        some = torch.arange(min(len(pool.numbers), 16) if pool else 0)
        self._candidates.load_checked(
            models["adaptive"], partial(pool.losses, some) if pool and len(some) else None
        )
        return measured
