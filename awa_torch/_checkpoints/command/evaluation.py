"""The user's own evaluation of a candidate file: a function to import, or a command to run."""

import importlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import IO, Any, NamedTuple

import psutil
import torch

from awa_torch._directions import Mode, mode_of
from awa_torch._evaluation.interfaces import UnmeasurableError
from awa_torch._evaluation.returned import logged_by
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._messages import describe
from awa_torch._model.sandbox.defaults import own_randomness, users_defaults
from awa_torch._storage.files.json_files import MOST_BYTES, parse_json

_SHOWN_LINES, _SHOWN_BYTES, _SHOWN_WIDTH = 12, 64 * 1024, 300
_GRACE_SECONDS = 5
_MOST_OPENINGS = 100
_NUMBER = re.compile(r"(?<![\w@.-])[-+]?\.?\d")  # not that of top1, top-5 or mAP@50
_LABELLED = re.compile(r"(.*[^\W\d].*?[:=]\s*)([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*%?")
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_OF_A_SHELL = re.compile(r"\|\|?|&&?|;|\d?>>?(&\d)?|<")


class EvaluationError(ValueError):
    """The user's evaluation failed. `last_lines` are the end of its output or of its traceback."""

    def __init__(self, message: str, last_lines: list[str]) -> None:
        super().__init__(message)
        self.last_lines = last_lines


class FileEvaluation(NamedTuple):
    function: Callable[[str], Any]
    monitor: str | None
    mode: Mode

    @classmethod
    def of(
        cls, function: Callable[[str], Any], monitor: str | None, mode: Mode | None, prefix: str = ""
    ) -> "FileEvaluation":
        """`prefix` is that of the options' names in a message."""
        if mode := mode or mode_of(monitor or ""):
            return cls(function, monitor, mode)
        raise ValueError(
            f"Is a lower or a higher {monitor or 'score'} better? Set {prefix}mode to min or max."
        )

    def metrics_of(self, path: Path) -> LoggedMetrics:
        try:
            with own_randomness(0, torch.device("cpu")), users_defaults():
                return logged_by(self.function(str(path)), self.monitor)
        except EvaluationError:
            raise
        except UnmeasurableError as error:
            raise EvaluationError(str(error).rstrip("."), []) from None
        except (Exception, SystemExit) as error:  # a script's main may end by exiting
            frames = traceback.format_tb(error.__traceback__)[1:]
            raise EvaluationError(describe(error), "".join(frames).splitlines()[-_SHOWN_LINES:]) from error


def import_function(flag: str, name: str) -> Callable[[Any], Any]:
    module, _, function = name.partition(":")
    if not module or not function:
        raise ValueError(f"{flag} {name}: write it as module:function.")
    sys.path.insert(0, os.getcwd())
    try:
        found: Any = reduce(getattr, function.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:  # a script that parses its arguments on import exits
        raise ValueError(f"{flag} {name}: cannot be imported ({describe(error)}).") from error
    if not callable(found):
        raise ValueError(f"{flag} {name}: is no function, but of type {type(found).__name__}.")
    return found  # type: ignore[no-any-return]


def _words(command: str) -> list[str]:
    def refuse(problem: str) -> ValueError:
        return ValueError(f"--evaluate-command {command}: {problem}.")

    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if os.name == "nt":
        lexer.escape = ""  # backslashes separate folders
    try:
        words = list(lexer)
    except ValueError as error:
        raise refuse(str(error).lower()) from None
    if not any("{}" in word for word in words[1:]):
        raise refuse("has no {} for the path of the checkpoint")
    if operators := [word for word in words if _OF_A_SHELL.fullmatch(word) and f" {word} " in command]:
        raise refuse(f"no shell runs it, so {operators[0]} has no meaning. Put the commands in a script")
    if not shutil.which(words[0]):
        hint = " To set a variable, begin with env." if "=" in words[0] else ""
        raise refuse(f"{words[0]} is not found, or may not be run.{hint}".removesuffix("."))
    return words


def _end_with_children(process: subprocess.Popen[bytes]) -> None:
    family = []
    with suppress(psutil.Error):
        if process.poll() is None:
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    try:
        process.terminate()
        # A launcher such as torchrun ends its own workers, given a moment.
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
    finally:
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        if sys.platform != "win32":  # children that outlived it have another parent by now
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _lines(file: IO[bytes], most_bytes: int) -> list[str]:
    file.seek(max(0, file.seek(0, os.SEEK_END) - most_bytes))
    text = _COLOURS.sub("", file.read().decode(errors="replace"))
    return [line.rstrip() for line in re.split(r"[\r\n]", text) if line.strip()]


def _ending_json(lines: list[str]) -> Any:
    """The object or list that the lines end with. It opens on a line that is indented no more than its last."""
    opening = re.compile(r"\{" if lines[-1].endswith("}") else r"(?<![^\n])\s*\[")
    outer = re.compile(rf"\s{{0,{len(lines[-1]) - len(lines[-1].lstrip())}}}\S")
    starts = [
        (n, found.start())
        for n, line in enumerate(lines)
        if outer.match(line) and (found := opening.search(line))
    ]
    for number, column in reversed(starts[-_MOST_OPENINGS:]):
        with suppress(ValueError):
            return parse_json("\n".join(lines[number:])[column:], "the output")
    return None


def _result(lines: list[str]) -> Any:
    """What ends the output, or None. A number keeps its label, so that the report shows what was read."""
    with suppress(ValueError):
        return float(lines[-1])
    if lines[-1].endswith(("}", "]")):
        return _ending_json(lines)
    labelled = _LABELLED.fullmatch(lines[-1][-_SHOWN_WIDTH:].strip())
    is_only_number = labelled and not _NUMBER.search(labelled[1])
    return {labelled[1].strip(" :="): float(labelled[2])} if labelled and is_only_number else None


class Command:
    """Called with a path, it runs the command without a shell and returns the value that ends its output."""

    def __init__(self, command: str) -> None:
        self._words = _words(command)

    def __call__(self, path: str) -> Any:
        words = [word.replace("{}", path) for word in self._words]
        # Files, since a pipe would make us wait for any child that outlives the command.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
            )
            try:
                code = process.wait()
            finally:
                _end_with_children(process)
            printed = _lines(output, MOST_BYTES)
            if code == 0 and printed and (result := _result(printed)) is not None:
                return result
            shown = [*printed[-_SHOWN_LINES:], *_lines(errors, _SHOWN_BYTES)[-_SHOWN_LINES:]]
        if code == 0:
            problem = (
                'did not end its output with one number, as in "f1: 0.9", or with JSON, as in {"f1": 0.9}'
            )
        else:
            problem = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
        raise EvaluationError(f"the command {problem}", [line[:_SHOWN_WIDTH] for line in shown])
