"""What a file is by its first bytes, whatever it is called."""

from pathlib import Path
from typing import Literal, TypeAlias

Format: TypeAlias = Literal["safetensors", "torch", "zip", "git-lfs pointer", "text"]

_OLD_TORCH = b"\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"  # its magic number, pickled
_LONGEST_HEADER = 100_000_000  # that safetensors allows


def format_of(path: Path) -> Format | None:
    """None for any other, and for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError:
        return None
    if start[8:9] == b"{" and int.from_bytes(start[:8], "little") <= _LONGEST_HEADER:
        return "safetensors"
    if start.startswith(b"PK\x03\x04"):
        first_member = start[30 : 30 + int.from_bytes(start[26:28], "little")]
        return "torch" if first_member.endswith(b"/data.pkl") else "zip"
    if _OLD_TORCH in start[:32]:
        return "torch"
    if start.startswith(b"version https://git-lfs"):
        return "git-lfs pointer"
    return "text" if start and "".join(start.decode(errors="ignore").split()).isprintable() else None
