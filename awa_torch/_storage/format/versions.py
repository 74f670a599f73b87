"""Every record says what it is and which version of the format it follows.

Version 3 lacks the tensor files' `checksum`, a sum's `weights`, and the ledger's `sum_every`, `unsummed`
and `paused`.
Version 2 also lacks a base's `trimmed` and `fingerprints`. Version 1 also lacks the ledger's `planned`, `may_stop`,
`diverged`, `final_differs`, `joints`, `carry` and `ending`, a pin's `ledger`, and a result's `measure` and `mode`.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from awa_torch._storage.format.atomic import atomically

FORMAT_VERSION = 4


class NewerFormatError(ValueError):
    """A later release wrote this."""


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
    return parse_json(path.read_bytes(), kind, path)


def parse_json(text: bytes, kind: str, path: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}.") from error
    check_stamp(content, kind, path)
    return content
