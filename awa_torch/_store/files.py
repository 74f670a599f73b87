"""Atomic writes and versioned JSON."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
SCRATCH_PREFIX = ".awa-scratch-"


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a place to write; what is written there appears at `path` whole or not at all."""
    scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=path.parent))
    try:
        yield scratch / path.name
        os.replace(scratch / path.name, path)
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
    if content.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"{where} has format version {content.get('version')}, but this release of awa-torch reads "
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
