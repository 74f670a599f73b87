"""Put any mixture of a run's snapshots into the model, exactly as it would be returned."""

from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from typing import Any, Protocol

from torch import Tensor, nn

from awa_torch._directions import is_better
from awa_torch._evaluation.interfaces import Candidate, Snapshots
from awa_torch._evaluation.soundness import Peaks, fault, watch
from awa_torch._evaluation.training_batches import TrainingData
from awa_torch._model.checksums import changed_by_eval
from awa_torch._model.kinds import Treatment
from awa_torch._model.kinds.kind import StateRules, Trained, listed
from awa_torch._model.mixing import is_sound
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage import Timeline


def with_companions(names: Collection[str], stored: Collection[str], state: ModelState) -> list[str]:
    """`names`, and the other stored entries that loading a candidate may need or change."""
    variables, owners = state.variables(), {name.rpartition(".")[0] for name in names}
    return [
        name
        for name in stored
        if name in names
        or (name.rpartition(".")[0] in owners and not isinstance(variables.get(name), nn.Parameter))
    ]


def load_mean(
    state: ModelState,
    ranks: Ranks,
    entries: dict[str, Tensor],
    refitted: dict[str, Tensor],
    refit: Callable[[], dict[str, Tensor]] | None,
    rewritten: Collection[str],
) -> dict[str, Tensor]:
    """With the entries that were `refitted` to it or, given `refit`, are now. Those are returned."""
    state.load(entries | refitted, ranks, exact=False)
    if refit is not None:
        refitted, variables = refit(), state.variables()
        # That may have moved any buffer, and whatever eval() rewrites.
        again = {
            name: entry
            for name, entry in entries.items()
            if name in rewritten or not isinstance(variables.get(name), nn.Parameter)
        }
        state.load(again | refitted, ranks, exact=False)
    return refitted


class Loadable(Protocol):
    """What evaluators know of the models that are loaded for them."""

    @property
    def steps(self) -> Sequence[int]: ...

    @property
    def varying(self) -> Collection[str]:
        """The entries in which they differ."""

    @property
    def trials(self) -> Sequence[Candidate]:
        """The first of these that has a value shows what the metric is."""

    @property
    def looks_ahead(self) -> bool:
        """Whether even single iterates take state from later training."""

    def load_final(self) -> None:
        """Undo what a validation has changed."""


