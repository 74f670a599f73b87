"""The one way to put other weights into a model, and always give it its own back."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from awa_torch._model.fingerprints import digests
from awa_torch._model.sandbox import Sandboxed
from awa_torch._model.sandbox.defaults import own_defaults
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._model.sandbox.structure import Structure, gradients_set_aside
from awa_torch._patches import do_nothing

Entries = Mapping[str, Tensor]


class ChangedBaseError(RuntimeError):
    """The user's code has changed frozen weights of which there is no copy."""


class Swap:
    """While it is open it is the host's `swap`, so whoever saves a checkpoint can see what the model holds.

    Args:
        raw: Gives the model's own values of every entry that is loaded meanwhile.
        load: Puts the other weights in, unless the caller loads one candidate after another.
        frozen: The weights to watch, as the user's code may merge an adapter into them.
        stored: Reads those of them that the run has in a file.

    Attributes:
        holds_candidate: The model holds other weights than those that it is to go on with.
        is_lent: A checkpoint is meant to hold them.
    """

    def __init__(
        self,
        host: Sandboxed,
        raw: Callable[[], Entries],
        load: Callable[[], None] | None = None,
        frozen: Collection[str] = (),
        stored: Callable[[Collection[str]], Entries] = lambda _: {},
    ) -> None:
        self._host, self._state, self.raw, self._load = host, host.state, raw, load
        self._frozen, self._stored = frozen, stored
        self._marks: dict[str, str | None] = {}
        self.holds_candidate = self.is_lent = False
        self._saving_raw_weights = ExitStack()

    @contextmanager
    def opened(self, lent: bool = False, settle: bool = True) -> Iterator["Swap"]:
        """Entering is a collective. Unless `settle`, the optimizers stay as they go with the raw weights."""
        host, structure = self._host, Structure(self._host)
        attributes = SavedState(self._state.model, buffers=False)
        with self._saving_raw_weights, gradients_set_aside(host):
            self._saving_raw_weights.enter_context(host.patches.scope())
            for owner, name in () if lent else host.savers():
                host.patches.set(owner, **{name: partial(self._save_raw_weights, owner, name)})
            try:
                host.swap, self.holds_candidate, self.is_lent, self._marks = self, True, lent, {}
                with own_defaults():
                    if settle:
                        settle_optimizers(host)
                    host.ranks.together(self._load or do_nothing)
                    self._marks = self._state.digests(self._frozen)
                yield self
            finally:
                try:
                    if self.holds_candidate:
                        self._put_back(structure, attributes)
                finally:
                    host.swap, self.holds_candidate = None, False

    def keep(self) -> None:
        """What the model now holds is a run's result, and stays."""
        self._host.ranks.together(self.restore_frozen)
        self._state.adopt()
        self.holds_candidate, self._host.holds_result = False, True
        self._saving_raw_weights.close()

    def load_raw(self) -> None:
        with own_defaults():
            try:
                self._state.load(self.raw())
            except BaseException:  # Ctrl-C must not leave half of each
                self._state.load(self.raw())
                raise

    def reload(self) -> None:
        """Start again from the raw weights."""
        self.load_raw()
        (self._load or do_nothing)()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Within this the model holds its raw weights. It is local, and so safe in a signal handler."""
        if not self.holds_candidate:
            yield
            return
        with SavedState(self._state.model):
            with own_defaults():
                resume = self._load or partial(self._state.load, self._state.copy())
            try:
                self.load_raw()
                self.holds_candidate = False
                yield
            finally:
                self.holds_candidate = True
                with own_defaults():
                    resume()

    def _save_raw_weights(self, owner: object, name: str, *args: Any, **kwargs: Any) -> Any:
        with self._host.patches.lifted(), self.paused():
            return getattr(owner, name)(*args, **kwargs)

    def _changed_frozen(self) -> list[str]:
        now = self._state.digests(self._marks)
        return [name for name, mark in self._marks.items() if mark and now.get(name) not in (mark, None)]

    def restore_frozen(self) -> None:
        """Those that `raw` does not cover. Raises if there is no copy of one."""
        changed = set(self._changed_frozen())
        if not (lost := changed and changed - self.raw().keys()):
            return
        stored = self._stored(lost)
        intact = {name: stored[name] for name, mark in digests(stored).items() if mark == self._marks[name]}
        self._state.load(intact)
        if lost := lost - intact.keys():
            raise ChangedBaseError(
                f"The evaluation changed the frozen weight {min(lost)!r}, as merging an adapter does, and the run "
                "keeps no copy of it. The trained weights are intact. Load the pretrained model again, and evaluate "
                "without merging, or merge into a copy.deepcopy of the model."
            )

    def _put_back(self, structure: Structure, attributes: SavedState) -> None:
        with own_defaults():
            try:
                # The user's own attributes stay, unless they may record a merge or a cast that is being undone.
                is_altered, changed = structure.restore(), self._changed_frozen()
                variables = self._state.variables() if changed else {}
                if is_altered or any(name not in variables or variables[name].ndim > 1 for name in changed):
                    attributes.restore()
                if changed:
                    self.restore_frozen()
            finally:
                self.load_raw()


def settle_optimizers(host: Sandboxed) -> None:
    """A schedule-free optimizer moves the weights on entering eval mode, so it enters it before we load any."""
    for optimizer in host.optimizers:
        if callable(getattr(optimizer, "eval", None)):
            optimizer.eval()
