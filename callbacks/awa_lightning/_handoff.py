"""Tell the process that made the callback where its spawned copies put their run."""

import multiprocessing
import os
import tempfile
import uuid
import weakref
from contextlib import suppress
from pathlib import Path


class Handoff:
    """Lightning runs no hook in the parent of a spawned fit, so the two agree on a file beforehand."""

    def __init__(self, address: tuple[int, str] | None = None) -> None:
        """Given the `address` of another, this is its copy."""
        self._parent, token = address or (os.getpid(), uuid.uuid4().hex)
        # An address can come out of a file, and must not be able to name any other path.
        self._path = Path(tempfile.gettempdir()) / f"awa-{uuid.UUID(token).hex}"
        if address is None:
            weakref.finalize(self, self._path.unlink, missing_ok=True)

    @property
    def address(self) -> tuple[int, str]:
        return self._parent, self._path.name.removeprefix("awa-")

    def send(self, run_dir: Path) -> None:
        if os.getpid() != self._parent and multiprocessing.parent_process() is not None:
            with suppress(OSError):
                self._path.write_bytes(os.fsencode(run_dir))

    def receive(self) -> Path | None:
        if os.getpid() != self._parent or not self._path.is_file():
            return None
        run_dir = Path(os.fsdecode(self._path.read_bytes()))
        self._path.unlink()
        return run_dir
