"""Which of the running average's files the user's checkpoints need. The record outlives a resume."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import fsspec

from awa_torch._storage.format.versions import read_json, write_json
from awa_torch._storage.remote.addresses import address
from awa_torch._storage.remote.store import ask

_RECORD = "held.json"
_UNKNOWN = ""  # stands for checkpoints that we cannot look for


def _absolute(checkpoint: str) -> str:
    return checkpoint if "://" in checkpoint else os.path.abspath(checkpoint)


def _is_deleted(checkpoint: str) -> bool:
    """If the folder that held it has gone too, it may only have been moved."""

    def is_deleted() -> bool:
        files, path = fsspec.url_to_fs(checkpoint) if "://" in checkpoint else (os.path, checkpoint)
        return bool(files.exists(os.path.dirname(path)) and not files.exists(path))

    try:
        return ask(checkpoint, is_deleted) if "://" in checkpoint else is_deleted()
    except TimeoutError:
        raise
    except Exception:
        return False


class Holds:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unwritten: dict[str, set[str]] = {}
        self._held = {_UNKNOWN: {path.name for path in folder.glob("*-*.safetensors")}}
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            record = read_json(folder / _RECORD, "holds")
            if record["folder"] == address(folder):  # or it was copied, and so were the checkpoints
                self._held = {checkpoint: set(names) for checkpoint, names in record["held"].items()}

    def saving(self, checkpoint: str, names: Collection[str]) -> None:
        """Until it has been `written`, the checkpoint that it overwrites may yet be resumed."""
        checkpoint = _absolute(checkpoint)
        with suppress(TimeoutError):  # one wait for a silent store is enough
            self._forget_deleted(remote=True)
        self._held[checkpoint] = {*self._held.pop(checkpoint, ()), *names}
        self.save()

    def saved(self, checkpoint: str, names: Collection[str]) -> None:
        """The save has returned, although it may go on in the background."""
        self._unwritten[_absolute(checkpoint)] = set(names)

    def written(self) -> None:
        held, self._unwritten = self._held | self._unwritten, {}
        if held != self._held:
            self._held = held
            self.save()

    def _forget_deleted(self, remote: bool) -> None:
        """The latest is spared, as it may be half written. A store is asked only when a checkpoint is saved."""
        for checkpoint in self._held.keys() - {_UNKNOWN, *self._unwritten, *list(self._held)[-1:]}:
            if (remote or "://" not in checkpoint) and _is_deleted(checkpoint):
                del self._held[checkpoint]

    def names(self) -> set[str]:
        self._forget_deleted(remote=False)
        return set().union(*self._held.values())

    def save(self) -> None:
        held = {checkpoint: sorted(names) for checkpoint, names in self._held.items()}
        try:
            self._folder.mkdir(exist_ok=True)
            write_json(self._folder / _RECORD, "holds", {"folder": address(self._folder), "held": held})
        except OSError:
            with suppress(OSError):
                (self._folder / _RECORD).unlink()  # an old record would have a resumed run delete too much
