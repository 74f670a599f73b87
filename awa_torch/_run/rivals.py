"""The models from elsewhere that a run's result is held against."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import cached_property, partial
from itertools import starmap

import torch
from torch import Tensor

from awa_torch._choosing.choose import Outcome
from awa_torch._choosing.interfaces import Candidate, Rival
from awa_torch._choosing.scorer import uniform_weights
from awa_torch._directions import is_better
from awa_torch._model.checksums import fingerprints_of
from awa_torch._results.report import BEST
from awa_torch._run.host import BestCheckpoint, Host
from awa_torch._run.rival_states import Tensors, entries_of, read_file, tensors_in
from awa_torch._scoring.snapshots import RunSnapshots
from awa_torch._store import Timeline, best_average, share_up_to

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
        best: The one among them that is the host's best checkpoint, if that could be loaded.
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
        self.best = None if best is None else self._best_checkpoint(best)
        self.all = [
            *self._running_average(),
            *filter(None, [self.best]),
            *starmap(self._given, given.items()),
        ]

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

    def _of_tensors(self, read: Callable[[], Tensors]) -> Candidate:
        state, ranks = self._host.state, self._host.ranks
        entries = ranks.together(lambda: entries_of(read(), state, self._timeline.varying))
        return self._candidate(partial(state.load, entries, ranks))

    def _given(self, name: str, tensors: Tensors) -> Rival:
        try:
            candidate = self._of_tensors(lambda: tensors)
        except Exception as error:
            raise ValueError(f"The rival {name!r} does not fit the model: {error}.") from error
        return Rival(name, f"the rival {name!r}", candidate, uniform_weights(self._snapshots))

    def _running_average(self) -> list[Rival]:
        """The best of those that were validated during training."""
        host, file = self._host, best_average(self._timeline.folder)
        if not all(host.ranks.gather(file is not None)) or file is None:
            return []
        read = partial(self._timeline.completed, file)
        candidate = self._candidate(lambda: host.state.load(host.ranks.together(read), host.ranks))
        weights = running_weights(self._timeline, file.last)
        return [Rival(RUNNING, f"the running average at step {file.last:,}", candidate, weights)]

    def _best_checkpoint(self, best: BestCheckpoint) -> Rival | None:
        snapshots, step = self._snapshots, best.step
        try:
            if best.in_model:
                assert self._host.swap is not None
                candidate = self._candidate(self._host.swap.load_raw)
            elif self._host.ranks.sharded:
                raise ValueError("the model is sharded")
            elif (load := self._host.loader_of(best)) is not None:
                candidate = self._candidate(partial(self._host.ranks.together, load))
            else:
                content = self._host.ranks.together(partial(read_file, best.path))
                candidate, step = self._of_tensors(partial(tensors_in, content)), content.get("global_step")
        except Exception as error:
            self.notes.append(f"The best checkpoint, {best.path}, was left out: {str(error).rstrip('.')}.")
            return None
        nearest, summary = len(snapshots.steps) - 1, "the best checkpoint"
        if isinstance(step, int):
            nearest = int((torch.tensor(snapshots.steps) - step).abs().argmin())
            summary += f", from step {step:,}"
        return Rival(BEST, summary, candidate, snapshots.only(nearest))


def stay_with_best(outcome: Outcome, rival: Rival, best: BestCheckpoint, value: float) -> Outcome:
    """Whatever the method, a best checkpoint in the model stays unless the outcome's `value` is as good."""
    if not (math.isnan(value) or is_better(best.value, value, best.mode)):
        return outcome
    note = (
        f"The best checkpoint stays in the model, as its {best.monitor} is {best.value:.4g} against "
        f"{value:.4g} for the method's choice ({outcome.summary})."
    )
    return outcome.replaced_by(rival, note)
