"""A run's folder: its manifest, its lock, and the removal of files that nothing refers to."""

import os
import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from awa_torch._model.ranks import Ranks
from awa_torch._storage.format.atomic import flush
from awa_torch._storage.format.ledger import OUR_FILE, Ledger
from awa_torch._storage.format.versions import parse_json, write_json

MANIFEST = "run.json"
RESULT = "result.json"
LOCK = "lock"
NOT_REPLICAS = "ranks-differ.txt"  # holds the reason, if the ranks ended with different weights
MODELS = ("uniform.safetensors", "adaptive.safetensors")  # of the latest finish
AVERAGES = "averages"  # the folder of the running average's files
BEST_AVERAGE = f"{AVERAGES}/best.safetensors"


def new_run_name() -> str:
    return f"run-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:8]}"


def shard_dir(run_dir: Path, ranks: Ranks) -> Path:
    return run_dir / f"shard-{ranks.rank}-of-{ranks.size}" if ranks.sharded else run_dir


def shard_dirs(run_dir: Path) -> list[Path]:
    return [folder for folder in (run_dir, *run_dir.glob("shard-*-of-*")) if (folder / MANIFEST).is_file()]


def try_lock(run_dir: Path) -> BaseFileLock | None:
    """Claim the folder. None if a live run has it; OSError if the file system cannot lock."""
    lock = FileLock(run_dir / LOCK, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        return None
    except NotImplementedError as error:
        raise OSError(str(error)) from error
    return lock


def is_live(run_dir: Path) -> bool:
    """Whether its lock proves that a process is recording the run. This holds the lock for a moment."""
    with suppress(OSError):
        if (lock := try_lock(run_dir)) is None:
            return not stale_lock_advice(run_dir)
        lock.release()
    return False


def stale_lock_advice(run_dir: Path) -> str:
    """Without flock the lock is a file that names its holder, and outlives one that died on another machine."""
    with suppress(OSError):
        if (run_dir / LOCK).stat().st_size:
            return f"This file system cannot tell if the lock's process has died. If it has, delete {run_dir / LOCK}."
    return ""


@dataclass
class Manifest:
    """What a shard's folder holds. `pins` keeps the files of recent checkpoints safe from thinning."""

    ledger: Ledger
    pins: list[dict[str, Any]] = field(default_factory=list)
    emptied: bool = False
    model_file: str | None = None  # describes the model, for an export

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        if not (folder / MANIFEST).is_file():
            raise FileNotFoundError(
                f"{folder / MANIFEST} is missing. A sharded run opens only on as many ranks as it trained on."
            )
        return cls.parse((folder / MANIFEST).read_bytes(), folder / MANIFEST)

    @classmethod
    def parse(cls, text: bytes, where: Path) -> "Manifest":
        content = parse_json(text, "run", where)
        try:
            pins = [{**pin, "attempt": pin["attempt"], "step": pin["step"]} for pin in content["pins"]]
            model_file = content.get("model_file")
            is_ours = isinstance(model_file, str) and OUR_FILE.fullmatch(model_file)
            return cls(
                Ledger.from_dict(content["ledger"]), pins, content["emptied"], model_file if is_ours else None
            )
        except (KeyError, TypeError) as error:
            raise ValueError(f"{where} is damaged: {error!r}.") from error

    def pin_of(self, ledger: Ledger) -> dict[str, Any] | None:
        return next(
            (p for p in self.pins if (p["attempt"], p["step"]) == (ledger.attempt, ledger.step)), None
        )

    def commit(self, folder: Path) -> None:
        """Write, and only then delete what is no longer named, so that a crash leaves a whole record."""
        content = {"ledger": self.ledger.to_dict(), "pins": self.pins, "emptied": self.emptied}
        write_json(folder / MANIFEST, "run", content | {"model_file": self.model_file})
        if unnamed := our_files_but(folder, self.files):
            flush(folder)
            for path in unnamed:
                path.unlink(missing_ok=True)

    @property
    def files(self) -> set[str]:
        return self.ledger.files.union(*(pin["files"] for pin in self.pins), filter(None, [self.model_file]))


def our_files_but(folder: Path, kept: Collection[str]) -> list[Path]:
    return [folder / name for name in os.listdir(folder) if name not in kept and OUR_FILE.fullmatch(name)]
