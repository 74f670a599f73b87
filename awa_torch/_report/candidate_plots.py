"""Pictures of the details that a search or a race records."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from awa_torch._directions import Mode

CHOSEN, OTHER = "#d95f02", "#7f8fa6"


def _rows_of_candidates(details: dict[str, Any], panels: int = 1) -> tuple[Figure, Any]:
    """`panels` share the rows."""
    labels = [candidate["label"] for candidate in details["candidates"]]
    if details.get("alpha") is not None:
        labels[-1] = f"incumbent: {labels[-1]}"
    size = 6 + 2 * panels, min(1.2 + 0.22 * len(labels), 60)
    figure = Figure(figsize=size, layout="constrained")
    axes, *others = figure.subplots(1, panels, squeeze=False)[0]
    for other in others:
        other.sharey(axes)
        other.tick_params(labelleft=False)
    axes.set_yticks(range(len(labels)), labels, fontsize=8)
    axes.get_yticklabels()[details["champion"]].set(color=CHOSEN, fontweight="bold")
    axes.set_ylim(len(labels) - 0.3, -0.7)
    return figure, axes


def _label_row(axes: Any, row: int, text: str) -> None:
    axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), fontsize=8, va="center")


def _draw_windows(axes: Any, details: dict[str, Any]) -> None:
    for row, candidate in enumerate(details["candidates"]):
        colour = CHOSEN if row == details["champion"] else OTHER
        axes.plot(
            [candidate["first_step"], candidate["last_step"]], [row, row], "|-", color=colour, lw=4, mew=2
        )
    axes.set(xlabel="optimizer step")


def windows_figure(details: dict[str, Any]) -> Figure:
    figure, axes = _rows_of_candidates(details)
    _draw_windows(axes, details)
    for row, candidate in enumerate(details["candidates"]):
        _label_row(axes, row, f"{candidate['mass']:.1%}")
    axes.set(title="Candidates, with their baseline mass")
    return figure


def scores_figure(details: dict[str, Any], metric: str, mode: Mode) -> Figure:
    """Each model that was scored: its steps on the left, and its value on the right."""
    figure, windows = _rows_of_candidates(details, panels=2)
    _draw_windows(windows, details)
    axes, mapped = figure.axes[1], details.get("bounded")
    for row, candidate in enumerate(details["candidates"]):
        if (loss := candidate["loss"]) is None:
            _label_row(axes, row, "no value")
            continue
        value = 1 - loss if mode == "max" and not mapped else loss
        axes.plot(value, row, "o", color=CHOSEN if row == details["champion"] else OTHER)
        _label_row(axes, row, f"{value:.4g}")
    axes.set_xlabel("loss, mapped into [0, 1]" if mapped else metric, parse_math=False)
    figure.suptitle("The models that were scored, and the best of them (orange)", fontsize=10)
    return figure


def race_figure(details: dict[str, Any]) -> Figure:
    """A band for each candidate, which ends where the candidate went out."""
    figure, axes = _rows_of_candidates(details)
    examples = details["history"]["examples"]
    for row, masses in enumerate(np.array(details["history"]["masses"]).T):
        colour = CHOSEN if row == details["champion"] else OTHER
        # The square root keeps light candidates visible beside the leader.
        half = 0.48 * np.sqrt(masses)
        axes.fill_between(examples, row - half, row + half, color=colour, linewidth=0)
        if masses[-1]:
            _label_row(axes, row, f"{masses[-1]:.1%}")
    axes.set(xlabel="held-out examples seen", xlim=(0, max(examples[-1], 1)))
    axes.set_title("Each candidate's mass (thickness is its square root)", fontsize=10)
    return figure


def candidate_figures(details: dict[str, Any], metric: str, mode: Mode) -> dict[str, Figure]:
    """The pictures of a search or a race by their tags, and none for another method."""
    if "searched" in details:
        return {"awa/search": scores_figure(details, metric, mode)}
    if {"candidates", "champion", "alpha"} <= details.keys():
        race = race_figure(details) if "history" in details else scores_figure(details, metric, mode)
        return {"awa/windows": windows_figure(details), "awa/race": race}
    return {}
