"""Replace attributes of other people's objects for a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ABSENT = object()


def do_nothing(*_: Any, **__: Any) -> None:
    pass


class Patches:
    def __init__(self) -> None:
        self._replaced: list[tuple[object, str, Any]] = []

    @staticmethod
    def _exchange(owner: object, name: str, value: Any) -> tuple[object, str, Any]:
        old = vars(owner).pop(name, _ABSENT)
        if value is not _ABSENT:
            vars(owner)[name] = value
        return owner, name, old

    def set(self, owner: object, **values: Any) -> None:
        self._replaced += [(owner, name, vars(owner).get(name, _ABSENT)) for name in values]
        vars(owner).update(values)

    def silence(self, owner: object, *methods: str) -> None:
        self.set(owner, **dict.fromkeys(methods, do_nothing))

    def undo(self, down_to: int = 0) -> None:
        while len(self._replaced) > down_to:
            self._exchange(*self._replaced[-1])
            self._replaced.pop()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Whatever is set within this is undone at its end."""
        earlier = len(self._replaced)
        try:
            yield
        finally:
            self.undo(earlier)

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Within this, every object is as its owner left it."""
        ours = [self._exchange(*entry) for entry in reversed(self._replaced)]
        try:
            yield
        finally:
            for entry in reversed(ours):
                self._exchange(*entry)
