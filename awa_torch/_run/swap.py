"""Put other weights into a model that is still training, and always give its own back."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from awa_torch._patches import do_nothing
from awa_torch._run.host import Host


class Swap:
    """`load` puts the other weights in. `raw` holds copies of all the entries that it touches."""

    def __init__(self, host: Host, raw: Mapping[str, Tensor], load: Callable[[], None]) -> None:
        self._state, self._ranks, self.raw, self._load = host.state, host.ranks, raw, load

    def _swap_back(self) -> None:
        try:
            self._state.load(self.raw)
        except BaseException:  # Ctrl-C must not leave half of each
            self._state.load(self.raw)
            raise

    @contextmanager
    def running(self, first: Callable[[], None] = do_nothing) -> Iterator[None]:
        """`first` may change the raw weights in the model. Entering is a collective."""
        try:
            first()
            self._ranks.together(self._load)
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


def settle_optimizers(host: Host) -> None:
    """A schedule-free optimizer moves the weights on entering eval mode, so it enters it before we load any."""
    for optimizer in host.optimizers:
        if callable(getattr(optimizer, "eval", None)):
            optimizer.eval()


@contextmanager
def saving_within(host: Host, trained: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """A checkpoint saved meanwhile, as by a signal handler, is saved within `trained()` and unpatched."""

    def save(owner: object, name: str, *args: Any, **kwargs: Any) -> Any:
        with host.patches.lifted(), trained():
            return getattr(owner, name)(*args, **kwargs)

    with host.patches.scope():
        for owner, name in host.savers():
            host.patches.set(owner, **{name: partial(save, owner, name)})
        yield
