"""A run that is being recorded, by one process or by several."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock

from awa_torch._messages import describe, warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._store.format.ledger import Ledger
from awa_torch._store.format.manifest import Manifest, new_run_name, shard_dir, try_lock
from awa_torch._store.format.tensors import open_if_whole
from awa_torch._store.format.versions import NewerFormatError, stamped
from awa_torch._store.reading.timeline import Timeline
from awa_torch._store.recording import resume
from awa_torch._store.recording.snapshotter import Snapshotter


class Recording:
    """Starting is a collective. Stepping, saving and closing are local, so they are safe in a crash.

    Replicas leave the writing to the leader. With a sharded model each rank records its own shard.
    """

    def __init__(
        self,
        state: ModelState,
        ranks: Ranks,
        dirpath: Path,
        ledger: Ledger,
        sum_device: str | torch.device | None,
        saved: Mapping[str, Any] | None = None,
        checkpoint: Path | None = None,
        last_step: float = math.inf,
        may_stop: bool = False,
    ) -> None:
        """`ledger` is for a fresh start, which is also what a `saved` state that cannot be used leads to."""
        ranks.together(state.check_recordable)
        self._state, self._ranks = state, ranks
        self._lock: BaseFileLock | None = None
        self._snapshotter: Snapshotter | None = None
        self.open = True
        # Whether close() found other weights than the last step left. Only ranks that write can tell.
        self.changed_since_last_step = False
        self.ledger = ledger
        source = None if saved is None else self._find_source(saved, dirpath, checkpoint)
        self.resumed = source is not None
        try:
            self.run_dir, exists = ranks.from_leader(lambda: self._claim(source, dirpath, saved is not None))
            self.folder = shard_dir(self.run_dir, ranks)
            if exists:
                ranks.together(self._make_folder)
            manifest = Manifest(ledger)
            if source is not None:
                manifest = ranks.together(lambda: self._rewind(source, ledger, last_step, may_stop))
            if ranks.writes:
                self._snapshotter = Snapshotter(self.folder, manifest, state, sum_device)
        except BaseException:
            self._unlock()
            raise

    def _find_source(self, saved: Mapping[str, Any], dirpath: Path, checkpoint: Path | None) -> Path | None:
        """The folder to resume from, if there is one. `ledger` is then the checkpoint's."""
        ranks = self._ranks
        try:
            ledger = ranks.together(lambda: resume.read_state(saved))
            source = ranks.from_leader(lambda: resume.locate(saved, dirpath, checkpoint))
            if source is None:
                raise ValueError(
                    f"{saved['run_dir']} was not found; if it has moved, set dirpath to the folder that holds it"
                )
            if saved["shards"] != (ranks.size if ranks.sharded else 0):
                raise ValueError("the model was split between ranks in another way")
            folder = shard_dir(source, ranks)
            ranks.together(lambda: resume.read_manifest(folder))
            if saved["holds_result"]:
                self._load_raw_weights(folder, ledger)
            if ledger.kind != self.ledger.kind:
                raise ValueError(f"they are {ledger.kind}, and this method records {self.ledger.kind}")
            ranks.together(lambda: self._check_model(folder, ledger))
        except NewerFormatError:
            raise
        except Exception as error:
            problem = str(error).rstrip(".")
            warn(f"The checkpoint's snapshots cannot be used: {problem}. Recording starts afresh from here.")
            return None
        self.ledger = ledger
        return source

    def _check_model(self, folder: Path, ledger: Ledger) -> None:
        base = open_if_whole(folder, ledger.base)
        if base and base.whole:
            trimmed = {name: tuple(shape) for name, shape in base.trimmed.items()}
            self._state.check_fits(base.shapes | trimmed, folder, base.fingerprints)
        elif base:
            self._state.check_base(base.fingerprints, folder)

    def _load_raw_weights(self, folder: Path, ledger: Ledger) -> None:
        """The checkpoint was saved after finishing, and training goes on from the weights that it left."""
        try:
            timeline = Timeline(folder, self._ranks, self._state.variables(), Manifest(ledger))
            if (final := timeline.final) is None:
                raise OSError(" ".join(timeline.warnings) or "they were not stored")
            self._ranks.together(
                lambda: self._state.check_fits(timeline.shapes(final), folder, timeline.fingerprints)
            )
            self._state.load(timeline.whole(final))
            self._state.adopt()
        except Exception as error:
            warn(
                f"The checkpoint holds the result of its run, and the raw final weights cannot be put back "
                f"({describe(error)}). Training goes on from the result."
            )

    def _claim(self, source: Path | None, dirpath: Path, resuming: bool) -> tuple[Path, bool]:
        """The run's folder, and whether it exists."""
        if source is not None:
            with suppress(OSError):
                self._lock = try_lock(source)
            manifest = resume.read_manifest(shard_dir(source, self._ranks))
            if self._lock and resume.can_continue(source, manifest, self.ledger):
                return source, True
            self._unlock()
        run_dir = dirpath / new_run_name()
        try:
            run_dir.mkdir(parents=True)
        except OSError:
            if not resuming:
                raise
            return run_dir, False  # training goes on, and is told that nothing can be written
        with suppress(OSError):
            self._lock = try_lock(run_dir)
        return run_dir, True

    def _make_folder(self) -> None:
        if not self.run_dir.is_dir():
            raise OSError(
                f"Rank {self._ranks.rank} cannot see {self.run_dir}. Put dirpath on a shared file system."
            )
        self.folder.mkdir(exist_ok=True)

    def _rewind(self, source: Path, fresh: Ledger, last_step: float, may_stop: bool) -> Manifest:
        old_folder = shard_dir(source, self._ranks)
        later = resume.read_manifest(old_folder) if self._ranks.writes else None
        ledger = self.ledger = resume.as_pinned(self.ledger, later)
        ledger.ending = ledger.final = None
        ledger.take_settings(fresh.every, fresh.limit, last_step, may_stop)
        if not self._ranks.writes:
            return Manifest(ledger)
        resume.recover(ledger, old_folder, later)
        resume.carry_over(ledger, old_folder, self.folder)
        pin = ledger.pin()
        ledger.attempt = max(ledger.attempt, later.ledger.attempt if later else 0) + 1
        return Manifest(ledger, [pin])

    @property
    def unsaved_batches(self) -> dict[str, Any]:
        return self._snapshotter.unsaved_batches if self._snapshotter else {}

    @property
    def last_failure(self) -> str | None:
        return self._snapshotter.writer.last_failure if self._snapshotter else None

    def step(self, step: int, batch: Any = None) -> None:
        if self._snapshotter is not None:
            self._snapshotter.step(step, batch if self._ranks.leads else None)
        else:
            self.ledger.step = step

    def state_dict(self, holds_result: bool = False) -> dict[str, Any]:
        """Plain data that refers to the snapshots, so checkpoints stay small and load weights-only."""
        step = self._snapshotter.pin() if self._snapshotter is not None and self.open else self.ledger.step
        content = {
            "run_dir": str(self.run_dir),
            "shards": self._ranks.size if self._ranks.sharded else 0,
            "holds_result": holds_result,
            "ledger": self.ledger.to_dict() | {"step": step},
        }
        return stamped("state", content)

    def save_ending(self) -> None:
        if self._snapshotter is not None:
            self._snapshotter.save_ending()

    def close(self, keep_final: bool = False) -> None:
        if self.open:
            self.open = False
            try:
                if self._snapshotter is not None:
                    self._snapshotter.close(keep_final)
                    self.changed_since_last_step = self.ledger.final_differs
            finally:
                self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None
