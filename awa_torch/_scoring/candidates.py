"""Put any mixture of a run's snapshots into the model, exactly as it would be returned."""

from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.checksums import changed_by_eval
from awa_torch._model.derived import iterate_powers, power_vectors
from awa_torch._model.mixing import is_sound
from awa_torch._model.rules import StateRules, Treatment, with_companions
from awa_torch._model.state import ModelState
from awa_torch._scoring.batchnorm import Norm, norm_layers, refresh
from awa_torch._scoring.caches import find_caches
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.soundness import Peaks, UnsoundResultError, fault, watch
from awa_torch._scoring.training_batches import TrainingBatches
from awa_torch._store import Timeline


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


class Candidates:
    """Making it is a collective, and loads the final iterate.

    `training` fetches batches for the BatchNorm statistics, or is None where there are none.
    """

    def __init__(
        self,
        timeline: Timeline,
        state: ModelState,
        evaluator: Evaluator,
        training: Callable[[], TrainingBatches] | None,
        rules: StateRules | None = None,
    ) -> None:
        self._timeline, self._state, self._evaluator = timeline, state, evaluator
        self._training, self._ranks = training and cache(training), evaluator.ranks
        # Measured once for each mixture, so that the model returned is the model scored.
        self._statistics: dict[tuple[float, ...], dict[str, Tensor]] = {}
        self._long_shots: set[tuple[float, ...]] = set()
        self.problem: str | None = None if training else "there was no training data to measure them on"
        self.averaged_statistics = False
        self.warnings: list[str] = []  # about the result, once `load_checked` has loaded it
        self._broken: list[str] = []  # the constraints that the latest mixture does not meet

        # Merging and unmerging leaves rounding errors, which must not add up from one candidate to the next.
        rewritten = changed_by_eval(self._state)
        final = self._final()
        self._state.load(final, self._ranks)
        varying = {name: final[name] for name in timeline.varying}
        self._treatment = treatment = Treatment(self._state, rules or {}, varying, self._late, self._history)
        self._norms, frozen = self._sort_norms(final)
        unvarying = {*with_companions(varying, final, self._state), *rewritten} - varying.keys()
        self._for_iterates = {name: final[name] for name in final.keys() & unvarying | treatment.always_kept}
        self._for_means = self._for_iterates | {name: final[name] for name in treatment.kept | frozen}
        self._rewritten = set(rewritten)
        vectors = power_vectors(self._state.model)
        free = varying.keys() - treatment.named.keys()
        self._power_vectors = {
            n for n, v in self._state.variables().items() if n in free and id(v) in vectors
        }

    def _final(self) -> dict[str, Tensor]:
        assert self._timeline.last is not None
        return self._timeline.whole(self._timeline.last)

    def _only(self, index: int) -> Tensor:
        return (torch.arange(len(self._timeline), device="cpu") == index).double()

    def _entries_at(self, index: int, names: Collection[str]) -> dict[str, Tensor]:
        mixture = self._timeline.mixture(self._only(index), names)
        return {name: mixture[name] for name in names}

    def _late(self, names: Collection[str]) -> list[dict[str, Tensor]]:
        count = len(self._timeline)
        indices = {max(index, 0) for index in (count - 2, count - 3, 3 * count // 4 - 1)}
        return [self._entries_at(index, names) for index in indices]

    def _history(self, names: Collection[str]) -> Iterator[tuple[float, dict[str, Tensor]]]:
        segments = self._timeline.segments
        origin = segments[0].first - 1
        for index, segment in enumerate(segments):
            done = ((segment.first + segment.last) / 2 - origin) / (segments[-1].last - origin)
            if done >= 0.5:
                yield done, self._entries_at(index, names)

    def _sort_norms(self, final: dict[str, Tensor]) -> tuple[list[Norm], set[str]]:
        """The layers to recompute, and the statistics of those that training froze on its way."""
        varying, named = set(self._timeline.varying), self._treatment.named
        norms = [norm for norm in norm_layers(self._state) if not {norm.mean, norm.variance} & named.keys()]
        counters = [norm.counter for norm in norms if norm.counter and norm.counter in varying]
        count = len(self._timeline)
        before = self._entries_at(count - 3, counters) if counters and count > 3 else {}
        stopped = {name for name, value in before.items() if torch.equal(value, final[name])}
        frozen = {name for norm in norms if norm.counter in stopped for name in (norm.mean, norm.variance)}
        moving = {norm.mean for norm in norms if norm.mean in varying} - frozen
        moving, frozen = self._ranks.gather((moving, frozen))[0]
        return [norm for norm in norms if norm.mean in moving], frozen

    @property
    def notes(self) -> list[str]:
        """What a reader would take to have been averaged, and was not."""
        recomputed = {norm.counter for norm in norm_layers(self._state)} | self._power_vectors
        kept = sorted(self._treatment.kept - recomputed - self._treatment.named.keys())
        kept += [f"the zeros of {name}" for name in sorted(self._treatment.pruned)]
        projected = sorted(
            f"{name} {constraint.words}"
            for name, constraint in self._treatment.constraints.items()
            if constraint.nearest
        )
        notes = {
            f"State that is no weight stays as training left it: {_listed(kept)}. See state_rules.": kept,
            f"As in training, averages keep {_listed(projected)}.": projected,
        }
        return [note for note, names in notes.items() if names]

    @property
    def looks_ahead(self) -> bool:
        """Whether single snapshots take anything from the final iterate, and so from later training."""
        return bool(self._treatment.always_kept or self._treatment.pruned)

    def find_caches(self, forward: Callable[[], Any] | None) -> None:
        """From here on, no load leaves a cache that `forward` shows the model to keep."""
        if forward is not None:
            self.load_final()
            find_caches(self._state, forward, self._ranks)

    def mark_long_shot(self, weights: Tensor) -> None:
        """Most such candidates go out at once, so theirs are rougher statistics. One that wins keeps them."""
        self._long_shots.add(tuple(weights.tolist()))

    def load_final(self) -> None:
        self._state.load(self._final(), self._ranks)

    def _is_one_iterate(self, weights: Tensor) -> bool:
        used = weights.nonzero().flatten().tolist()
        return len(used) == 1 and self._timeline.segments[used[0]].size == 1

    def _entries(self, weights: Tensor) -> dict[str, Tensor]:
        is_mean = not self._is_one_iterate(weights)
        entries = self._timeline.mixture(weights) | (self._for_means if is_mean else self._for_iterates)
        self._broken = self._treatment.conform(entries, is_mean)
        return entries

    def load(self, weights: Tensor) -> None:
        entries = self._entries(weights)
        if self._is_one_iterate(weights):
            self._state.load(entries, self._ranks)
            return
        key = tuple(weights.tolist())
        self._load_mean(entries | self._statistics.get(key, {}))
        if self._norms and key not in self._statistics and self._training and self.problem is None:
            try:
                self._statistics[key] = refresh(
                    self._norms, self._evaluator, self._training(), key in self._long_shots
                )
            except Exception as error:
                self.problem = f"measuring them on training data failed ({error})"
            # Those passes may have moved any buffer.
            variables = self._state.variables()
            again = {
                name: entry
                for name, entry in entries.items()
                if name in self._rewritten or not isinstance(variables.get(name), nn.Parameter)
            }
            self._load_mean(again | self._statistics.get(key, {}))
        self.averaged_statistics |= bool(self._norms) and key not in self._statistics

    def _load_mean(self, entries: dict[str, Tensor]) -> None:
        with self._state.as_in_training():
            self._state.load(entries, self._ranks, exact=False)
            if self._power_vectors:
                variables = self._state.variables()
                iterate_powers(self._state.model, {id(variables[name]) for name in self._power_vectors})

    def load_checked(self, weights: Tensor, forward: Callable[[], Any] | None) -> None:
        """Load the result, or raise if it is broken. `forward` runs the model on one batch, if there is any."""
        if forward is None and self._training is not None:
            forward = self._call_on_training_batch
        is_final = self._is_one_iterate(weights) and bool(weights[-1])
        problem = None if is_final or forward is None else self._fault_in_outputs(weights, forward)
        self.load_final()  # a forward pass may have moved entries that training never did
        self.load(weights)
        for found in self._ranks.gather(problem or (None if is_final else self._fault_in_entries())):
            if found:
                raise UnsoundResultError(f"The chosen model is broken: {found}.")
        own = [f"{name} {self._treatment.constraints[name].words}" for name in self._broken]
        self.warnings = []
        if broken := sorted({line for lines in self._ranks.gather(own) for line in lines}):
            self.warnings.append(
                f"Training kept {_listed(broken)}, and the average does not. If the model relies on that, name "
                'the weight in state_rules as "keep", or bring the final iterate back with load(..., "final").'
            )

    def _call_on_training_batch(self) -> Any:
        assert self._training is not None
        return self._evaluator.call(next(iter(self._training())))

    def _fault_in_entries(self) -> str | None:
        variables, entries = self._state.variables(), self._state.entries()
        for name in self._timeline.varying:
            mixed = name in entries and name not in self._for_means
            if mixed and not is_sound(entries[name], isinstance(variables[name], nn.Parameter)):
                return f"{name!r} is not finite"
        return None

    def _fault_in_outputs(self, weights: Tensor, forward: Callable[[], Any]) -> str | None:
        def peaks(load: Callable[[], None]) -> Peaks:
            load()
            return watch(self._state.model, forward)

        final, result = peaks(self.load_final), peaks(partial(self.load, weights))
        if not any(self._ranks.gather(fault(result, final))):
            return None
        used = weights.nonzero().flatten().tolist()
        indices = sorted({used[len(used) * quarter // 4] for quarter in (1, 2, 3)})
        return fault(result, final, [peaks(partial(self.load, self._only(index))) for index in indices])
