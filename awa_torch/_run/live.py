"""Validate the running average during training, and keep the one that was validated last and the best."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from awa_torch._data.loaders import Access, access_to
from awa_torch._directions import is_better
from awa_torch._messages import describe, warn
from awa_torch._model.derived import iterate_powers, power_vectors
from awa_torch._model.rules import Treatment
from awa_torch._model.state import staged
from awa_torch._run.host import Host
from awa_torch._run.loan import Loan
from awa_torch._run.options import Settings
from awa_torch._scoring.batchnorm import norm_layers, refresh
from awa_torch._scoring.by_validation import Validation, Validator
from awa_torch._scoring.isolation import creating_on, own_randomness
from awa_torch._scoring.measure import UnmeasurableError
from awa_torch._scoring.memento import weights_preserved
from awa_torch._scoring.training_batches import TrainingBatches
from awa_torch._store import AverageFiles, RunningAverage
from awa_torch.methods import Search

_MOST_FITTED = 1 << 16


class LiveAverage:
    """Whatever validates or lends is a collective.

    Attributes:
        figures: Those of the latest validation.
        measure: The name of the one that ranks the averages, once it is known.
    """

    def __init__(self, settings: Settings, host: Host, files: AverageFiles, folder: Path, step: int) -> None:
        self._settings, self._host, self._state, self._ranks = settings, host, host.state, host.ranks
        self._files, self._folder = files, folder
        self._norms = norm_layers(host.state)
        self._training_norms = [norm for norm in self._norms if norm.layer.training]
        rules = settings.state_rules or {}
        named = [
            n
            for n in host.state.variables()
            for p, rule in rules.items()
            if rule == "average" and fnmatchcase(n, p)
        ]
        # Averaged statistics stand in where they cannot be recomputed.
        statistics = [name for norm in self._norms for name in (norm.mean, norm.variance)]
        self._average = RunningAverage(host.state, files, step, {*named, *statistics}, settings.sum_device)
        self._validated: str | None = None
        self._best: tuple[str, float] | None = None
        self._warned: set[str] = set()
        self.figures: dict[str, float] = {}
        self.measure: str | None = None

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned and self._ranks.leads:
            warn(message)
        self._warned.add(topic)

    def add(self, step: int) -> None:
        try:
            self._average.add(step)
        except Exception as error:
            self._warn_once(
                "add", f"The running average missed step {step} ({describe(error)}). Training goes on."
            )
        self._training_norms = [norm for norm in self._norms if norm.layer.training]

    def state_dict(self) -> dict[str, Any]:
        try:
            running = self._average.save()
        except OSError as error:
            self._warn_once(
                "save", f"The running average could not be saved ({describe(error)}). Training goes on."
            )
            return {}
        best, figure = self._best or (None, None)
        files = {"running": running, "validated": self._validated, "best": best}
        return {
            "files": files,
            "origin": self._average.origin,
            "best_figure": figure,
            "figures": self.figures,
        }

    def restore(self, saved: Mapping[str, Any] | None, source: Path | None) -> None:
        try:
            if saved and source:
                self._ranks.together(partial(self._files.adopt, saved["files"].values(), source))
                self._ranks.together(
                    partial(self._average.restore, saved["files"]["running"], saved["origin"])
                )
                self._validated, self.figures = saved["files"]["validated"], dict(saved["figures"])
                self._best = (best, saved["best_figure"]) if (best := saved["files"]["best"]) else None
        except Exception as error:
            warn(
                f"The checkpoint's running average cannot be read ({describe(error)}). It starts afresh from here."
            )
        with suppress(OSError):
            self._files.mark_best(self._best and self._best[0])

    def needed_files(self) -> list[str]:
        return [name for name in (self._average.file, self._validated, self._best and self._best[0]) if name]

    def close(self) -> None:
        """Free the memory. The state stays whole."""
        self.state_dict()
        self._average.means.clear()
        self._files.tidy(self.needed_files())

    def _loan(self, load: Callable[[], None]) -> Loan:
        """Only the raw entries that the average does not track take memory of their own."""
        state = self._state
        self._ranks.together(self._average.save)
        with state.as_in_training():
            variables, raw = state.variables(), self._average.take_raw_weights()
            for name, entry in state.entries().items():
                # Validation may fit a small frozen parameter, as it may a buffer.
                may_change = not isinstance(variables[name], nn.Parameter) or entry.numel() <= _MOST_FITTED
                if may_change and name not in raw and name not in state.unstored:
                    raw[name] = staged(entry)
        return Loan(state, raw, load)

    def loan_of_validated(self) -> Loan | None:
        name = self._validated
        return None if name is None else self._loan(partial(self._files.load, name, self._state))

    def loan_of_present(self) -> Loan:
        """The average, true to what training keeps true, with statistics of its own."""
        state = self._state
        self._ranks.together(self._average.save)
        with state.as_in_training():
            raw = {name: entry for name, entry in state.entries().items() if name in self._average.means}
            treatment = Treatment(
                state, self._settings.state_rules or {}, raw, lambda _: [], lambda _: iter(())
            )
            frozen = [norm for norm in self._norms if norm not in self._training_norms]
            kept = treatment.always_kept | {name for norm in frozen for name in (norm.mean, norm.variance)}

        file = self._files.open(self._average.save())
        derived = dict(file.read({*treatment.pruned, *treatment.constraints}))
        derived |= {name: derived[name].to(zeros.device) for name, zeros in treatment.pruned.items()}
        treatment.conform(derived, is_mean=True)

        def load() -> None:
            self._files.load(file.path.name, state, but={*kept, *derived}, exact=False)
            if derived:
                state.load(derived, exact=False)

        loan, vectors = self._loan(load), power_vectors(state.model)
        norms = [norm for norm in self._training_norms if norm.mean not in treatment.named]
        if vectors or (norms and self._settings.batchnorm_examples):
            with self._borrowing(loan):
                iterate_powers(state.model, vectors)
                now, variables = state.entries(), state.variables()
                derived |= {name: staged(now[name]) for name in now if id(variables[name]) in vectors}
                derived |= self._statistics(norms) if norms and self._settings.batchnorm_examples else {}
        return loan

    def _statistics(self, norms: list[Any]) -> dict[str, Tensor]:
        host, training = self._host, self._host.data().training
        try:
            if training is None or access_to(training) < Access.REBUILD:
                raise ValueError("the training data cannot be read beside training")
            with ExitStack() as cleanup, creating_on("cpu"):
                count = self._settings.batchnorm_examples
                batches = TrainingBatches(training, count, self._ranks, self._folder, cleanup)
                return refresh(norms, host.evaluator(self._settings.loss_fn or host.step), batches)
        except Exception as error:
            self._warn_once(
                "statistics",
                f"The running average's BatchNorm statistics are averaged rather than recomputed: {error}. "
                "batchnorm_examples=0 accepts that.",
            )
            return {}

    @contextmanager
    def _borrowing(self, loan: Loan) -> Iterator[None]:
        host = self._host
        with (
            own_randomness(self._settings.seed, self._state.device),
            host.validating(),
            host.saving_within(loan.paused),
            host.memento(),
            loan.running(host.settle_optimizers),
        ):
            yield

    def validate(self) -> dict[str, float]:
        """The average's figures. If there is a failure they are the previous ones, as is the model that is kept."""
        try:
            with weights_preserved(self._state.model, trainable_too=False):
                self._validate()
        except Exception as error:
            cause = str(error) if isinstance(error, UnmeasurableError) else describe(error)
            self._warn_once("validate", f"The running average could not be validated. {cause.rstrip('.')}.")
        self._files.tidy(self.needed_files())
        return self.figures

    def _validate(self) -> None:
        host, state, settings = self._host, self._state, self._settings
        loan = self.loan_of_present()
        with self._borrowing(loan):
            validate, weights = partial(host.validate, None, None), self._average.means
            validation = Validator(state, self._ranks, validate, host.memento, weights, settings.seed).run()
            if validation.failure is not None:
                raise validation.failure
            figure = self._if_best(validation)
            if figure is not None or host.keeps_averages:
                with state.as_in_training():
                    entries = state.entries() | dict(validation.written)
                    held = {name: entries[name] for name in loan.raw}
                    write = partial(self._files.write, "validated", self._average.step, held, again=True)
                    self._validated = self._ranks.together(write)
            if figure is not None and self._validated:
                self._best = self._validated, figure
                self._ranks.together(partial(self._files.mark_best, self._validated))
        self.figures = validation.heard.figures

    def _if_best(self, validation: Validation) -> float | None:
        """Its figure, if it is the best so far and a search will want it."""
        try:
            self.measure, mode = self._host.monitored_metric(validation.heard, self._settings)
        except UnmeasurableError:
            return None
        figure = validation.figure(self.measure)
        is_best = math.isfinite(figure) and (self._best is None or is_better(figure, self._best[1], mode))
        return figure if is_best and isinstance(self._settings.main, Search) else None
