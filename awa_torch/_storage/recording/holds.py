"""Which of the running average's files the user's checkpoints need. The record outlives a resume."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec

from awa_torch._storage.format.versions import read_json, write_json
from awa_torch._storage.remote.addresses import address

_RECORD = "held.json"
_UNKNOWN = ""  # stands for checkpoints that we cannot look for


def _is_deleted(checkpoint: str) -> bool:
    """If the folder that held it has gone too, it may only have been moved."""
    with suppress(Exception):
        files, path = fsspec.url_to_fs(checkpoint) if "://" in checkpoint else (os.path, checkpoint)
        return bool(files.exists(os.path.dirname(path)) and not files.exists(path))
    return False


class Holds:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held = {_UNKNOWN: {path.name for path in folder.glob("*-*.safetensors")}}
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            record = read_json(folder / _RECORD, "holds")
            if record["folder"] == address(folder):  # or it was copied, and so were the checkpoints
                self._held = {checkpoint: set(names) for checkpoint, names in record["held"].items()}

    @contextmanager
    def saving(self, checkpoint: str, names: Collection[str]) -> Iterator[None]:
        """Until it has been saved, the checkpoint that it overwrites may yet be resumed."""
        checkpoint = checkpoint if "://" in checkpoint else os.path.abspath(checkpoint)
        self._forget_deleted(remote=True)
        self._held[checkpoint] = {*self._held.pop(checkpoint, ()), *names}
        self.save()
        yield
        if self._held.get(checkpoint) != set(names):
            self._held[checkpoint] = set(names)
            self.save()

    def _forget_deleted(self, remote: bool) -> None:
        """The latest is spared, as it may be half written. A store is asked only when a checkpoint is saved."""
        for checkpoint in list(self._held)[:-1]:
            if (remote or "://" not in checkpoint) and checkpoint != _UNKNOWN and _is_deleted(checkpoint):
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
