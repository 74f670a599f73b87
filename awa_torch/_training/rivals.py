"""The models from elsewhere that a run's result is held against."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from awa_torch._directions import is_better
from awa_torch._evaluation.interfaces import Candidate, Rival
from awa_torch._evaluation.snapshots import RunSnapshots
from awa_torch._model.checksums import fingerprints_of
from awa_torch._report.result import BEST
from awa_torch._storage import Timeline, best_average, share_up_to
from awa_torch._training.host import BestCheckpoint, Host
from awa_torch._training.rival_states import Tensors, models_in, tensors_in, trained_parameters
from awa_torch.methods._choose import Outcome
from awa_torch.methods._scorer import uniform_weights

RUNNING = "running average"


def running_weights(timeline: Timeline, step: int) -> Tensor:
    """Each snapshot's share of the running average at `step`."""
    origin = timeline.manifest.ledger.origin
    edges = torch.tensor([origin, *(s.last for s in timeline.segments)], dtype=torch.float64, device="cpu")
    weights: Tensor = share_up_to(edges.clamp(max=step) - origin, max(step - origin, 1)).diff()
    return weights / weights.sum()


class Rivals:
    """Making it loads each rival once, so one that does not fit is known before anything is scored. A collective.

    Attributes:
        all: In the order of the table.
        checkpoint: The host's best.
        best: The one among them that is that checkpoint, if that could be loaded.
        notes: Why it could not.
    """

    def __init__(
        self,
        host: Host,
        timeline: Timeline,
        snapshots: RunSnapshots,
        given: Mapping[str, Tensors],
        best: BestCheckpoint | None,
    ) -> None:
        self._host, self._timeline, self._snapshots = host, timeline, snapshots
        self._changes: dict[Hashable, set[str]] = {}
        self.notes: list[str] = []
        self.checkpoint = best
        saved = [] if best is None else self._best_checkpoint(best)
        self.best = next(iter(saved), None)
        others = [rival for name, tensors in given.items() for rival in self._given(name, tensors)]
        self.all = [*self._running_average(), *saved, *others]

    def changed_by(self, candidate: Candidate) -> Collection[str]:
        """The entries in which a rival differs from the final iterate."""
        return self._changes.get(candidate.key, ())

    @cached_property
    def _final(self) -> Mapping[str, object]:
        self._snapshots.load_final()
        return fingerprints_of(self._host.state)

    def _candidate(self, load: Callable[[], object]) -> Candidate:
        """Its weights are its key, so that no model is validated twice."""
        final, ranks = self._final, self._host.ranks
        try:
            self._snapshots.outside(None, load).load()
            own = fingerprints_of(self._host.state)
        finally:
            self._snapshots.load_final()
        changed = {name: marks for name, marks in own.items() if marks != final.get(name)}
        if not any(views := ranks.gather(changed)):
            return self._snapshots.final
        self._changes[key := repr(views)] = set(changed)
        return self._snapshots.outside(key, load)

    def _of_tensors(self, tensors: Tensors) -> dict[str, Candidate]:
        state, ranks = self._host.state, self._host.ranks
        models = ranks.together(lambda: models_in(tensors, state, self._timeline.varying))
        return {
            part: self._candidate(partial(state.load, entries, ranks)) for part, entries in models.items()
        }

    def _of_loader(self, load: Callable[[], None]) -> Candidate:
        """A library's own loading may pass over what it does not find, so that is marked beforehand."""
        state = self._host.state
        trained = trained_parameters(state, self._timeline.varying)

        def load_strictly() -> None:
            entries = state.entries()
            marked = [name for name in trained if entries[name].is_floating_point()]
            state.load({name: torch.full_like(entries[name], math.nan, device="cpu") for name in marked})
            load()
            entries = state.entries()
            if missing := [name for name in marked if entries[name].numel() and entries[name].isnan().all()]:
                raise ValueError(f"it has no {missing[0]!r}")

        return self._candidate(partial(self._host.ranks.together, load_strictly))

    def _given(self, name: str, tensors: Tensors) -> list[Rival]:
        try:
            candidates = self._of_tensors(tensors)
        except Exception as error:
            raise ValueError(f"The rival {name!r} does not fit the model: {error}.") from error
        return _rivals(name, f"the rival {name!r}", candidates, uniform_weights(self._snapshots))

    def _running_average(self) -> list[Rival]:
        """The best of those that were validated during training."""
        host, file = self._host, best_average(self._timeline.folder)
        if not all(host.ranks.gather(file is not None)) or file is None:
            return []
        read = partial(self._timeline.completed, file)
        candidate = self._candidate(lambda: host.state.load(host.ranks.together(read), host.ranks))
        weights = running_weights(self._timeline, file.last)
        return [Rival(RUNNING, f"the running average at step {file.last:,}", candidate, weights)]

    def _read(self, best: BestCheckpoint) -> tuple[dict[str, Candidate], object]:
        """Its sets of weights, and its step."""
        host, ranks = self._host, self._host.ranks
        content: Any = None if ranks.sharded else ranks.together(partial(host.read_checkpoint, best.path))
        if all(ranks.gather(content is not None)):
            return self._of_tensors(tensors_in(content)), content.get("global_step", best.step)
        if best.in_model and host.swap is not None:
            return {"": self._candidate(host.swap.load_raw)}, best.step
        if ranks.sharded:
            raise ValueError("the model is sharded")
        return {"": self._of_loader(host.loader_of(best))}, best.step

    def _best_checkpoint(self, best: BestCheckpoint) -> list[Rival]:
        try:
            candidates, step = self._read(best)
        except Exception as error:
            self.notes.append(f"The best checkpoint, {best.path}, was left out: {str(error).rstrip('.')}.")
            return []
        snapshots = self._snapshots
        nearest, summary = len(snapshots.steps) - 1, "the best checkpoint"
        if isinstance(step, int):
            nearest = int((torch.tensor(snapshots.steps) - step).abs().argmin())
            summary += f", from step {step:,}"
        return _rivals(BEST, summary, candidates, snapshots.only(nearest))


def _rivals(name: str, summary: str, candidates: Mapping[str, Candidate], weights: Tensor) -> list[Rival]:
    """One for each set of weights in a file."""
    return [
        Rival(
            f"{name} ({part})" if part else name,
            f"the {part} of {summary}" if part else summary,
            model,
            weights,
        )
        for part, model in candidates.items()
    ]


def stay_with_best(outcome: Outcome, rival: Rival, best: BestCheckpoint, value: float) -> Outcome:
    """Whatever the method, a best checkpoint in the model stays unless the outcome's `value` is as good."""
    if not (math.isnan(value) or is_better(best.value, value, best.mode)):
        return outcome
    note = (
        f"The best checkpoint stays in the model, as its {best.monitor} is {best.value:.4g} against "
        f"{value:.4g} for the method's choice ({outcome.summary})."
    )
    return outcome.replaced_by(rival, note)
