"""The host for a plain PyTorch loop."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from awa_torch._data.loaders import unwrapped
from awa_torch._engines import state_of
from awa_torch._messages import warn
from awa_torch._model.checksums import check_replicas
from awa_torch._model.ranks import Ranks
from awa_torch._model.rendezvous import all_ranks_come
from awa_torch._results.result import Result
from awa_torch._run.conductor import Run
from awa_torch._run.host import Data, Host, Plan
from awa_torch._run.options import Settings, show_options
from awa_torch._store import local_dirpath
from awa_torch.losses import _LossFn
from awa_torch.methods import Method

# Ranks that train one model reach its first step together, but may take their time over a checkpoint.
_PATIENCE_AT_A_STEP, _PATIENCE_AT_A_RESUME = 10, 60


class _Loop(Host):
    def __init__(self, model: nn.Module, training: Iterable[Any] | None, plan: Plan) -> None:
        self._wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
        super().__init__(model, distributed=bool(self._wrappers))
        self._training, self.plan = unwrapped(training), plan

    def data(self, load: bool = False) -> Data:
        return Data(self._training, training_remedy="Give Averager train_data= to recompute them.")

    @contextmanager
    def validating(self) -> Iterator[None]:
        """Fabric's model calls DDP, whose next forward pass would broadcast buffers, on those ranks that have one."""
        syncing = [wrapper for wrapper in self._wrappers if wrapper.require_forward_param_sync]
        for wrapper in syncing:
            wrapper.require_forward_param_sync = False
        try:
            yield
        finally:
            for wrapper in syncing:
                wrapper.require_forward_param_sync = True

    def join_other_ranks(self, dirpath: Path, patience: float) -> None:
        """An unwrapped model may be one of several replicas, this rank's own, or averaged on one rank only."""
        everyone = Ranks.of_process_group(sharded=False, device=self.state.device)
        if self.ranks.size == everyone.size:
            return
        if not all_ranks_come(str(dirpath), patience):
            warn(
                f"Not every rank has an Averager for {dirpath}, so rank {everyone.rank} averages alone, and the ranks "
                "may end with different weights. Make one on every rank, with the same dirpath."
            )
            return
        with suppress(ValueError):  # the ranks train different models
            check_replicas(self.state, everyone)
            self.ranks = everyone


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
        train_data: Iterable[Any] | None = None,
        one_pass: bool = False,
        **options: Any,
    ) -> None:
        _SIGNATURE.bind(self, model, dirpath, **options)
        settings, self._dirpath = Settings(**options), local_dirpath(dirpath)
        way_back = 'averager.load("final")'
        plan = Plan(streams=one_pass, one_pass=one_pass, shows_progress=settings.verbose, way_back=way_back)
        self._host = _Loop(model, train_data, plan)
        self._run = Run(settings, self._host)
        self._run.check(holdout_may_come_later=True)

    @property
    def run_dir(self) -> Path | None:
        """This run's folder, once it has one."""
        return self._run.run_dir

    def _start(self, saved: Mapping[str, Any] | None, patience: float) -> None:
        run = self._run
        then, now = self._host.state, state_of(self._host.state.model)
        if type(now) is not type(then) or now.sharded != self._host.ranks.sharded:
            raise ValueError(
                "The model was sharded after its Averager was made. Make the Averager afterwards."
            )
        if run.settings.holdout is None and (needing := run.settings.needing_holdout(run.streams)):
            warn(
                f"The method {needing[0].name!r} needs held-out data, and there is none yet. Pass holdout= a "
                "DataLoader of examples that training does not use, here or to finish()."
            )
        self._host.join_other_ranks(self._dirpath, patience)
        ledger = (saved or {}).get("ledger")
        run.start(self._dirpath, saved, ledger.get("step", 0) if isinstance(ledger, Mapping) else 0)

    def step(self, batch: Any = None) -> None:
        """Call after each optimizer step. The first call checks that the snapshots will fit on disk."""
        run = self._run
        if run.streams:
            if batch is None:
                raise ValueError(
                    "With one_pass=True and no holdout, call step(batch) with the batch just trained on."
                )
            run.see_batch(batch)
        if run.recording is None:
            self._start(None, _PATIENCE_AT_A_STEP)
        elif not run.recording.open:
            raise RuntimeError('This run has finished. To train on, load("final") and make a new Averager.')
        run.step(run.steps_taken + 1)

    def averaged(self) -> AbstractContextManager[None]:
        """Within this the model holds the average so far, in which step t counts about as t^3.

        It always gets its raw weights back. With several ranks, enter it on each.
        """
        return self._run.averaged()

    def finish(
        self,
        *,
        run_dir: str | PathLike[str] | None = None,
        loss_fn: _LossFn | None = None,
        method: str | Method | None = None,
        combine: Literal["average", "select"] | None = None,
        holdout: Iterable[Any] | None = None,
        rivals: Mapping[str, Any] | None = None,
    ) -> Result:
        """Put the result into the model. If this raises, the model keeps its weights.

        Call it again to try other settings, or with `run_dir` to finish an earlier run from its folder.
        `rivals` names other models to measure, such as {"ema": ema_model}: modules, state dicts or files. Under
        the search, one that measures best becomes the result.
        """
        if self._run.steps_taken < self._host.plan.last_step < math.inf and run_dir is None:
            self._run.pause()
        return self._run.finish(
            run_dir, rivals, loss_fn=loss_fn, method=method, combine=combine, holdout=holdout
        )

    def load(
        self, which: Literal["final", "uniform", "adaptive"], *, run_dir: str | PathLike[str] | None = None
    ) -> None:
        """Put one of a finished run's models into the model."""
        self._run.load(which, run_dir)

    def state_dict(self) -> dict[str, Any]:
        """Small, plain data to put in your checkpoint. It refers to the snapshots on disk."""
        return self._run.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume. Call it after the model's own weights are loaded, and before the first `step()`."""
        if self._run.recording is not None:
            raise RuntimeError("This Averager has already recorded steps. Resume with a new one.")
        if state:
            self._start(state, _PATIENCE_AT_A_RESUME)


_SIGNATURE = show_options(
    Averager.__init__, without=["curves_every_n_steps", "monitor", "mode", "as_best", "validate_average"]
)
