"""The average that can be validated during training, in which step t counts about as t^3.

It takes one copy of the trained weights. While the model holds the average, that copy holds the raw weights
instead, and the average waits in a file.
"""

from collections.abc import Collection
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from awa_torch._model.mixing import is_averaged, summing_dtype
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._storage.format.ledger import GROWING, growing_spacing
from awa_torch._storage.recording.average_files import AverageFiles
from awa_torch._storage.recording.cpu_copy import CpuCopy

_LEAST_ITERATES = 64


def share_up_to(done: Any, steps: int) -> Any:
    """The weight of the first `done` of so many steps."""
    return (done / steps) ** 4


def _move_towards(means: list[Tensor], weights: list[Tensor], share: float) -> None:
    for mean, weight in zip(means, weights, strict=True):
        mean.lerp_(weight.to(mean.dtype), share)


class RunningAverage:
    """Of the weights that train, and of the entries that are named `also`.

    Attributes:
        file: Holds the average at `step`, once it has been asked for.
    """

    def __init__(
        self,
        state: ModelState,
        files: AverageFiles,
        step: int,
        also: Collection[str],
        device: torch.device,
        cpu_copy: CpuCopy,
    ) -> None:
        self._state, self._files, self._also = state, files, also
        self._device, self._cpu_copy = device, cpu_copy
        self.origin = self.step = step
        self.file: str | None = None
        self._means: dict[str, Tensor] = {}
        self._adding: Future[None] | None = None
        self._holds_raw_weights = False
        self._include()

    @property
    def means(self) -> dict[str, Tensor]:
        """An add that failed has left each of them an average, and the next add reports it."""
        if self._adding is not None:
            wait([self._adding])
        return self._means

    @torch.inference_mode(False)  # or no later step could update them
    def _include(self, names: Collection[str] = ()) -> None:
        """Start the means that are missing, from the present weights."""
        variables, entries = self._state.variables(), self._state.entries()
        parameters = {name: v for name, v in variables.items() if isinstance(v, nn.Parameter)}
        for name, entry in entries.items():
            trains = name in parameters and parameters[name].requires_grad
            if (
                (trains or name in self._also or name in names)
                and name not in self.means
                and is_averaged(name, entry)
            ):
                self.means[name] = entry.detach().to(self._device, summing_dtype(entry.dtype), copy=True)
        self._untracked = [parameter for name, parameter in parameters.items() if name not in self.means]
        self._read = self._state.reader(list(self.means))

    def restore(self, file: str, origin: int) -> None:
        stored = self._files.open(file)
        self._include(stored.shapes)
        for name, mean in stored.read([name for name in stored.shapes if name in self.means]):
            self.means[name].copy_(mean)
        self.origin, self.step, self.file, self._holds_raw_weights = origin, stored.last, file, False

    def _is_due(self, step: int, every: int) -> bool:
        if every == GROWING:
            spacing = growing_spacing(step - self.origin)
            return step // spacing > self.step // spacing
        return step - self.step >= max(min(every, (step - self.origin) // _LEAST_ITERATES), 1)

    @torch.no_grad()
    def add(self, step: int, every: int = 1) -> None:
        """With `every`, steps are passed over once the run is long enough for that to matter little."""
        if not self._is_due(step, every):
            return
        if (adding := self._adding) is not None:
            wait([adding])
            self._adding = None
            adding.result()
        if self._holds_raw_weights and self.file is not None:
            try:
                self.restore(self.file, self.origin)
            except Exception:
                self.origin, self._holds_raw_weights = self.step, False  # it starts again
                raise
        if any(parameter.requires_grad for parameter in self._untracked):
            self._include()
        share = 1 - share_up_to(self.step - self.origin, step - self.origin)
        self._adding = self._cpu_copy.feed(
            step, self.means, self._read(), partial(_move_towards, share=share)
        )
        self.step, self.file = step, None

    def save(self) -> str:
        self.file = self.file or self._files.write("running", self.step, self.means)
        return self.file

    def share(self, ranks: Ranks) -> str:
        """Save it where every rank can read it. A collective."""
        file = ranks.together(self.save)
        self._files.share(file, self.step, self.means)
        return file

    @torch.no_grad()
    def take_raw_weights(self) -> dict[str, Tensor]:
        """Copies of the raw weights, in the memory of the average, which must have been saved."""
        assert self.file is not None
        self._holds_raw_weights, entries = True, self._state.entries()
        return {name: mean.copy_(entries[name]) for name, mean in self.means.items()}