class RunSnapshots(Snapshots):
    """The snapshots in a run's folder. Making it is a collective, and loads the final iterate."""

    def __init__(
        self,
        timeline: Timeline,
        state: ModelState,
        ranks: Ranks,
        training: TrainingData,
        rules: StateRules | None,
    ) -> None:
        self._timeline, self._state, self._ranks, self._training = timeline, state, ranks, training
        self.steps = [segment.last for segment in timeline.segments]
        self.first_steps = [segment.first for segment in timeline.segments]
        self.sizes = [segment.size for segment in timeline.segments]
        self.ends_with_final = timeline.ends_with_final
        # Measured once for each mixture, so that the model returned is the model scored.
        self._refitted: dict[Hashable, dict[str, Tensor]] = {}
        self._faults: dict[Hashable, str | None] = {}
        self._unlikely: set[tuple[float, ...]] = set()
        self._averaged: frozenset[str] = frozenset()  # the undecided buffers, once validation prefers that
        self._holds_rival = False
        self._forward: Callable[[], Any] | None = training.one_pass

        # Rounding errors from what eval() rewrites must not add up from one candidate to the next.
        self._rewritten = set(changed_by_eval(state))
        final = self._final()
        state.load(final, ranks)
        varying = {name: final[name] for name in timeline.varying}
        trained = Trained.of(
            state, ranks, rules or {}, varying, training.passes, timeline.progress, self._entries_at
        )
        self.treatment = Treatment(trained)
        unvarying = {*with_companions(varying, final, state), *self._rewritten} - varying.keys()
        self._for_iterates = {
            name: final[name] for name in final.keys() & unvarying | self.treatment.kept_always
        }
        self._for_means = self._for_iterates | {name: final[name] for name in self.treatment.kept_in_means}
        last = self.mix(self.only(len(timeline) - 1))
        self.final = Candidate(last.key if self.ends_with_final else "final", self.load_final)
        # A late spike may have wrecked the final iterate, so earlier snapshots are tried after it.
        earlier = sorted({len(timeline) * share // 8 for share in (6, 4, 1)}, reverse=True)
        self.trials = [self.final, *map(self.mix, map(self.only, earlier))]
        self.varying = timeline.varying
        self.looks_ahead = self.treatment.looks_ahead

    def _final(self) -> dict[str, Tensor]:
        assert self._timeline.last is not None
        return self._ranks.together(partial(self._timeline.whole, self._timeline.last))

    def _entries_at(self, index: int, names: Collection[str]) -> dict[str, Tensor]:
        mixture = self._timeline.mixture(self.only(index), names) if names else {}
        return {name: mixture[name] for name in names}

    def mix(self, weights: Tensor) -> Candidate:
        return self._mix(weights, self._averaged)

    def _mix(self, weights: Tensor, averaged: frozenset[str]) -> Candidate:
        is_mean = not self._timeline.is_one_iterate(weights)
        key = tuple(weights.round(decimals=12).tolist()), averaged if is_mean else None
        return Candidate(key, partial(self._load, key, weights, averaged, is_mean))

    def probe(self, forward: Callable[[], Any] | None) -> None:
        """`forward` runs the model on a few held-out examples."""
        if forward is not None:
            self._forward = forward
            self.load_final()
            self.treatment.probe(forward)

    def settle_buffers(self, windows: Sequence[Tensor], loss: Callable[[Candidate], float]) -> list[str]:
        """Average the undecided buffers from now on, if those means together are the better for it. Returns notes."""
        undecided = frozenset(self._ranks.gather(self.treatment.undecided)[0])
        means = [weights for weights in windows if undecided and not self._timeline.is_one_iterate(weights)]
        averaged = sum(loss(self._mix(weights, undecided)._replace(optional=True)) for weights in means)
        if not is_better(averaged, sum(loss(self.mix(weights)) for weights in means), "min"):
            return []
        self._averaged = undecided
        self.treatment.average_undecided()
        return [f"Validation was better with these buffers averaged, so they are: {listed(undecided)}."]

    def outside(self, key: Hashable, load: Callable[[], object]) -> Candidate:
        """A model from elsewhere. What `load` leaves alone is the final iterate's."""

        def load_over_final() -> None:
            self.load_final()
            self._holds_rival = True
            load()

        return Candidate(key, load_over_final, optional=True)

    def mark_unlikely(self, weights: Tensor) -> None:
        """Most such candidates go out at once, so theirs are rougher statistics. One that wins keeps them."""
        self._unlikely.add(tuple(weights.tolist()))

    def load_final(self) -> None:
        self._state.load(self._final(), self._ranks)
        self._holds_rival = False

    def _entries(self, weights: Tensor, averaged: frozenset[str], is_mean: bool) -> dict[str, Tensor]:
        entries = dict(self._timeline.mixture(weights))
        kept = self._for_means if is_mean else self._for_iterates
        entries |= {name: entry for name, entry in kept.items() if not (is_mean and name in averaged)}
        self.treatment.adjust(entries, is_mean)
        return entries

    def _load(self, key: Hashable, weights: Tensor, averaged: frozenset[str], is_mean: bool) -> None:
        if self._holds_rival:  # it may differ in entries that never varied
            self.load_final()
        entries = self._ranks.together(partial(self._entries, weights, averaged, is_mean))
        if not is_mean:
            self._state.load(entries, self._ranks)
            return
        refit = partial(self.treatment.refit, rough=tuple(weights.tolist()) in self._unlikely)
        is_due = self.treatment.refits and key not in self._refitted
        self._refitted[key] = load_mean(
            self._state,
            self._ranks,
            entries,
            self._refitted.get(key, {}),
            refit if is_due else None,
            self._rewritten,
        )

    def fault(self, candidate: Candidate, weights: Tensor) -> str | None:
        if (
            candidate.key not in self._faults
            and candidate.key != self.mix(self.only(len(self.steps) - 1)).key
        ):
            found = self._ranks.gather(self._look_for_fault(candidate, weights))
            self._faults[candidate.key] = next(filter(None, found), None)
        return self._faults.get(candidate.key)

    def _fault_in_entries(self) -> str | None:
        variables, entries = self._state.variables(), self._state.entries()
        for name in self._timeline.varying:
            mixed = name in entries and name not in self._for_means
            if mixed and not is_sound(entries[name], isinstance(variables[name], nn.Parameter)):
                return f"{name!r} is not finite"
        return None

    def _look_for_fault(self, candidate: Candidate, weights: Tensor) -> str | None:
        def peaks(load: Callable[[], None]) -> Peaks:
            load()
            return watch(self._state.model, self._forward) if self._forward else {}

        final, result = peaks(self.load_final), peaks(candidate.load)
        in_entries = self._fault_in_entries()
        if not any(self._ranks.gather(fault(result, final))):
            return in_entries
        used = weights.nonzero().flatten().tolist()
        indices = sorted({used[len(used) * quarter // 4] for quarter in (1, 2, 3)})
        return (
            fault(result, final, [peaks(self.mix(self.only(index)).load) for index in indices]) or in_entries
        )
