"""Open a run's folder for a model, and load its models back, without ever putting the weights at risk."""

import gc
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from awa_torch._checks import check_option
from awa_torch._messages import describe, warn
from awa_torch._model.checksums import check_replicas
from awa_torch._model.sandbox.swap import Swap, settle_optimizers
from awa_torch._report.result import ROWS, Result
from awa_torch._storage import (
    NOT_REPLICAS,
    READ_ERRORS,
    Recording,
    TensorFile,
    Timeline,
    address,
    fetch_to_read,
    is_live,
    shard_dir,
    store_if_unsaved,
)
from awa_torch._storage.format.soups import SOUP_PREFIX
from awa_torch._training.host import Host
from awa_torch._training.options import Settings


class StoredRun:
    """With several ranks every method is a collective."""

    def __init__(self, run_dir: Path, host: Host, settings: Settings, batches: dict[str, Any]) -> None:
        self.run_dir, self.host, self.settings, self._unsaved_batches = run_dir, host, settings, batches
        self._state, self._ranks = host.state, host.ranks

    def timeline(self, final_only: bool = False) -> Timeline:
        fetch_to_read(self.run_dir, self._ranks, final_only)
        # This also waits until the writers are done.
        if self._ranks.size > 1 and any(self._ranks.gather((self.run_dir / NOT_REPLICAS).exists())):
            raise ValueError(
                f"The ranks of this run held different weights, and {self.run_dir} has only rank 0's."
            )
        folder = shard_dir(self.run_dir, self._ranks)
        self._ranks.together(partial(store_if_unsaved, folder, self._state))
        timeline = Timeline(folder, self._ranks, self._state.variables(), final_only=final_only)
        timeline.unsaved_batches = self._unsaved_batches
        if timeline.last is not None:
            self._ranks.together(partial(self._check_fits, timeline, timeline.last))
        return timeline

    def _check_fits(self, timeline: Timeline, file: TensorFile) -> None:
        self._state.check_fits(timeline.shapes(file), self.run_dir, timeline.fingerprints)

    def load(self, which: str) -> None:
        check_option(which, "which", ROWS)
        timeline = self.timeline(final_only=True)
        self._state.load(self._ranks.together(partial(self._entries_of, which, timeline)), self._ranks)
        self._state.adopt()

    def _entries_of(self, which: str, timeline: Timeline) -> dict[str, Tensor]:
        file = timeline.last
        if which == "uniform" and self.run_dir.name.startswith(SOUP_PREFIX):
            raise ValueError('A soup has only "adaptive" and, for its best run, "final".')
        if which != "final" and (
            self.run_dir.name.startswith(SOUP_PREFIX)
            or len(Result._without_checkpoint(self.run_dir).steps) > 1
        ):
            path = timeline.folder / f"{which}.safetensors"
            try:
                file = TensorFile.open(path).checked()
            except READ_ERRORS as error:
                raise OSError(f"Cannot read {path} ({describe(error)}). finish() writes it again.") from error
        elif timeline.final is None and timeline.manifest.ledger.final is not None:
            file = None
        elif timeline.final is None and file is not None and self._ranks.leads:
            warn(
                f"{self.run_dir} holds no final iterate, so its newest snapshot, up to step {file.last:,}, stands in."
            )
        if file is None:
            raise OSError(" ".join([f"{self.run_dir} holds no readable final iterate.", *timeline.warnings]))
        entries = timeline.whole(file)
        if timeline.last is None:
            self._check_fits(timeline, file)
        return entries

    def open(self, recording: Recording | None) -> Timeline:
        """For finishing, which ends the `recording`."""
        if recording is None:
            self._ranks.from_leader(self._check_stopped)
        settle_optimizers(self.host)
        if recording is not None:
            with self._state.as_in_training():
                recording.close(paused=self.host.stops_short(recording.ledger.step))
            self._check_replicas()
        timeline = self.timeline()
        if self.run_dir.name.startswith(SOUP_PREFIX):
            raise ValueError(f"{self.run_dir} is a soup, which has no snapshots. Pass the run_dir of a run.")
        if timeline.manifest.emptied:
            raise ValueError(f"The snapshots in {self.run_dir} were deleted, so it cannot be finished again.")
        return timeline

    def _check_stopped(self) -> None:
        if is_live(self.run_dir):
            gc.collect()  # an Averager that nothing refers to any more may still hold the lock
        if is_live(self.run_dir):
            raise RuntimeError(
                f"The run in {address(self.run_dir)} is still training, so only its own Averager or callback can "
                "finish it. For an average of it so far, run awa-average on that folder."
            )

    def _check_replicas(self) -> None:
        """Later, differing weights could as well be those of fresh models, so the finding is stored."""
        try:
            check_replicas(self._state, self._ranks)
        except ValueError as error:
            self._ranks.from_leader(partial((self.run_dir / NOT_REPLICAS).write_text, str(error)))
            raise

    def swap(self, timeline: Timeline, recording: Recording | None) -> Swap:
        """Straight after training the raw weights wait on disk, so they must be safe there."""
        if recording is None:
            held = self._state.copy()
            return Swap(self.host, lambda: held, frozen=self._state.unstored)
        final = timeline.final
        if final is None or final.last != recording.ledger.step:
            causes = [*filter(None, self._ranks.gather(recording.last_failure)), *timeline.warnings]
            raise OSError(f"The final iterate could not be stored in {self.run_dir}: {' '.join(causes[:1])}")
        return Swap(self.host, partial(timeline.whole, final), frozen=self._state.unstored)
