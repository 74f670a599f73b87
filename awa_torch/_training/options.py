"""The options of a run, declared and checked once for every host."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch

from awa_torch import losses, methods
from awa_torch._checks import check_count, check_option
from awa_torch._evaluation.data.loaders import Access, access_to, check_loader, rereadable, unwrapped
from awa_torch._model.kinds.declared import check_rules
from awa_torch._pickling import left_out_when_finished, migrated, portable
from awa_torch._report.result import ROWS
from awa_torch._storage import local_dirpath
from awa_torch.methods import Method, OnlineToBatch, Search


class Options:
    """The options of a run.

    Args:
        loss_fn: `(module, batch) -> loss of each example`, or one number for the batch. By default the
            models are scored by their own validation metric.
        method: A method's name, or an object from `awa_torch.methods`. By default the last step, the paper's average,
            windows of the run and any rivals compete, and the one that measures best is the result.
        combine: "average" the snapshots by their weights, or "select" one by a seeded draw.
        holdout: A loader of examples that training does not use. By default found from the Trainer.
        max_snapshots: The most snapshots to keep. A longer run halves their number and doubles their spacing.
        every_n_steps: The spacing to start with, in optimizer steps.
        dirpath: Where each run gets its folder; it may be a URL. By default `awa` under the logger's directory.
        seed: With the run itself, fixes how examples are split and any draw.
        compare: Further methods to measure over the same snapshots.
        report_fraction: The share of held-out examples kept from the choice. By default none of a validation, and
            else the method's share.
        max_holdout_examples: The most held-out examples to use. By default all, or 10,000 of a stream.
        batchnorm_examples: Training examples on which BatchNorm statistics are recomputed; 0 averages them.
        state_rules: Patterns of state dict keys, each with "average" or "keep" (as training left it).
        sum_device: Where the running sum and the running average are kept. By default on the CPU.
        curves_every_n_steps: Also measure and log the losses during training, this often.
        verbose: Print the disk estimate and the table.
        monitor: A name that validation logs, to score by.
        mode: Whether a lower ("min") or higher ("max") `monitor` is better, where that is not plain.
        as_best: Make the result the Trainer's best checkpoint. By default it becomes that, unless that
            checkpoint is better by its own monitor.
        keep_snapshots: False deletes them once the result is safely written.
        validate_average: Validate the running average whenever the Trainer validates, and log its metrics.
        sum_every_n_steps: Sum only every so-many-th iterate. By default each of the first 256, and then 128 each
            time that the run doubles in length.
    """

    def __init__(
        self,
        loss_fn: Callable[[Any, Any], torch.Tensor] | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] = "average",
        holdout: Iterable[Any] | None = None,
        max_snapshots: int = 32,
        every_n_steps: int | None = None,
        dirpath: str | PathLike[str] | None = None,
        seed: int = 0,
        *,
        compare: Sequence[str | Method] = (),
        report_fraction: float | None = None,
        max_holdout_examples: int | None = None,
        batchnorm_examples: int = 2048,
        state_rules: Mapping[str, str] | None = None,
        sum_device: str | torch.device | None = None,
        curves_every_n_steps: int | None = None,
        verbose: bool = True,
        monitor: str | None = None,
        mode: Literal["min", "max"] | None = None,
        as_best: bool | None = None,
        keep_snapshots: bool = True,
        validate_average: bool = False,
        sum_every_n_steps: int | None = None,
    ) -> None:
        self.loss_fn = loss_fn
        self.method = method
        self.combine = combine
        self.holdout = rereadable(holdout)
        self.max_snapshots = max_snapshots
        self.every_n_steps = every_n_steps
        self.dirpath = dirpath
        self.seed = seed
        self.compare = compare
        self.report_fraction = report_fraction
        self.max_holdout_examples = max_holdout_examples
        self.batchnorm_examples = batchnorm_examples
        self.state_rules = state_rules
        self.sum_device = sum_device
        self.curves_every_n_steps = curves_every_n_steps
        self.verbose = verbose
        self.monitor = monitor
        self.mode = mode
        self.as_best = as_best
        self.keep_snapshots = keep_snapshots
        self.validate_average = validate_average
        self.sum_every_n_steps = sum_every_n_steps
        self.__post_init__()

    _portable, _migrated = staticmethod(portable), staticmethod(migrated)
    _left_out_when_finished = staticmethod(left_out_when_finished)

    def __post_init__(self) -> None:
        """Lets a subclass set itself up and still inherit the signature, which LightningCLI reads."""


OPTIONS = inspect.signature(Options).parameters


def show_options(init: Callable[..., None], without: Sequence[str]) -> inspect.Signature:
    """Spell out the `**options` of a constructor in its signature, as keywords."""
    own = [p for p in inspect.signature(init).parameters.values() if p.kind != p.VAR_KEYWORD]
    hidden = {*without, *(p.name for p in own)}
    shown = [p.replace(kind=p.KEYWORD_ONLY) for name, p in OPTIONS.items() if name not in hidden]
    signature = inspect.Signature([*own, *shown])
    vars(init)["__signature__"] = signature
    return signature


class Settings(Options):
    """A checked copy of the options, which nothing changes."""

    @classmethod
    def of(cls, options: Options, **changes: Any) -> "Settings":
        given = {name: getattr(options, name, option.default) for name, option in OPTIONS.items()}
        return cls(**given | {name: value for name, value in changes.items() if value is not None})

    def __post_init__(self) -> None:
        if self.loss_fn is not None and not callable(self.loss_fn):
            raise TypeError(f"loss_fn must be a function (module, batch) -> losses, not {self.loss_fn!r}.")
        if self.holdout is not None:
            self.holdout = unwrapped(self.holdout)
            check_loader(self.holdout, "holdout")
        check_option(self.combine, "combine", ["average", "select"])
        check_count(self.max_snapshots, "max_snapshots", 2)
        check_count(self.seed, "seed", 0)
        check_count(self.batchnorm_examples, "batchnorm_examples", 0)
        for name in ("every_n_steps", "sum_every_n_steps", "max_holdout_examples", "curves_every_n_steps"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)
        if self.curves_every_n_steps and access_to(self.holdout) is Access.ONCE:
            raise ValueError(
                "Curves read holdout many times, so it cannot be an iterator. Pass a DataLoader."
            )
        if self.report_fraction is not None and not 0 <= self.report_fraction < 1:
            raise ValueError(f"report_fraction must lie in [0, 1), not {self.report_fraction}.")
        if self.state_rules is not None:
            check_rules(self.state_rules)
        if self.monitor is not None and not isinstance(self.monitor, str):
            raise TypeError(f"monitor must be a name that validation logs, not {self.monitor!r}.")
        if self.mode is not None:
            check_option(self.mode, "mode", ["min", "max"])
            if self.monitor is None:
                raise ValueError("mode is the direction of a monitor. Pass monitor= too, or leave mode out.")
        if self.as_best is not None and not isinstance(self.as_best, bool):
            raise TypeError(f"as_best must be True, False or None, not {self.as_best!r}.")
        for name in ("keep_snapshots", "validate_average"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        _ = self.summing_device, self.main, self.compared

    @property
    def summing_device(self) -> torch.device:
        return torch.device("cpu" if self.sum_device is None else self.sum_device)

    def folder(self, default: str) -> Path:
        """Where each run gets a folder of its own."""
        return local_dirpath(self.dirpath or default)

    @cached_property
    def main(self) -> Method:
        default = OnlineToBatch.name if self.combine == "select" else Search.name
        return methods._resolve(default if self.method is None else self.method)

    def under_the_papers_protocol(self) -> "Settings":
        """Whoever has asked for it gets the paper's rule alone by default."""
        return Settings.of(self, method=OnlineToBatch.name) if self.method is None else self

    @cached_property
    def _listed(self) -> list[Method]:
        return list(map(methods._resolve, [self.compare] if isinstance(self.compare, str) else self.compare))

    @property
    def compares_the_papers_rule(self) -> bool:
        return OnlineToBatch in map(type, self._listed)

    @cached_property
    def compared(self) -> dict[str, Method]:
        """The compared methods by row label. A second method of one name gets a number."""
        compared: dict[str, Method] = {}
        for method in self._listed:
            has_a_row = method._is_in_every_table or (
                type(method) is OnlineToBatch and self.main._admits_rivals
            )
            if not has_a_row:
                labels = (method.name, *(f"{method.name}_{number}" for number in range(2, len(compared) + 3)))
                compared[next(label for label in labels if label not in (*compared, *ROWS))] = method
        return compared

    @property
    def loss(self) -> losses._LossFn:
        return losses.zero_one if self.loss_fn is None else self.loss_fn

    @property
    def needs_bounded_loss(self) -> bool:
        return any(method.needs_bounded_loss for method in (self.main, *self.compared.values()))

    @property
    def scores_anything(self) -> bool:
        return any(method.needs_examples for method in (self.main, *self.compared.values()))

    @property
    def can_score_on_training(self) -> bool:
        return self.main._can_score_on_training and self.holdout is None

    def needing_holdout(self, has_training_source: bool) -> list[Method]:
        main = [] if has_training_source and self.can_score_on_training else [self.main]
        return [method for method in (*main, *self.compared.values()) if method.needs_examples]

    def require_holdout(self, has_training_source: bool, remedy: str) -> None:
        if needing := self.needing_holdout(has_training_source):
            raise ValueError(
                f"The method {needing[0].name!r} needs held-out data, and there is none. Pass holdout= a DataLoader of "
                f'examples that training does not use, or {remedy}. A fixed average, such as method="ema", needs none.'
            )
