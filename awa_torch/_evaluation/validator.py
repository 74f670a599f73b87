"""Run a whole validation of the model in the sandbox, and see what it does to the model."""

import traceback
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from torch import Tensor, nn

from awa_torch._evaluation.interfaces import Candidate, UnmeasurableError
from awa_torch._evaluation.validation import LoggedMetrics, Validation
from awa_torch._model.checksums import changed_by_eval, fingerprints_of
from awa_torch._model.sandbox import Sandboxed, sandbox
from awa_torch._model.sandbox.defaults import (
    derived_seed,
    users_defaults,
)
from awa_torch._model.sandbox.modes import modes_preserved
from awa_torch._model.sandbox.structure import Structure, gradients_set_aside
from awa_torch._model.state import staged
from awa_torch._patches import do_nothing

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
        validate: Validate,
        weights: Collection[str],
        seed: int,
        reload: Callable[[], None],
        data: object = None,
    ) -> None:
        """`weights` names the entries in which candidates differ, and `data` is a loader that is read.

        `reload` is called once a validation has changed a parameter, so that the next does not start from that.
        """
        self._host, self._state, self._ranks = host, host.state, host.ranks
        self._validate, self._reload, self._data = validate, reload, data
        self._has_run = False
        self._accumulates: bool | None = None
        self._seed, state = derived_seed(seed, host.ranks.rank), host.state
        variables, entries = state.variables(), state.entries()
        # A validation that runs BatchNorm in training mode must not leave it fitted on the held-out data.
        norms = [layer for layer in state.model.modules() if getattr(layer, "track_running_stats", False)]
        statistics = {id(buffer) for layer in norms for buffer in layer.buffers(recurse=False)}
        self._unsteady = {*changed_by_eval(state), *(n for n, v in variables.items() if id(v) in statistics)}
        self._parameters = {name for name, value in variables.items() if isinstance(value, nn.Parameter)}
        self._dtypes = {name: entry.dtype for name, entry in entries.items()}
        self._sizes = {
            name: entries[name].numel()
            for name in weights
            if name in entries and isinstance(variables[name], nn.Parameter)
        }

    def _changed(self, before: Mapping[str, Hashable]) -> set[str]:
        now = fingerprints_of(self._state)
        return {name for name in {*now, *before} - self._unsteady if now.get(name) != before.get(name)}

    def _is_another_model(self, changed: Collection[str]) -> bool:
        rewritten = sum(self._sizes.get(name, 0) for name in changed)
        return rewritten > _MOST_FITTED_SHARE * sum(self._sizes.values())

    def _written(self, changed: set[str], before: Collection[str]) -> dict[str, Tensor]:
        """Not what it has cast, nor anything if it has taken the model apart."""
        if not changed:
            return {}
        entries = {name: entry for name, entry in self._state.entries().items() if not entry.is_meta}
        if not self._parameters.intersection(before) <= entries.keys():
            return {}
        if self._is_another_model(changed):
            changed = changed - self._sizes.keys()
        kept = [name for name in changed.intersection(before) if name in entries]
        return {
            n: staged(entries[n]) for n in kept if entries[n].dtype == self._dtypes.get(n, entries[n].dtype)
        }

    def __call__(self, candidate: Candidate) -> Validation:
        candidate.load()
        return self.run()

    def run(self) -> Validation:
        """What it wrote into the model is in `written`. Afterwards, the model needs its candidate loaded again."""
        validation, disturbed = self._run_once()
        matrices = [n for n, entry in validation.written.items() if n in self._parameters and entry.ndim > 1]
        if self._accumulates is None and any(self._ranks.gather(bool(matrices))):
            # What is fitted comes out the same a second time. An adapter that is merged is added once more.
            self._state.load(validation.written)
            again = self._run_once()[0].written
            self._accumulates = any(self._ranks.gather(any(name in again for name in matrices)))
        if self._accumulates:
            written = {
                name: entry for name, entry in validation.written.items() if name not in self._parameters
            }
            validation = replace(validation, written=written)
        if disturbed or not self._has_run:
            self._ranks.together(self._host.swap.restore_frozen if self._host.swap else do_nothing)
        if disturbed:
            self._reload()
        self._has_run = True
        return validation

    def _run_once(self) -> tuple[Validation, bool]:
        """Also returns whether a parameter may have changed."""
        state, swapped = self._state, []
        before = self._ranks.together(partial(fingerprints_of, state))
        with sandbox(self._host, self._seed, data=[self._data]), ExitStack() as stack:
            stack.enter_context(gradients_set_aside(self._host))
            stack.callback(Structure(self._host).restore)
            try:
                with modes_preserved(state.model), users_defaults():
                    logged = self._validate(
                        lambda: swapped.append(self._is_another_model(self._changed(before)))
                    )
            except UnmeasurableError:
                raise  # no other candidate would fare better
            except Exception as error:
                return Validation(failure=_without_locals(error)), True
            changed = self._ranks.together(partial(self._changed, before))
            written = self._ranks.together(partial(self._written, changed, before))
        views = self._ranks.gather(
            (replace(logged, first_batch=None), any(swapped), changed & self._parameters)
        )
        if any(view[1] for view in views):
            raise SwappedWeightsError(
                f"{logged.suspects} puts other weights into the model when validation starts, as an EMA does, so "
                'no average of ours can be measured. Remove it; compare=["ema"] measures an EMA in the same run'
            )
        validation = Validation.of([view[0] for view in views], logged.first_batch)
        return replace(validation, written=written), any(view[2] for view in views)
