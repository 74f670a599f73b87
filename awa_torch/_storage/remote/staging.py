"""A run's staging folder lasts for as long as a process that uses it, since its paths are given to the user."""

import atexit
import multiprocessing
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

USER_PREFIX = ".awa-user-"

_in_use: set[Path] = set()


def _mark(process: int | str) -> str:
    return f"{USER_PREFIX}{socket.gethostname()}-{process}"


def use_until_exit(folder: Path, clear: Callable[[], None]) -> None:
    """The last process to leave calls `clear`."""
    with suppress(OSError):
        (folder / _mark(os.getpid())).touch()
    if folder not in _in_use:
        _in_use.add(folder)
        atexit.register(_leave, folder, clear)


def _has_ended(mark: Path) -> bool:
    """Of a process on another machine we cannot tell."""
    process = mark.name.removeprefix(_mark(""))
    return process.isdigit() and (int(process) == os.getpid() or not psutil.pid_exists(int(process)))


def _leave(folder: Path, clear: Callable[[], None]) -> None:
    with suppress(OSError):
        for mark in filter(_has_ended, folder.glob(f"{USER_PREFIX}*")):
            mark.unlink(missing_ok=True)
        # A spawned worker hands its run to its parent.
        if folder.is_dir() and not (multiprocessing.parent_process() or any(folder.glob(f"{USER_PREFIX}*"))):
            clear()
