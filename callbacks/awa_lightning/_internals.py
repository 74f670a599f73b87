"""Lightning has no public way to validate in the midst of a fit. Its private names are all in this file."""

import copy
from collections.abc import Callable
from importlib import import_module
from typing import Any

from torch import Tensor

from awa_lightning._namespaces import namespace_of
from awa_torch._training import Host, Patches, check_private_names, with_fresh_workers

_TESTED = "lightning==2.6.6"
_LOOP = "fit_loop.epoch_loop.val_loop"
_NAMES = [
    *(f"{_LOOP}.{name}" for name in ("_combined_loader", "_max_batches", "_data_source.instance")),
    *(
        f"{_LOOP}.{name}"
        for name in ("_store_dataloader_outputs", "_results.update_metrics", "_results._forked_name")
    ),
    *(
        f"_logger_connector.{name}"
        for name in ("_callback_metrics", "_logged_metrics", "_progress_bar_metrics")
    ),
    *(
        f"_logger_connector.{name}"
        for name in ("_first_loop_iter", "_current_fx", "log_metrics", "on_epoch_end")
    ),
    "_callback_connector._attach_model_callbacks",
    "_data_connector._datahook_selector",
    "_signal_connector.received_sigterm",
    "fit_loop.epoch_progress.current.completed",
]


def check_internals(trainer: Any) -> None:
    check_private_names(trainer, _NAMES, _TESTED)
    check_private_names(_data_connectors(trainer), ["_DataHookSelector"], _TESTED)


def _data_connectors(trainer: Any) -> Any:
    return import_module(type(trainer._data_connector).__module__)


def real_loop(trainer: Any) -> Any:
    return trainer.fit_loop.epoch_loop.val_loop


def runs_loaders_in_turn(trainer: Any) -> bool:
    """Whether there are several validation loaders, and the step is told which one a batch is from."""
    loop = _loop_with_data(trainer)
    return len(loop._max_batches) > 1 and loop._is_sequential


def _loop_with_data(trainer: Any) -> Any:
    return real_loop(trainer) if real_loop(trainer)._combined_loader is not None else trainer.validate_loop


def attach_modules_callbacks(trainer: Any, has_run: bool) -> None:
    """For a module that is new to the Trainer."""
    if not has_run:
        trainer._callback_connector._attach_model_callbacks()
    trainer._callback_connector._attach_model_logging_functions()


def log_like_validation(trainer: Any, values: dict[str, Tensor]) -> None:
    """To every logger, at the step that the raw metrics get."""
    trainer._logger_connector.log_metrics(values)


def logged_so_far(trainer: Any) -> dict[str, Any]:
    """The epoch's metrics that the running validation logs by `self.log`, each with its Metric if it has one."""
    results = real_loop(trainer)._results
    return {
        name: None if entry.is_tensor else entry.value
        for entry in results.values()
        for name in (results._forked_name(entry, on_step=False) if entry.meta.on_epoch else ())
    }


def _give_data(trainer: Any, loop: Any, host: Host, loader: Any, place: int) -> None:
    """The real loop's loaders, with `loader` at `place`."""
    real, patches = _loop_with_data(trainer), host.patches
    combined, limits = copy.copy(real._combined_loader), list(real._max_batches)
    if loader is not None:
        patches.set(trainer, limit_val_batches=1.0, overfit_batches=0)
        loop._data_source.instance = copy.copy(loader) if hasattr(loader, "flattened") else loader
        loop.setup_data()
        if runs_loaders_in_turn(trainer) and not hasattr(loader, "flattened"):
            combined.flattened = [*combined.flattened]
            combined.flattened[place], limits[place] = (
                loop._combined_loader.flattened[0],
                loop._max_batches[0],
            )
        else:
            combined, limits = loop._combined_loader, loop._max_batches
    combined.flattened = list(map(with_fresh_workers, combined.flattened))
    loop._combined_loader, loop._max_batches = combined, limits
    patches.silence(loop, "setup_data")
    if getattr(loader, "prepared", False):
        patches.set(trainer.lightning_module, _on_before_batch_transfer=lambda batch, **_: batch)
        patches.set(trainer.strategy, batch_to_device=lambda batch, **_: host.forward.to_device(batch))


def stand_in_loop(trainer: Any, host: Host, loader: Any, place: int, most_batches: int | None) -> None:
    """Put an evaluation loop whose metrics go nowhere in the place of the real one."""
    module, lightning = trainer.lightning_module, namespace_of(trainer.lightning_module).__name__
    states = import_module(f"{lightning}.trainer.states")
    hooks = _data_connectors(trainer)._DataHookSelector
    role = {"fn": states.TrainerFn.FITTING, "stage": states.RunningStage.VALIDATING}
    loop = type(real_loop(trainer))(trainer, *role.values(), verbose=False, inference_mode=False)
    logs, patches = trainer._logger_connector, host.patches
    patches.set(
        logs, _callback_metrics=dict(logs._callback_metrics), _logged_metrics={}, _progress_bar_metrics={}
    )
    patches.silence(logs, "log_metrics")
    patches.set(logs, _first_loop_iter=None, _current_fx=None)
    patches.set(trainer.state, **role)
    patches.set(
        trainer, should_stop=trainer.should_stop, _last_val_time=getattr(trainer, "_last_val_time", 0.0)
    )
    patches.set(
        trainer._data_connector, _datahook_selector=hooks(module, getattr(trainer, "datamodule", None))
    )
    if trainer.received_sigterm:  # it has already stopped the fit that is now being finished
        patches.set(trainer._signal_connector, received_sigterm=False)
    if host.last_epoch is not None:
        patches.set(trainer.fit_loop.epoch_progress.current, completed=host.last_epoch)
    _give_data(trainer, loop, host, loader, place)
    loop._max_batches = [min(limit, most_batches or limit) for limit in loop._max_batches]
    patches.set(trainer.fit_loop.epoch_loop, val_loop=loop)


def run_loop(
    trainer: Any, patches: Patches, record: Callable[[str, Tensor, float], None], agree: Callable[[], None]
) -> dict[str, Any]:
    """Run the loop that stands in, and return its metrics.

    `record` gets each value that a batch logs, with its weight. `agree` comes before the ranks pool any metrics.
    """
    loop, logs = real_loop(trainer), trainer._logger_connector
    results, earlier = loop._results, dict(logs._callback_metrics)
    update, store, end = results.update_metrics, loop._store_dataloader_outputs, logs.on_epoch_end

    def recording_update(key: str, value: Any, batch_size: int) -> None:
        update(key, value, batch_size)
        if not isinstance(value, Tensor):  # a Metric, which has a value for the batch if it was called
            value, batch_size = value._forward_cache, 0
        if results.batch is not None and isinstance(value, Tensor) and value.numel() == 1:
            for name in set(results._forked_name(results[key], on_step=False)):
                record(name, value, batch_size)

    patches.set(results, update_metrics=recording_update)
    patches.set(loop, _store_dataloader_outputs=lambda: (agree(), store()))  # type: ignore[func-returns-value]
    patches.set(logs, on_epoch_end=lambda: (agree(), end()))  # type: ignore[func-returns-value]
    try:
        loop.run()
    finally:
        loop._combined_loader._iterator = None  # lets the workers go
    return {name: value for name, value in logs._callback_metrics.items() if value is not earlier.get(name)}
