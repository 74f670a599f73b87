"""The host for a plain PyTorch loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from awa_torch._directions import Mode
from awa_torch._evaluation.data.loaders import unwrapped
from awa_torch._evaluation.forward import Forward
from awa_torch._evaluation.returned import metric_of
from awa_torch._evaluation.validation import LoggedMetrics
from awa_torch._messages import warn
from awa_torch._model.checksums import check_replicas
from awa_torch._model.ranks import Ranks
from awa_torch._model.rendezvous import all_ranks_come
from awa_torch._training.host import Data, Host, Plan
from awa_torch._training.loop_evaluation import OWN_OPTIONS, ModelEvaluation, check_evaluation
from awa_torch._training.options import OPTIONS, Settings
from awa_torch.losses import _LossFn

Modules: TypeAlias = nn.Module | Mapping[str, nn.Module]

_ALL_TIE = (
    "evaluate gave every candidate the same score, so the model keeps its trained weights. Check that it scores the "
    "model that it is given, and not a copy or an EMA; or score by a finer metric."
)


def as_one_module(model: object) -> nn.Module:
    if isinstance(model, nn.Module):
        return model
    if not (isinstance(model, Mapping) and model and all(isinstance(m, nn.Module) for m in model.values())):
        raise TypeError(
            'model must be an nn.Module, or a dict that names several, as in {"actor": actor, "critic": critic}. '
            f"This {type(model).__name__} is neither."
        )
    try:
        return nn.ModuleDict(dict(model))
    except (KeyError, TypeError) as error:
        raise ValueError(f"The modules' names must suit an nn.ModuleDict: {error.args[0]}.") from error


def _on_first_item(model: Any, batch: Any) -> Any:
    return model(batch if isinstance(batch, Tensor) else batch[0])


class _Forward(Forward):
    """The user's functions get the model as it was given, be that a dict."""

    def __init__(self, model: nn.Module, as_given: Modules) -> None:
        super().__init__(model)
        self.as_given, self.has_loss = as_given, True
        self.declared: _LossFn | None = None

    def call(self, loss_fn: _LossFn, batch: Any) -> Any:
        return loss_fn(self.as_given, batch)

    def steps(self) -> Sequence[Callable[[Any], Any]]:
        if self.declared is None and self.has_loss:
            return ()
        return [partial(self.declared or _on_first_item, self.as_given)]

    def for_statistics(self, loss_fn: _LossFn) -> _LossFn | None:
        if self.declared is None and self.has_loss and self._needs_a_batch(loss_fn):
            return None
        return self.declared or _on_first_item

    def _needs_a_batch(self, loss_fn: _LossFn) -> bool:
        """A loss that runs without one reads data of its own, which statistics must not be fitted on."""
        try:
            with self.eval_mode():
                self.call(loss_fn, None)
        except Exception:
            return True
        return False


class LoopHost(Host):
    def __init__(self, as_given: Modules, plan: Plan) -> None:
        model = as_one_module(as_given)
        self._wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
        super().__init__(model, distributed=bool(self._wrappers))
        self.plan, self._training = plan, None
        self.forward = self._forward = _Forward(self.state.model, as_given)
        self.evaluation: ModelEvaluation | None = None

    def configure(self, options: Mapping[str, Any]) -> Settings:
        """Score as an Averager's options say, and return those that are the run's."""
        check_evaluation(options)
        evaluate, monitor, mode = map(options.get, OWN_OPTIONS)
        shared = {name: value for name, value in options.items() if name in OPTIONS}
        if mode is not None:
            # With a monitor, every method goes by the host's validation.
            shared["monitor"] = monitor or "score"
        settings = Settings(**shared)
        if self.plan.one_pass and mode is None:  # evaluate cannot be given the training batches
            settings = settings.under_the_papers_protocol()
        self._training, self._forward.declared = unwrapped(options.get("train_data")), options.get("forward")
        self._score_by(None if evaluate is None or mode is None else ModelEvaluation(evaluate, monitor, mode))
        return settings

    def _score_by(self, evaluation: ModelEvaluation | None) -> None:
        """Without one, the models are scored by a loss."""
        self.evaluation, has_one = evaluation, evaluation is not None
        self._forward.has_loss = not has_one
        self.plan = replace(
            self.plan, can_validate=has_one, validates=has_one, if_all_tie=_ALL_TIE if has_one else None
        )

    def data(self, load: bool = False) -> Data:
        return Data(
            self._training,
            validation=None if self.evaluation is None else [],  # evaluate reads its own
            training_remedy="Give Averager train_data= to recompute them.",
            validation_remedy='pass evaluate= a function that scores the model, with mode="min" or "max"',
        )

    def validate(
        self, loader: Any, most_batches: int | None, at_first_batch: Callable[[], None]
    ) -> LoggedMetrics:
        assert self.evaluation is not None
        return self.evaluation.run(self.state.model, self._forward.as_given, self.ranks)

    def monitored_metric(self, logged: LoggedMetrics, settings: Settings) -> tuple[str, Mode]:
        assert self.evaluation is not None
        metric = metric_of(logged, self.evaluation.monitor, self.evaluation.mode)
        return metric.name, metric.mode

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

    def join_other_ranks(self, dirpath: str, patience: float, training: bool = True) -> None:
        """An unwrapped model may be one of several replicas, this rank's own, or averaged on one rank only."""
        everyone = Ranks.of_process_group(sharded=False, device=self.state.device)
        if self.ranks.size == everyone.size:
            return
        if not all_ranks_come(dirpath, patience):
            warn(
                f"Not every rank has an Averager for {dirpath}, so rank {everyone.rank} averages alone, and the ranks "
                "may end with different weights. Make one on every rank, with the same dirpath."
            )
            return
        with suppress(ValueError):  # the ranks train different models
            if training:  # a stored run brings its own weights
                check_replicas(self.state, everyone)
            self.ranks = everyone
