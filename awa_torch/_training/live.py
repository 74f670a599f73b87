"""Validate the running average during training, and keep the one that was validated last and the best."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from awa_torch._directions import is_better
from awa_torch._evaluation.data.loaders import Access, access_to
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.training_batches import TrainingData
from awa_torch._evaluation.validation import Validation
from awa_torch._evaluation.validator import Validator
from awa_torch._messages import describe, warn
from awa_torch._model import kinds
from awa_torch._model.kinds import protected
from awa_torch._model.kinds.kind import Trained
from awa_torch._model.sandbox import sandbox
from awa_torch._model.sandbox.defaults import own_defaults
from awa_torch._model.sandbox.swap import ChangedBaseError, Swap
from awa_torch._model.state import staged
from awa_torch._storage import AverageFiles, Recording, RunningAverage
from awa_torch._training.host import Host, runner_of
from awa_torch._training.options import Settings

_MOST_FITTED = 1 << 16


def validate_as_it_is(host: Host, seed: int) -> dict[str, float]:
    """Before the first step the weights are their own average. A failure is raised."""
    with own_defaults(), protected(host.state.model):
        raw = host.state.copy()
        with Swap(host, lambda: raw, frozen=host.state.unstored).opened(settle=False) as swap:
            validation = Validator(host, partial(host.validate, None, None), raw, seed, swap.reload).run()
    if validation.failure is not None:
        raise validation.failure
    return validation.logged.values


class LiveAverage:
    """Whatever validates or swaps in is a collective.

    Attributes:
        values: Those of the latest validation.
        monitor: The name of the metric that ranks the averages, once it is known.
    """

    def __init__(
        self, settings: Settings, host: Host, files: AverageFiles, recording: Recording, step: int
    ) -> None:
        self._settings, self._host, self._state, self._ranks = settings, host, host.state, host.ranks
        self._files, self._recording, self._step = files, recording, step
        tracked = kinds.tracked(host.state, settings.state_rules or {})
        self.average = RunningAverage(
            host.state, files, step, tracked, settings.summing_device, recording.cpu_copy
        )
        owners = {id(b): layer for layer in host.state.model.modules() for b in layer.buffers(recurse=False)}
        variables = host.state.variables()
        self._layers = {
            name: owners[id(variables[name])] for name in tracked if id(variables[name]) in owners
        }
        self._frozen = self._in_eval_mode()
        self._validated: str | None = None
        self._best: tuple[str, float] | None = None
        self._warned: set[str] = set()
        self.values: dict[str, float] = {}
        self.monitor: str | None = None

    def continue_from(self, origin: int) -> None:
        """The weights that it was made from were the average of the steps since `origin`."""
        self.average.origin = origin
        self._frozen = set()  # only a step shows which layers training leaves in eval mode

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned and self._ranks.leads:
            warn(message)
        self._warned.add(topic)

    def add(self, step: int) -> None:
        self._step = step
        try:
            self.average.add(step, self._recording.ledger.sum_every)
        except Exception as error:
            self._warn_once(
                "add", f"The running average missed step {step} ({describe(error)}). Training goes on."
            )
        self._frozen = self._in_eval_mode()

    def _in_eval_mode(self) -> set[str]:
        """The buffers of layers that training has frozen. They stay as they are."""
        return {name for name, layer in self._layers.items() if not layer.training}

    def state_dict(self) -> dict[str, Any]:
        running = self.average.save()
        best, value = self._best or (None, None)
        files = {"running": running, "validated": self._validated, "best": best}
        return {
            "files": files,
            "origin": self.average.origin,
            "best_figure": value,
            "figures": self.values,
        }

    def restore(self, saved: Mapping[str, Any] | None, source: Path | None) -> None:
        try:
            if saved and source:
                self._files.adopt(saved["files"].values(), source)
                self._ranks.together(
                    partial(self.average.restore, saved["files"]["running"], saved["origin"])
                )
                self._validated, self.values = saved["files"]["validated"], dict(saved["figures"])
                self._best = (best, saved["best_figure"]) if (best := saved["files"]["best"]) else None
        except Exception as error:
            warn(
                f"The checkpoint's running average cannot be read ({describe(error)}). It starts afresh from here."
            )
        self._files.mark_best(self._best and self._best[0])

    def tidy(self) -> None:
        """Delete the files that neither the present nor a checkpoint needs."""
        needed = self.average.file, self._validated, self._best and self._best[0]
        self._files.tidy([name for name in needed if name])

    def close(self) -> None:
        """Free the memory. The state stays whole."""
        self.state_dict()
        self.average.means.clear()
        self.tidy()

    def _swap(self, load: Callable[[], None]) -> Swap:
        """Only the raw entries that the average does not track take memory of their own."""
        state = self._state
        self.average.share(self._ranks)
        with state.as_in_training():
            variables, raw = state.variables(), self.average.take_raw_weights()
            for name, entry in state.entries().items():
                # Validation may fit a small frozen parameter, as it may a buffer.
                may_change = not isinstance(variables[name], nn.Parameter) or entry.numel() <= _MOST_FITTED
                if may_change and name not in raw and name not in state.unstored:
                    raw[name] = staged(entry)
        return Swap(self._host, lambda: raw, load, state.frozen(), self._recording.stored)

    def swap_to_validated(self) -> Swap | None:
        name = self._validated
        return None if name is None else self._swap(partial(self._files.load, name, self._state))

    def _training_data(self, cleanup: ExitStack) -> TrainingData:
        host, data = self._host, self._host.data()
        return TrainingData(
            data.training if access_to(data.training) >= Access.REBUILD else None,
            data.lack_of_training
            if data.training is None
            else "the training data cannot be read beside training.",
            self._settings.batchnorm_examples,
            runner_of(host, self._settings.loss_fn),
            self._recording.folder,
            cleanup,
        )

    def swap_to_present(self) -> Swap:
        """The average, with each kind of state treated as in a result."""
        self._ranks.together(partial(self.average.add, self._step))  # if it was passed over
        state, averaged = self._state, self.average.means.keys() - self._frozen
        file = self._ranks.together(partial(self._files.open, self.average.share(self._ranks)))
        with ExitStack() as cleanup:
            with state.as_in_training():
                raw = {name: entry for name, entry in state.entries().items() if name in averaged}
                rules, passes = self._settings.state_rules or {}, self._training_data(cleanup).passes
                treatment = kinds.Treatment(
                    Trained.of(state, self._ranks, rules, raw, passes, (), lambda *_: raw)
                )
            own = {
                name: entry.to(raw[name].device, copy=True) for name, entry in file.read(treatment.adjusted)
            }
            treatment.adjust(own, is_mean=True)

            def load() -> None:
                skipped = {*treatment.kept_in_means, *self._frozen, *own}
                self._files.load(file.path.name, state, but=skipped, exact=False)
                if own:
                    state.load(own, exact=False)

            swap = self._swap(load)
            if treatment.refits:
                with sandbox(self._host, self._settings.seed), swap.opened():
                    own |= treatment.refit()
                for warning in treatment.warnings():
                    self._warn_once("refit", f"In the running average, {warning}")
        return swap

    def validate(self) -> dict[str, float]:
        """The average's metrics. If there is a failure they are the previous ones, as is the model that is kept."""
        try:
            self.score()
        except ChangedBaseError:
            raise
        except Exception as error:
            cause = str(error) if isinstance(error, UnmeasurableError) else describe(error)
            self._warn_once("validate", f"The running average could not be validated. {cause.rstrip('.')}.")
        return self.values

    def score(self) -> dict[str, float]:
        """The average's metrics. A failure is raised."""
        try:
            with own_defaults(), protected(self._state.model):
                self._validate()
        finally:
            self.tidy()
        return self.values

    def _validate(self) -> None:
        host, state, settings = self._host, self._state, self._settings
        swap = self.swap_to_present()
        with sandbox(host, settings.seed), swap.opened():
            validate, weights = partial(host.validate, None, None), self.average.means
            validation = Validator(host, validate, weights, settings.seed, swap.reload).run()
            if validation.failure is not None:
                raise validation.failure
            value = self._if_best(validation)
            if value is not None or host.plan.keeps_averages:
                with state.as_in_training():
                    entries = state.entries() | dict(validation.written)
                    held = {name: entries[name] for name in swap.raw()}
                    write = partial(self._files.write, "validated", self.average.step, held, again=True)
                    self._validated = self._ranks.together(write)
                    self._files.share(self._validated, self.average.step, held)
            if value is not None and self._validated:
                self._best = self._validated, value
                self._files.mark_best(self._validated)
        self.values = validation.logged.values

    def _if_best(self, validation: Validation) -> float | None:
        """Its value, if it is the best so far and a search will want it."""
        try:
            self.monitor, mode = self._host.monitored_metric(validation.logged, self._settings)
        except UnmeasurableError:
            return None
        value = validation.value(self.monitor)
        is_best = math.isfinite(value) and (self._best is None or is_better(value, self._best[1], mode))
        return value if is_best and self._settings.main._admits_rivals else None
