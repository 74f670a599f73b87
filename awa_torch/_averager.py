"""The whole flow for a plain PyTorch loop."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from awa_torch._model.batches import cloned, moved
from awa_torch._model.ranks import Ranks
from awa_torch._model.state import ModelState
from awa_torch._run.evidence import Sources
from awa_torch._run.options import Settings
from awa_torch._run.result import Result
from awa_torch._run.stored import Job, StoredRun
from awa_torch._scoring.evaluator import Evaluator
from awa_torch._scoring.preflight import can_peek, check_loss
from awa_torch._store.disk import check_disk, local_dirpath
from awa_torch._store.files import atomically
from awa_torch._store.folder import find_run_dir
from awa_torch._store.recording import Recording, check_saved_state
from awa_torch.losses import _LossFn
from awa_torch.methods import Method, OnlineToBatch


class Averager:
    """Snapshot a model as it trains, then put the adaptive result into it.

    Call `step()` after each optimizer step and `finish()` at the end. Each run gets a folder of its own
    under `dirpath`. The other arguments are those of `awa_lightning.AdaptiveWeightedAveraging`, and:

    Args:
        train_data: A loader of training batches, on which to recompute BatchNorm statistics.
        one_pass: Training sees no example twice. With no `holdout`, online_to_batch then scores on the
            batches given to `step(batch)`, as in the paper's theorem.
    """

    def __init__(
        self,
        model: nn.Module,
        dirpath: str | PathLike[str],
        *,
        loss_fn: _LossFn | None = None,
        method: str | Method = "online_to_batch",
        combine: Literal["average", "select"] = "average",
        holdout: Iterable[Any] | None = None,
        train_data: Iterable[Any] | None = None,
        one_pass: bool = False,
        max_snapshots: int = 32,
        every_n_steps: int | None = None,
        seed: int = 0,
        compare: Sequence[str | Method] = (),
        report_fraction: float | None = None,
        max_holdout_examples: int | None = None,
        batchnorm_examples: int = 2048,
        sum_device: str | torch.device | None = None,
        verbose: bool = True,
    ) -> None:
        self._settings = Settings(
            loss_fn, method, combine, holdout, max_snapshots, every_n_steps, seed, compare,
            report_fraction, max_holdout_examples, batchnorm_examples, sum_device,
        )  # fmt: skip
        self._state = ModelState(model)
        sharded = self._state.sharded
        distributed = sharded or any(isinstance(m, DistributedDataParallel) for m in model.modules())
        self._ranks = Ranks.of_process_group(sharded) if distributed else Ranks()
        self._dirpath = local_dirpath(dirpath)
        self._train_data, self._verbose = train_data, verbose and self._ranks.leads
        self._streams = one_pass and holdout is None and isinstance(self._settings.main, OnlineToBatch)
        self._recording: Recording | None = None
        self._run_dir: Path | None = None
        self._holds_result = False
        if holdout is not None and can_peek(holdout):
            self._check_loss(holdout, None)

    @property
    def run_dir(self) -> Path | None:
        """This run's folder, once it has one."""
        return self._run_dir

    def _evaluator(self, settings: Settings) -> Evaluator:
        device = self._state.device
        return Evaluator(self._state.model, settings.loss, self._ranks, lambda batch: moved(batch, device))

    def _check_loss(self, loader: Iterable[Any] | None, batch: Any) -> None:
        if not self._state.uninitialised:
            check_loss(self._evaluator(self._settings), self._settings.needs_bounded_loss, loader, batch)

    def _start(self, saved: Mapping[str, Any] | None) -> Recording:
        settings, facts = self._settings, {"source": "stream"} if self._streams else {}
        needs = ""
        if saved is None:
            needs = check_disk(
                self._dirpath, self._state, settings.main.snapshots, settings.max_snapshots, self._ranks
            )
        step = saved["ledger"]["step"] if saved else 0
        self._recording = Recording(self._state, settings, self._ranks, self._dirpath, step, saved)
        self._recording.ledger.facts.update(facts)
        self._run_dir = self._recording.run_dir
        if self._verbose:
            print(f"{needs or 'awa: resumed.'} Folder: {self._run_dir}")
        return self._recording

    def step(self, batch: Any = None) -> None:
        """Call after each optimizer step. The first call checks that the snapshots will fit on disk."""
        if self._streams and batch is None:
            raise ValueError(
                "With one_pass=True and no holdout, call step(batch) with the batch just trained on."
            )
        batch = cloned(batch) if self._streams else None
        if self._streams and self._recording is None:
            self._check_loss(None, batch)
        recording = self._recording or self._start(None)
        if not recording.open:
            raise RuntimeError('This run has finished. To train on, load("final") and make a new Averager.')
        recording.step(recording.ledger.step + 1, batch)

    def finish(
        self,
        *,
        run_dir: str | PathLike[str] | None = None,
        loss_fn: _LossFn | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
    ) -> Result:
        """Put the result into the model. If this raises, the model keeps its weights.

        Call it again to try other settings, or with `run_dir` to finish an earlier run from its folder.
        """
        settings = self._settings.overridden(loss_fn=loss_fn, method=method, combine=combine, holdout=holdout)
        recording = self._recording if run_dir is None else None
        sources = Sources(
            settings.holdout,
            training=self._train_data,
            unsaved_batches=recording.unsaved_batches if recording else {},
        )
        job = Job(settings, sources, self._evaluator(settings), self._save_checkpoint, self._verbose)
        stored = self._stored(run_dir)
        result = (
            stored.finish_recording(job, recording) if recording and recording.open else stored.finish(job)
        )
        self._run_dir, self._holds_result = result.run_dir, True
        return result

    def load(
        self, which: Literal["final", "uniform", "adaptive"], *, run_dir: str | PathLike[str] | None = None
    ) -> None:
        """Put one of a finished run's models into the model."""
        self._stored(run_dir).load(which)

    def _stored(self, run_dir: str | PathLike[str] | None) -> StoredRun:
        found = self._run_dir if run_dir is None else find_run_dir(run_dir)
        if found is None:
            raise RuntimeError(
                "Nothing has been recorded. Call step() after each optimizer step, or pass run_dir."
            )
        return StoredRun(found, self._state, self._ranks)

    def _save_checkpoint(self, stem: Path) -> Path | None:
        if self._ranks.sharded:
            return None
        path = stem.with_suffix(".pt")

        def save() -> None:
            with atomically(path) as scratch:
                torch.save(self._state.model.state_dict(), scratch)

        self._ranks.from_leader(save)
        return path

    def state_dict(self) -> dict[str, Any]:
        """Small, plain data to put in your checkpoint. It refers to the snapshots on disk."""
        return self._recording.state_dict(self._holds_result) if self._recording else {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume. Call it after the model's own weights are loaded, and before the first `step()`."""
        if self._recording is not None:
            raise RuntimeError("This Averager has already recorded steps. Resume with a new one.")
        if state:
            check_saved_state(state)
            self._start(state)
