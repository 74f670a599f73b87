"""Recognise what awa-torch wrote itself, so that an average is not taken for one of training's checkpoints."""

import os
import re
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError, safe_open

from awa_torch._storage.files.formats import format_of

METADATA = {"written_by": "awa-average"}
_ENDING = b"written by awa-average"
_BEST = re.compile(r"-awa(-v\d+)?\.\w+$")
_RUN = re.compile(r"(run|soup)-\d{8}-\d{6}-[0-9a-f]{8}")


def mark(path: Path) -> None:
    """End a file in a way that its readers pass over: a zip file with a comment, a pickle with spare bytes."""
    with path.open("r+b") as file:
        is_zip = file.read(2) == b"PK"
        file.seek(-2 if is_zip else 0, os.SEEK_END)
        file.write(len(_ENDING).to_bytes(2, "little") + _ENDING)


def is_result(path: Path) -> bool:
    """Whether it is the callback's best checkpoint, or a file that awa-average wrote."""
    if _BEST.search(path.name):
        return True
    with suppress(OSError, SafetensorError):  # whoever opens it in earnest says what is wrong
        if format_of(path) == "safetensors":
            with safe_open(path, framework="pt") as opened:
                return METADATA.items() <= (opened.metadata() or {}).items()
        with path.open("rb") as file:
            file.seek(-len(_ENDING), os.SEEK_END)
            return file.read() == _ENDING
    return False


def is_run(folder: Path) -> bool:
    with suppress(OSError):
        return bool(_RUN.fullmatch(folder.name)) or b'"awa-torch run"' in (folder / "run.json").read_bytes()
    return False


def holds_snapshots(path: Path) -> bool:
    """Whether it is the folder of one of our runs, or has nothing but those in it."""
    if not path.is_dir():
        return False
    inside = [inner for inner in path.iterdir() if not inner.name.startswith(".")]
    return is_run(path) or (bool(inside) and all(map(is_run, inside)))
