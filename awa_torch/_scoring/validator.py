"""Run a whole validation of the model in the sandbox, and see what it does to the model."""

import traceback
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from torch import Tensor, nn

from awa_torch._choosing.interfaces import Candidate, UnmeasurableError
from awa_torch._choosing.validation import LoggedMetrics, Validation
from awa_torch._model.checksums import changed_by_eval, fingerprints_of
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import staged
from awa_torch._sandbox import Sandboxed, sandbox
from awa_torch._sandbox.defaults import (
    derived_seed,
    users_default_device,
)
from awa_torch._sandbox.modes import modes_preserved

# A hook may well fit a few weights. One that rewrites more than this share has put in another model.
_MOST_FITTED_SHARE = 0.25


# Runs a whole validation on every rank, and calls its argument just before the first batch meets the model.
Validate: TypeAlias = Callable[[Callable[[], None]], LoggedMetrics]


class SwappedWeightsError(UnmeasurableError):
    """Validation measures other weights than the model's."""


def _without_locals(error: Exception) -> Exception:
    """Its frames hold the activations of the pass that failed."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        traceback.clear_frames(cause.__traceback__)
        seen.append(cause)
        cause = cause.__cause__ or cause.__context__
    return error


class Validator:
    """Validates whatever the model holds, each time from the same state and with the same random numbers.

    Every method is a collective.
    """

    def __init__(
        self,
        host: Sandboxed,
        ranks: Ranks,
        validate: Validate,
        weights: Collection[str],
        seed: int,
        data: object = None,
    ) -> None:
        """`weights` names the entries in which candidates differ, and `data` is a loader that is read."""
        self._host, self._state, self._ranks, self._validate, self._data = (
            host,
            host.state,
            ranks,
            validate,
            data,
        )
        self._seed, state = derived_seed(seed, ranks.rank), host.state
        variables, entries = state.variables(), state.entries()
        # A validation that runs BatchNorm in training mode must not leave it fitted on the held-out data.
        norms = [layer for layer in state.model.modules() if getattr(layer, "track_running_stats", False)]
        statistics = {id(buffer) for layer in norms for buffer in layer.buffers(recurse=False)}
        self._unsteady = {*changed_by_eval(state), *(n for n, v in variables.items() if id(v) in statistics)}
        self._sizes = {
            name: entries[name].numel()
            for name in weights
            if name in entries and isinstance(variables[name], nn.Parameter)
        }

    def _changed(self, before: Mapping[str, Hashable]) -> set[str]:
        now = fingerprints_of(self._state)
        return {name for name in now.keys() - self._unsteady if now[name] != before.get(name)}

    def _is_another_model(self, changed: Collection[str]) -> bool:
        rewritten = sum(self._sizes.get(name, 0) for name in changed)
        return rewritten > _MOST_FITTED_SHARE * sum(self._sizes.values())

    def _written_since(self, before: Mapping[str, Hashable]) -> dict[str, Tensor]:
        changed = self._changed(before)
        if self._is_another_model(changed):
            changed -= self._sizes.keys()
        entries = self._state.entries()
        return {name: staged(entries[name]) for name in changed & before.keys()}

    def __call__(self, candidate: Candidate) -> Validation:
        candidate.load()
        return self.run()

    def run(self) -> Validation:
        """Only what is `written` into parameters stays in the model."""
        state, swapped = self._state, []
        before = self._ranks.together(partial(fingerprints_of, state))
        with sandbox(self._host, self._seed, data=[self._data]):
            try:
                with modes_preserved(state.model), users_default_device():
                    logged = self._validate(
                        lambda: swapped.append(self._is_another_model(self._changed(before)))
                    )
            except UnmeasurableError:
                raise  # no other candidate would fare better
            except Exception as error:
                return Validation(failure=_without_locals(error))
            written = self._ranks.together(partial(self._written_since, before))
        views = self._ranks.gather((replace(logged, first_batch=None), any(swapped)))
        if any(view[1] for view in views):
            raise SwappedWeightsError(
                f"{logged.suspects} puts other weights into the model when validation starts, as an EMA does, so "
                'no average of ours can be measured. Remove it; compare=["ema"] measures an EMA in the same run'
            )
        return replace(Validation.of([view[0] for view in views], logged.first_batch), written=written)
