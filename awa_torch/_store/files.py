"""Atomic writes and versioned JSON."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

FORMAT_VERSION = 2
SCRATCH_PREFIX = ".awa-scratch-"


class NewerFormatError(ValueError):
    """A later release wrote this."""


def flush(path: Path) -> None:
    """Have a file or a folder's listing survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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


def stamped(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    return {"format": f"awa-torch {kind}", "version": FORMAT_VERSION, **content}


def check_stamp(content: object, kind: str, where: object) -> None:
    if not isinstance(content, Mapping) or content.get("format") != f"awa-torch {kind}":
        raise ValueError(f"{where} is not an awa-torch {kind}.")
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{where} is damaged: it has no format version.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{where} has format version {version}, but this release of awa-torch reads "
            f"versions up to {FORMAT_VERSION}. Upgrade awa-torch."
        )


def write_json(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    with atomically(path) as scratch:
        scratch.write_text(json.dumps(stamped(kind, content), allow_nan=False), encoding="utf-8")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
    check_stamp(content, kind, path)
    return content
