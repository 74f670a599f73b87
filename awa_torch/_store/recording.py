"""A run that is being recorded, by one process or by several."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock

from awa_torch._messages import warn
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._store import resume
from awa_torch._store.files import stamped
from awa_torch._store.folder import Manifest, new_run_dir, shard_dir, try_lock
from awa_torch._store.ledger import Ledger
from awa_torch._store.recorder import Recorder
from awa_torch._store.tensor_files import READ_ERRORS, TensorFile
from awa_torch._store.timeline import Timeline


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
    ) -> None:
        self._state, self._ranks = state, ranks
        self._lock: BaseFileLock | None = None
        self._recorder: Recorder | None = None
        self.open = True
        self.ledger = ledger
        source = self._find_source(saved, dirpath, checkpoint) if saved else None
        self.resumed = source is not None
        try:
            self.run_dir = ranks.from_leader(lambda: self._claim(source, saved, dirpath))
            self.folder = shard_dir(self.run_dir, ranks)
            manifest = ranks.together(lambda: self._prepare(source, saved))
            if ranks.writes:
                device = None if sum_device is None else torch.device(sum_device)
                self._recorder = Recorder(self.folder, manifest, state, device)
        except BaseException:
            self._unlock()
            raise

    def _find_source(self, saved: Mapping[str, Any], dirpath: Path, checkpoint: Path | None) -> Path | None:
        ranks = self._ranks
        source = ranks.from_leader(lambda: resume.locate(saved, dirpath, checkpoint))
        if source is None:
            problem = (
                f"{saved['run_dir']} was not found; if it has moved, set dirpath to the folder that holds it"
            )
        elif saved["shards"] != (ranks.size if ranks.sharded else 0):
            problem = "the model was split between ranks in another way"
        else:
            if saved["holds_result"]:
                # The checkpoint was saved after finishing, and training goes on from the raw weights.
                timeline = Timeline(shard_dir(source, ranks), ranks, self._state.variables())
                if timeline.final is not None:
                    self._state.check_fits(timeline.shapes(timeline.final), source)
                    self._state.load(timeline.whole(timeline.final))
            if saved["ledger"]["kind"] == self.ledger.kind:
                return source
            problem = f"they are {saved['ledger']['kind']}, and this method records {self.ledger.kind}"
        warn(f"The checkpoint's snapshots cannot be used: {problem}. Recording starts afresh from here.")
        return None

    def _claim(self, source: Path | None, saved: Mapping[str, Any] | None, dirpath: Path) -> Path:
        if source is not None and saved is not None:
            with suppress(OSError):
                self._lock = try_lock(source)
            manifest = Manifest.read(shard_dir(source, self._ranks))
            if self._lock and resume.can_continue(source, manifest, Ledger.from_dict(saved["ledger"])):
                return source
            self._unlock()
        run_dir = new_run_dir(dirpath)
        with suppress(OSError):
            self._lock = try_lock(run_dir)
        return run_dir

    def _prepare(self, source: Path | None, saved: Mapping[str, Any] | None) -> Manifest:
        if not self.run_dir.is_dir():
            raise OSError(
                f"Rank {self._ranks.rank} cannot see {self.run_dir}. Put dirpath on a shared file system."
            )
        self.folder.mkdir(exist_ok=True)
        if source is None or saved is None:
            return Manifest(self.ledger)
        ledger, old_folder = Ledger.from_dict(saved["ledger"]), shard_dir(source, self._ranks)
        ledger.every, ledger.limit, ledger.final = self.ledger.every, self.ledger.limit, None
        self.ledger = ledger
        if ledger.base:
            base = None
            with suppress(*READ_ERRORS):
                base = TensorFile.open(old_folder / ledger.base)
            if base is not None:
                self._state.check_fits(base.shapes, source)
        if not self._ranks.writes:
            return Manifest(ledger)
        later = Manifest.read(old_folder).ledger
        resume.recover(ledger, old_folder, later)
        resume.carry_over(ledger, old_folder, self.folder)
        pin = ledger.pin()
        ledger.attempt = max(ledger.attempt, later.attempt) + 1
        return Manifest(ledger, [pin])

    @property
    def unsaved_batches(self) -> dict[str, Any]:
        return self._recorder.writer.unsaved_batches if self._recorder else {}

    @property
    def last_failure(self) -> str | None:
        return self._recorder.writer.last_failure if self._recorder else None

    def step(self, step: int, batch: Any = None) -> None:
        if self._recorder is not None:
            self._recorder.step(step, batch if self._ranks.leads else None)
        else:
            self.ledger.step = step

    def state_dict(self, holds_result: bool = False) -> dict[str, Any]:
        """Plain data that refers to the snapshots, so checkpoints stay small and load weights-only."""
        if self._recorder is not None and self.open:
            self._recorder.pin()
        content = {
            "run_dir": str(self.run_dir),
            "shards": self._ranks.size if self._ranks.sharded else 0,
            "holds_result": holds_result,
            "ledger": self.ledger.to_dict(),
        }
        return stamped("state", content)

    def save_ending(self) -> None:
        if self._recorder is not None:
            self._recorder.save_ending()

    def close(self) -> None:
        if self.open:
            self.open = False
            try:
                if self._recorder is not None:
                    self._recorder.close()
            finally:
                self._unlock()

    def _unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None
