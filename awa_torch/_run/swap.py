"""Put other weights into a model that is still training, and always give its own back."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from torch import Tensor

from awa_torch._model.state import ModelState
from awa_torch._patches import do_nothing


class Swap:
    """`load` puts the other weights in. `raw` holds copies of all the entries that it touches."""

    def __init__(self, state: ModelState, raw: Mapping[str, Tensor], load: Callable[[], None]) -> None:
        self._state, self.raw, self._load = state, raw, load

    def _swap_back(self) -> None:
        try:
            self._state.load(self.raw)
        except BaseException:  # Ctrl-C must not leave half of each
            self._state.load(self.raw)
            raise

    @contextmanager
    def running(self, first: Callable[[], None] = do_nothing) -> Iterator[None]:
        """`first` may change the raw weights in the model."""
        try:
            first()
            self._load()
            yield
        finally:
            self._swap_back()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._swap_back()
        try:
            yield
        finally:
            self._load()
