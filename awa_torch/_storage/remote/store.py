"""A folder in object storage. All that we ask of fsspec is in this file."""

import posixpath
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from fsspec.callbacks import Callback

from awa_torch._messages import describe
from awa_torch._storage.format.atomic import atomically, stamp
from awa_torch._storage.remote import deadlines
from awa_torch._storage.remote.deadlines import Request

T = TypeVar("T")

_SMALL_BYTES = 1 << 20
# Of botocore and google-auth, and S3's codes that s3fs does not turn into a PermissionError.
_NO_CREDENTIALS = {
    "NoCredentialsError",
    "PartialCredentialsError",
    "ProfileNotFound",
    "SSOError",
    "TokenRetrievalError",
    "DefaultCredentialsError",
    "NonRetryableError",
}
_REFUSING_CODES = (401, 403, "InvalidToken", "TokenRefreshRequired", "AuthorizationHeaderMalformed")

# Changes that we stopped waiting for, by path, each with what it writes. One that landed late would undo a newer one.
_unanswered: dict[str, tuple[object, Request[Any]]] = {}


def _is_about_credentials(error: BaseException | None) -> bool:
    if error is None:
        return False
    response = getattr(error, "response", None)
    code = (
        response.get("Error", {}).get("Code") if isinstance(response, dict) else getattr(error, "code", None)
    )
    return (
        code in _REFUSING_CODES
        or not _NO_CREDENTIALS.isdisjoint(kind.__name__ for kind in type(error).__mro__)
        or (type(error) is OSError and str(error).startswith("Forbidden"))  # gcsfs's 403
        or _is_about_credentials(error.__cause__)
    )


def _answer(request: Request[T], url: str, seconds: float | None = None) -> T:
    request.wait(url, seconds or deadlines.ANSWER_SECONDS)
    if _is_about_credentials(error := request.outcome.exception()):
        assert error is not None
        raise PermissionError(
            f"The credentials for {url} are missing or refused ({describe(error)})"
        ) from error
    return request.outcome.result()


def ask(url: str, question: Callable[[], T]) -> T:
    return _answer(Request(lambda _: question()), url)


def read_url(url: str) -> bytes:
    files, path = ask(url, lambda: fsspec.url_to_fs(url))
    # The whole file comes as one answer, with no sign of progress.
    return bytes(_answer(Request(lambda _: files.cat_file(path)), url, deadlines.PATIENCE_SECONDS))


class RemoteFolder:
    """Every method raises TimeoutError if the store stops answering, and PermissionError for lack of credentials."""

    def __init__(self, url: str) -> None:
        self.url = url
        try:
            self._files, self._path = ask(url, lambda: fsspec.url_to_fs(url))
        except ImportError as error:
            raise ImportError(f"{url} needs a package that is not installed. {error}") from error
        except ValueError as error:
            raise ValueError(f"fsspec cannot open {url}. {error}") from error
        self._path = self._path.rstrip("/")

    def children(self) -> list[str]:
        self._files.invalidate_cache()
        try:
            paths = ask(self.url, lambda: self._files.ls(self._path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [posixpath.basename(path.rstrip("/")) for path in paths]

    def versions(self) -> dict[str, str]:
        """For each file at any depth, a text that changes when it does."""
        self.children()  # `find` takes a store that fails for an empty one
        listing = Request(lambda _: self._files.find(self._path, detail=True))
        found: dict[str, dict[str, Any]] = _answer(listing, self.url, deadlines.PART_SECONDS)
        self._files.invalidate_cache()  # the Trainer may share this file system
        names = {path.removeprefix(f"{self._path}/"): facts for path, facts in found.items()}
        return {
            name: str(
                sorted((key, str(value)) for key, value in facts.items() if key not in ("atime", "time"))
            )
            for name, facts in names.items()
            if facts["type"] == "file" and {"", ".."}.isdisjoint(name.split("/"))
        }

    def read(self, name: str, start: int = 0, end: int | None = None) -> bytes | None:
        self._files.invalidate_cache()
        try:
            return bytes(
                ask(
                    self.url,
                    lambda: self._files.cat_file(f"{self._path}/{name}", start=start or None, end=end),
                )
            )
        except FileNotFoundError:
            return None

    def download(self, name: str, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomically(target, flushed=False) as scratch:
            path = f"{self._path}/{name}"
            request = Request(lambda progress: self._files.get_file(path, str(scratch), callback=progress))
            _answer(request, self.url, deadlines.PART_SECONDS)

    def _change(self, name: str, content: object, work: Callable[[Callback], object], seconds: float) -> None:
        """Changes to one file are made in order, and an upload that is only slow does not start again."""
        url = f"{self.url}/{name}"
        earlier_content, request = _unanswered.get(url, (None, None))
        if request is not None:
            request.wait(self.url, seconds)
        if request is None or earlier_content != content or request.outcome.exception():
            request = Request(work)
        _unanswered[url] = content, request
        request.wait(self.url, seconds)
        _unanswered.pop(url, None)
        _answer(request, self.url)

    def write(self, name: str, content: Path | bytes) -> None:
        path = f"{self._path}/{name}"

        def put(progress: Callback) -> None:
            if isinstance(content, Path):
                self._files.put_file(str(content), path, callback=progress)
            else:
                self._files.pipe_file(path, content)

        def put_in_a_folder(progress: Callback) -> None:
            try:
                put(progress)
            except FileNotFoundError:
                # Some stores have real folders. A missing bucket is not ours to make.
                if not self._files.exists(path[: path.index("/", 1)]):
                    raise
                self._files.makedirs(posixpath.dirname(path), exist_ok=True)
                put(progress)

        is_large = isinstance(content, Path) and content.stat().st_size > _SMALL_BYTES
        seconds = deadlines.PART_SECONDS if is_large else deadlines.ANSWER_SECONDS
        self._change(name, stamp(content) if isinstance(content, Path) else content, put_in_a_folder, seconds)

    def delete(self, name: str) -> None:
        try:
            self._change(
                name, None, lambda _: self._files.rm_file(f"{self._path}/{name}"), deadlines.ANSWER_SECONDS
            )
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
