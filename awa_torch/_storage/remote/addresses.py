"""A run at a URL is written to a local staging folder, and each of the two names follows from the other."""

import getpass
import os
import tempfile
from pathlib import Path
from urllib.parse import quote, unquote

STAGING_VARIABLE = "AWA_STAGING_DIR"
_SUPERSEDED = "superseded"


def _staging_root() -> Path:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    parent = os.environ.get(STAGING_VARIABLE) or tempfile.gettempdir()
    return Path(parent).expanduser().absolute() / f"awa-staging-{user}"


def _make_staging_root() -> Path:
    """Its name is easy to foretell, and what it holds gets loaded into models."""
    root = _staging_root()
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and root.lstat().st_uid != os.getuid():
        raise PermissionError(
            f"{root} belongs to another user. Set {STAGING_VARIABLE} to a folder of your own."
        )
    return root


def is_url(place: object) -> bool:
    return "://" in str(place) and not str(place).startswith("file://")


def local_path(place: str | os.PathLike[str]) -> Path:
    """The folder itself, or the one in which a URL is staged."""
    if not is_url(place):
        return Path(os.fspath(place).removeprefix("file://")).expanduser().absolute()
    protocol, _, rest = str(place).partition("://")
    host, *parts = rest.split("/")
    # The URL goes into checkpoints and messages. For the same reason these errors do not repeat it.
    if ":" in host.rpartition("@")[0] or "?" in rest:
        raise ValueError(
            f"This {protocol}:// URL has a password or a query, which would be stored in checkpoints. Give credentials "
            "to fsspec through the environment or its configuration."
        )
    if "::" in str(place) or ".." in parts or not protocol.replace("_", "").isalnum():
        raise ValueError(
            'A URL for snapshots must be a plain one, such as s3://bucket/folder, with no "::" or "..".'
        )
    return _make_staging_root().joinpath(f"{protocol}={quote(host, safe='')}", *parts)


def is_staged(path: Path) -> bool:
    root = _staging_root()
    return root in path.parents and root / _SUPERSEDED not in path.parents


def superseded_path(run_dir: Path, attempt: int) -> Path:
    """Where a job keeps its files once another has taken over its URL. It is an ordinary local run there."""
    return _staging_root() / _SUPERSEDED / f"attempt-{attempt}" / run_dir.name


def address(path: Path) -> str:
    """What to call a path in messages and checkpoints: its URL, if it has one."""
    if not is_staged(path):
        return str(path)
    first, *parts = path.relative_to(_staging_root()).parts
    protocol, _, host = first.partition("=")
    return "/".join([f"{protocol}://{unquote(host)}", *parts])
