"""Keep a staging folder and its copy in object storage alike.

A store has no rename and no lock. So data goes first, the manifest that names it next, and deletions last.
"""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from filelock import FileLock

from awa_torch._messages import warn
from awa_torch._storage.format.atomic import SCRATCH_PREFIX, stamp
from awa_torch._storage.format.ledger import OUR_FILE
from awa_torch._storage.format.manifest import AVERAGES, LOCK, MANIFEST, MODELS, RESULT, Manifest, is_live
from awa_torch._storage.format.versions import read_json, write_json
from awa_torch._storage.remote.addresses import address, superseded_path
from awa_torch._storage.remote.staging import USER_PREFIX, use_until_exit
from awa_torch._storage.remote.store import RemoteFolder

RECORD = ".awa-mirror.json"
_NOT_MIRRORED = (SCRATCH_PREFIX, RECORD, USER_PREFIX, "shard-")
_RESULTS = ("result-", *MODELS)


class TakenOverError(OSError):
    """The run has been resumed elsewhere, and its folder in the store is no longer ours to write."""


def _is_mirrored(name: str) -> bool:
    """Each shard has a mirror of its own."""
    return name != LOCK and not name.startswith(_NOT_MIRRORED) and f"/{SCRATCH_PREFIX}" not in name


def _is_ours(name: str) -> bool:
    """The user may have put files of their own into a run's folder."""
    return bool(OUR_FILE.fullmatch(name)) or name.startswith((MANIFEST, RESULT, f"{AVERAGES}/", *_RESULTS))


def _progress(manifest: bytes | None) -> tuple[int, int, bool]:
    """Orders the manifests of one run by age."""
    with suppress(TypeError, KeyError, ValueError):
        content = json.loads(manifest or b"")
        return int(content["ledger"]["attempt"]), int(content["ledger"]["step"]), bool(content["emptied"])
    return -1, -1, False


