"""Write each candidate beside the output, have it evaluated, and keep the best so far."""

import math
import os
import shutil
import time
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from awa_torch._checkpoints.command.evaluation import EvaluationError, FileEvaluation
from awa_torch._checkpoints.files.checkpoint import ChangedError, stamps_in
from awa_torch._checkpoints.files.mixing import Mixture, UnsoundError
from awa_torch._checkpoints.files.writing import plan_output, write_at
from awa_torch._evaluation.interfaces import Candidate
from awa_torch._evaluation.returned import metric_of
from awa_torch._evaluation.validation import Validation


class _Written(NamedTuple):
    key: Hashable
    path: Path
    mixture: Any
    loss: float
    stamps: dict[Path, str | None]

    @property
    def is_intact(self) -> bool:
        """An evaluation may move its file, convert it, or save results in its folder."""
        return stamps_in(self.path) == self.stamps


def _set_time(path: Path, seconds: float) -> None:
    for file in stamps_in(path):
        os.utime(file, (seconds, seconds))


def write_mixture(unshared: Collection[str], mixture: Mixture, path: Path) -> None:
    write_at(path, mixture, plan_output(path, mixture.template, unshared))


class CandidateFiles:
    """Each has the name of the `target`, in a folder of its own beside it, since some loaders cache by path."""

    def __init__(
        self,
        write: Callable[[Any, Path], None],
        target: Path,
        evaluation: FileEvaluation,
        final: Candidate | None = None,
        title: str = "",
    ) -> None:
        """`write` takes what loading a candidate gives. A failure on the `final` one, of that `title`, is an error."""
        self._write_mixture, self._target, self.evaluation = write, target, evaluation
        self._final, self._title = final, title
        self._numbers = count(1)
        self._best: _Written | None = None
        self._latest: Hashable = None

    def _write(self, candidate: Candidate, path: Path) -> Any:
        mixture = candidate.load()
        path.parent.mkdir(exist_ok=True)
        self._write_mixture(mixture, path)
        return mixture

    def validate(self, candidate: Candidate) -> Validation:
        evaluation, name = self.evaluation, self._target.name
        path = self._target.with_name(f"{name}-{next(self._numbers)}") / name
        dropped: Path | None = path
        try:
            mixture = self._write(candidate, path)
            _set_time(path, time.time() - 60)  # so that a change shows, however coarse the disk's clock
            self._latest, stamps = candidate.key, stamps_in(path)
            logged = evaluation.metrics_of(path)
            metric = metric_of(logged, evaluation.monitor, evaluation.mode)
            loss = metric.as_loss(logged.values[metric.name])
            if math.isfinite(loss) and (self._best is None or loss < self._best.loss):
                dropped = self._best.path if self._best else None
                self._best = _Written(candidate.key, path, mixture, loss, stamps)
            return Validation.of([logged])
        except EvaluationError as error:
            if self._final and candidate.key == self._final.key:
                message = f"Evaluation failed on {self._title}: {error}."
                raise EvaluationError(message, error.last_lines) from error.__cause__
            # Without the traceback, which holds on to the user's model.
            return Validation(failure=ValueError("; ".join([str(error), *error.last_lines[-1:]])))
        except Exception as error:
            if isinstance(error, ChangedError) or not (candidate.optional or isinstance(error, UnsoundError)):
                raise
            return Validation(failure=ValueError(str(error)))
        finally:
            if dropped:
                shutil.rmtree(dropped.parent, ignore_errors=True)

    def evaluate_last(self, candidate: Candidate) -> None:
        """So that any file which the evaluation writes is of this model."""
        if candidate.key == self._latest:
            return
        if self._best and self._best.key == candidate.key and self._best.is_intact:
            with suppress(EvaluationError):
                self.evaluation.metrics_of(self._best.path)
        else:
            self.validate(candidate)

    def deliver(self, candidate: Candidate) -> Any:
        """Put it at the target. It is mixed again if it is not at hand, as when it won a tie."""
        if self._best:
            if self._best.key == candidate.key and self._best.is_intact:
                _set_time(self._best.path.rename(self._target), time.time())
                return self._best.mixture
            shutil.rmtree(self._best.path.parent, ignore_errors=True)
        return self._write(candidate, self._target)
