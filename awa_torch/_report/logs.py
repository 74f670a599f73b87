"""Send a result to a host's loggers: scalars to all, figures and the table to TensorBoard."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from awa_torch._report.result import PAPER, Result, heading_of


class Logger(Protocol):
    """One whose `experiment` is a SummaryWriter also gets the pictures."""

    def log_metrics(self, metrics: Any, step: int | None = None) -> None: ...

    def save(self) -> None: ...


def _summary_writer(logger: Logger) -> Any:
    """Be it torch's, tensorboardX's or a subclass."""
    writer = getattr(logger, "experiment", None)
    return writer if any(kind.__name__ == "SummaryWriter" for kind in type(writer).__mro__) else None


def _log(logger: Logger, metrics: Mapping[str, float], step: int) -> None:
    if finite := {tag: value for tag, value in metrics.items() if math.isfinite(value)}:
        logger.log_metrics(finite, step=step)


def _by_model(result: Result, group: str) -> dict[str, float]:
    return {f"awa/{group}/{name}": loss for name, loss in result.losses.items()}


def log_curves(loggers: Sequence[Logger], result: Result, step: int, own: bool) -> None:
    """A model may show itself a classifier only late, so a metric of its `own` validation gets its own curves."""
    group = f"curve/{result.measure}" if own else "curve"
    for logger in loggers:
        _log(logger, _by_model(result, group), step)
    if not loggers:
        values = ", ".join(f"{name} {value:.4g}" for name, value in result.losses.items())
        print(f"awa/{group} at step {step:,}: {values}")


def _log_soup(loggers: Iterable[Logger], result: Result, step: int) -> None:
    """Under tags of its own, as the logger may be one of the trials'."""
    values = {"adaptive": result.losses["adaptive"], "best_run": result.losses[result._reference]}
    for logger in loggers:
        _log(logger, {f"awa/soup/{result.measure}/{name}": value for name, value in values.items()}, step)
        if (writer := _summary_writer(logger)) is not None:
            _log_pictures_and_table(writer, result, step)
        logger.save()


def log_result(loggers: Iterable[Logger], result: Result, step: int, own: bool) -> None:
    if "soup" in result.details:
        _log_soup(loggers, result, step)
        return
    series = {"awa/score": result.scores.tolist(), "awa/weight": result.weights.tolist()}
    if PAPER in result.details:
        series[f"awa/{PAPER}/weight"] = result.details[PAPER]["weights"]
    for logger in loggers:
        for place, at in enumerate(result.steps):
            _log(logger, {tag: values[place] for tag, values in series.items()}, at)
        _log(logger, _by_model(result, result.measure if own else "loss"), step)
        if (writer := _summary_writer(logger)) is not None:
            _log_pictures_and_table(writer, result, step)
        logger.save()


def _log_pictures_and_table(writer: Any, result: Result, step: int) -> None:
    # Imported here so that runs without TensorBoard never pay for matplotlib.
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from awa_torch._report.candidate_plots import candidate_figures
    from awa_torch._report.plots import losses_figure, papers_figure, weights_figure

    # An indented block is shown literally, so names and error messages are never read as Markdown.
    lines = [
        part
        for line in str(result).splitlines()
        for part in textwrap.wrap(line, 100, break_long_words=False, break_on_hyphens=False)
    ]
    prefix = "awa/soup" if "soup" in result.details else "awa"
    writer.add_text(f"{prefix}/report", "\n".join(f"    {line}" for line in lines), step)
    figures = {} if "soup" in result.details else {"awa/weights": weights_figure(result)}
    if all(map(math.isfinite, result.losses.values())):
        figures[f"{prefix}/losses"] = losses_figure(result)
    if PAPER in result.details:
        figures[f"awa/{PAPER}"] = papers_figure(result)
    figures |= candidate_figures(result.details, heading_of(result), result.mode)
    for tag, figure in figures.items():
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")
    writer.flush()


def chart_together(loggers: Iterable[Any], twins: Mapping[str, str]) -> None:
    """Have TensorBoard's "Custom Scalars" draw each raw tag with that of the running average."""
    charts = {
        raw: ["Multiline", [f"^{re.escape(tag)}$" for tag in (raw, twin)]] for raw, twin in twins.items()
    }
    for logger in loggers:
        if (writer := _summary_writer(logger)) is not None:
            writer.add_custom_scalars({"raw and averaged": charts})