class Mirror:
    """Of a run's own folder or of one shard's. Threads and processes on one machine take turns."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # For each file in the store: its local stamp and its version there, when the two were last alike.
        self._sent: dict[str, list[str | None]] = {}

    @cached_property
    def _remote(self) -> RemoteFolder:
        return RemoteFolder(address(self._folder))

    def hold(self) -> None:
        """Keep the staging folder until this process ends."""
        self._folder.mkdir(parents=True, exist_ok=True)
        use_until_exit(self._folder, Mirror(self._folder).clear)

    @contextmanager
    def _turn(self, timeout: float = -1) -> Iterator[None]:
        """Whoever has the turn is under the store's deadlines, so this wait ends too."""
        self.hold()
        with FileLock(self._folder / f"{RECORD}.lock", timeout):
            with suppress(OSError, ValueError, KeyError):
                self._sent = read_json(self._folder / RECORD, "mirror")["files"]
            before = dict(self._sent)
            try:
                yield
            finally:
                if self._sent != before:
                    with suppress(OSError):  # a full disk must not keep what is there from being sent
                        write_json(self._folder / RECORD, "mirror", {"files": self._sent})

    def _content(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return (self._folder / name).read_bytes()
        return None

    def _names(self) -> list[str]:
        paths = [Path(place, name) for place, _, names in os.walk(self._folder) for name in names]
        return list(filter(_is_mirrored, (path.relative_to(self._folder).as_posix() for path in paths)))

    def _unsent(self) -> dict[str, str]:
        """The stamps of the files that are new or have changed."""
        stamps = {name: stamp(self._folder / name) for name in self._names()}
        return {name: now for name, now in stamps.items() if now and now != self._sent.get(name, [None])[0]}

    def send(self, recording: bool = False) -> None:
        """Upload what is new. While `recording`, the folder is complete, so what it lacks has been deleted."""
        with self._turn():
            removable = [n for n in self._sent if n in (RESULT, *MODELS) or n.startswith(f"{AVERAGES}/")]
            gone = [name for name in removable if recording and not (self._folder / name).exists()]
            if not (gone or self._unsent()):
                return
            if _progress(self._remote.read(MANIFEST))[0] > _progress(self._content(MANIFEST))[0]:
                raise TakenOverError(f"another job has resumed the run in {self._remote.url}")
            unsent, manifest = self._send_data()
            if manifest is not None and MANIFEST in unsent:
                self._remote.write(MANIFEST, manifest)
                gone += self._unnamed(Manifest.parse(manifest, self._folder / MANIFEST))
            if RESULT in unsent:
                self._upload(RESULT, unsent[RESULT])
            for name in set(gone):
                self._remote.delete(name)
                del self._sent[name]
            versions = self._remote.versions()
            # Only now does the manifest count as sent, so a failure before this has the deletions tried again.
            sent = self._sent | ({MANIFEST: [unsent[MANIFEST], None]} if MANIFEST in unsent else {})
            self._sent = {
                n: [local, then or versions[n]] for n, (local, then) in sent.items() if n in versions
            }

    def _send_data(self) -> tuple[dict[str, str], bytes | None]:
        """Return what was unsent, and a manifest whose files have all been. An older one may name deleted files."""
        while True:
            manifest_stamp, manifest = stamp(self._folder / MANIFEST), self._content(MANIFEST)
            unsent = self._unsent()
            for name in sorted(unsent.keys() - {MANIFEST, RESULT}):
                self._upload(name, unsent[name])
            if stamp(self._folder / MANIFEST) == manifest_stamp:
                return unsent, manifest

    def _upload(self, name: str, local: str) -> None:
        try:
            self._remote.write(name, self._folder / name)
        except FileNotFoundError:
            if (self._folder / name).exists():
                raise
        else:
            self._sent[name] = [local, None]

    def _unnamed(self, manifest: Manifest) -> list[str]:
        snapshots = [name for name in self._sent.keys() - manifest.files if OUR_FILE.fullmatch(name)]
        return snapshots + [
            name for name in self._sent if manifest.emptied and name.startswith(f"{AVERAGES}/")
        ]

    def refresh(self) -> None:
        """Drop the local files that the store has outdated, and fetch its JSON. Newer local work is kept."""
        with self._turn():
            versions = {name: v for name, v in self._remote.versions().items() if _is_mirrored(name)}
            unsent = self._unsent()
            if unsent and _progress(self._remote.read(MANIFEST)) > _progress(self._content(MANIFEST)):
                self._give_way(list(filter(_is_ours, unsent)))
                unsent = self._unsent()
            for name in self._sent.keys() | versions.keys():
                if self._sent.get(name, [None, None])[1] == versions.get(name) is not None:
                    continue
                if versions and name not in unsent:  # if the store has lost all, this is the only copy
                    (self._folder / name).unlink(missing_ok=True)
                self._sent.pop(name, None)
                if name in versions:
                    self._sent[name] = [None, versions[name]]
        self.fetch(lambda name: name in (MANIFEST, RESULT) or name.endswith(".txt"))

    def _give_way(self, unsent: list[str]) -> None:
        """Another job has taken the run further. This one's snapshots are of no use now, but its models may be."""
        if not unsent:
            return
        run_dir = self._folder.parent if self._folder.name.startswith("shard-") else self._folder
        with FileLock(run_dir / f"{RECORD}.probe"):  # or ranks would take each other's looks for training
            is_training = is_live(run_dir)
        if is_training:
            raise TakenOverError(
                f"Another job has resumed the run in {address(run_dir)}, and the first still trains in {run_dir}. "
                "Stop that one, or set AWA_STAGING_DIR to another folder."
            )
        if any(name.startswith(("final-", *_RESULTS)) for name in unsent):
            aside = superseded_path(run_dir, self.attempt)
            self._move_to(aside / self._folder.relative_to(run_dir))
            warn(
                f"Another job has resumed the run in {address(run_dir)}. This machine's models are in {aside}."
            )
        for name in unsent:
            (self._folder / name).unlink(missing_ok=True)

    @property
    def attempt(self) -> int:
        return _progress(self._content(MANIFEST))[0]

    def _move_to(self, folder: Path) -> None:
        for name in self._names():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).replace(folder / name)
        self._sent = {}

    def move_to(self, folder: Path) -> None:
        with self._turn():
            self._move_to(folder)

    def fetch(self, wanted: Callable[[str], object] = bool) -> None:
        """Download those of the `wanted` files that are in the store and not here."""
        with self._turn():
            for name in [name for name in self._sent if wanted(name) and not (self._folder / name).exists()]:
                with suppress(FileNotFoundError):  # whoever needs it reports it
                    self._remote.download(name, self._folder / name)
                    self._sent[name] = [stamp(self._folder / name), self._sent[name][1]]

    def evict(self, needless: Callable[[str], object]) -> None:
        """Free the local disk of files that the store has."""
        with self._turn():
            for name in self._sent.keys() - self._unsent().keys():
                if needless(name):
                    (self._folder / name).unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove the staging folder, if the store has all that we wrote there."""
        with self._turn(timeout=1):
            if any(map(_is_ours, self._unsent())):
                return
            for name in filter(_is_ours, self._names()):
                (self._folder / name).unlink()
            for path in (
                *self._folder.glob(f"{RECORD}*"),
                *self._folder.glob(f"{USER_PREFIX}*"),
                self._folder / LOCK,
            ):
                path.unlink(missing_ok=True)
        for place, _, _ in os.walk(self._folder, topdown=False):
            with suppress(OSError):
                os.rmdir(place)
