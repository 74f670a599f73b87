"""A folder in object storage. All that we ask of fsspec is in this file."""

import posixpath
import uuid
from pathlib import Path
from typing import Any

import fsspec

from awa_torch._messages import describe
from awa_torch._storage.format.atomic import atomically


def read_url(url: str) -> bytes:
    files, path = fsspec.url_to_fs(url)
    return bytes(files.cat_file(path))


class RemoteFolder:
    def __init__(self, url: str) -> None:
        self.url = url
        try:
            self._files, self._path = fsspec.url_to_fs(url)
        except ImportError as error:
            raise ImportError(f"{url} needs a package that is not installed. {error}") from error
        except ValueError as error:
            raise ValueError(f"fsspec cannot open {url}. {error}") from error
        self._path = self._path.rstrip("/")

    def children(self) -> list[str]:
        self._files.invalidate_cache()
        try:
            return [posixpath.basename(path.rstrip("/")) for path in self._files.ls(self._path, detail=False)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def versions(self) -> dict[str, str]:
        """For each file at any depth, a text that changes when it does."""
        self.children()  # `find` takes a store that fails for an empty one
        found: dict[str, dict[str, Any]] = self._files.find(self._path, detail=True)
        self._files.invalidate_cache()  # the Trainer may share this file system
        names = {path.removeprefix(f"{self._path}/"): facts for path, facts in found.items()}
        return {
            name: str(
                sorted((key, str(value)) for key, value in facts.items() if key not in ("atime", "time"))
            )
            for name, facts in names.items()
            if facts["type"] == "file" and {"", ".."}.isdisjoint(name.split("/"))
        }

    def read(self, name: str) -> bytes | None:
        self._files.invalidate_cache()
        try:
            return bytes(self._files.cat_file(f"{self._path}/{name}"))
        except FileNotFoundError:
            return None

    def download(self, name: str, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomically(target, flushed=False) as scratch:
            self._files.get_file(f"{self._path}/{name}", str(scratch))

    def write(self, name: str, content: Path | bytes) -> None:
        path = f"{self._path}/{name}"

        def put() -> None:
            if isinstance(content, Path):
                self._files.put_file(str(content), path)
            else:
                self._files.pipe_file(path, content)

        try:
            put()
        except FileNotFoundError:
            # Some stores have real folders. A missing bucket is not ours to make.
            if not self._files.exists(path[: path.index("/", 1)]):
                raise
            self._files.makedirs(posixpath.dirname(path), exist_ok=True)
            put()

    def delete(self, name: str) -> None:
        try:
            self._files.rm_file(f"{self._path}/{name}")
        except FileNotFoundError:
            return

    def check_writable(self) -> None:
        name = f"awa-probe-{uuid.uuid4().hex[:12]}"
        try:
            self.write(name, b"")
            self.delete(name)
            self.children()
        except Exception as error:
            raise OSError(
                f"Cannot write snapshots to {self.url} ({describe(error)}). Check that it exists, and that your "
                "credentials may list, write and delete there; or pass another dirpath."
            ) from error
