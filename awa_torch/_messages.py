"""How the library tells users that something needs their attention."""

import os
import sys
import traceback
import warnings

_OURS = {"awa_torch", "awa_lightning", "awa_transformers"}
_BENEATH_ALL = {"torch", "numpy", "safetensors", "filelock", "fsspec", *sys.stdlib_module_names}


class AwaWarning(UserWarning):
    """The category of every warning from awa-torch."""


def warn(message: str) -> None:
    warnings.warn(message, AwaWarning, stacklevel=3)


def describe(error: BaseException) -> str:
    """With the place that raised it, where that is the user's code or a library of theirs."""
    text = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _OURS:
            break
        if package not in _BENEATH_ALL:
            code = frame.f_code
            return (
                f"{text.rstrip('.')} (raised in {code.co_name}, {os.path.basename(code.co_filename)}:{line})"
            )
    return text


class Caution(str):
    """A line of a report that is also worth a warning."""

    reason: str

    def __new__(cls, reason: str) -> "Caution":
        line = super().__new__(cls, f"Caution: {reason}")
        line.reason = reason
        return line


def printable(line: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)


def the(summary: str, article: str = "the") -> str:
    """Summaries of means are stored, and shown in tables, without an article."""
    return f"{article} {summary.removeprefix('the ')}"
