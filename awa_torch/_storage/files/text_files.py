"""Read small text files, however an editor or a spreadsheet encoded them."""

from pathlib import Path
from typing import NamedTuple


class TooLargeError(ValueError):
    """A file is over one of the stated limits. The message names it."""


class Text(NamedTuple):
    content: str
    encoding: str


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


def read_text(path: Path, most_bytes: int) -> Text:
    import chardet

    data = read_bytes(path, most_bytes)
    encoding = (chardet.detect(data, max_bytes=len(data) + 1)["encoding"] or "utf-8").lower()
    try:
        # Old Windows tools end a file with Ctrl-Z.
        return Text(data.decode(encoding).strip("\ufeff\x1a\0"), encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path}: not text, but a workbook, an archive or a damaged file. Save it as plain text in UTF-8."
        ) from error
