"""Decode small text files the way editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class TooLargeError(ValueError):
    """A file is over one of the stated limits. The message names it."""


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark still shows itself: every other byte of ASCII text is zero.
    if data[1::2].count(0) > len(data) / 4:
        return "utf-16-le"
    return "utf-16-be" if data[::2].count(0) > len(data) / 4 else "utf-8"


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}).") from error
    if len(data) > most_bytes:
        raise TooLargeError(
            f"{path}: larger than the limit of {most_bytes // 1024:,} KiB. Is this the right file?"
        )
    return data


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text with Unix line ends. In a legacy code page, all but ASCII is left `UNDECODED`."""
    data = read_bytes(path, most_bytes)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path}: a workbook or an archive, not text. Save it as plain text in UTF-8.")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise ValueError(f"{path}: damaged text ({error.reason}). Save it again as UTF-8.") from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("ascii", errors="surrogateescape")
    # Old Windows tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
