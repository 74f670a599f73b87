"""Files that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH_PREFIX = ".awa-scratch-"


def flush(path: Path) -> None:
    """Have a file or a folder's listing survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def stamp(path: Path) -> str | None:
    """A text that changes when a local file does."""
    try:
        facts = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return f"{facts.st_size}-{facts.st_mtime_ns}-{facts.st_ino}"


@contextmanager
def atomically(path: Path, flushed: bool = True) -> Iterator[Path]:
    """Yield a place to write; what is written there appears at `path` whole or not at all."""
    scratch = path.parent / f"{SCRATCH_PREFIX}{uuid.uuid4().hex[:12]}"
    scratch.mkdir()
    written = scratch / path.name
    try:
        yield written
        if written.is_file():
            # Some libraries write private files. The new folder shows what the umask allows.
            with suppress(OSError):
                written.chmod(scratch.stat().st_mode & 0o666)
            if flushed:
                flush(written)
        os.replace(written, path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        with atomically(target) as scratch:
            shutil.copyfile(source, scratch)


def remove_scratch(folder: Path) -> None:
    for leftover in folder.glob(f"{SCRATCH_PREFIX}*"):
        shutil.rmtree(leftover, ignore_errors=True)
