"""Centile curves over the data, as on a growth chart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.reports.figures import canvas
from semivc.reports.figures.predictions import finish, points


@dataclass(frozen=True)
class Chart:
    """`curves` has a column for each centile, and `data` is as in `predictions.Mean`."""

    curves: pd.DataFrame
    data: pd.DataFrame
    ylabel: str
    title: str


def _rising(values: Array) -> Array:
    """The nearest values that never fall, by the max-min formula for a few of them."""
    places = range(len(values))
    means = [[values[a : b + 1].mean() if a <= b else np.nan for b in places] for a in places]
    return np.array([np.array(means)[: k + 1, k:].min(axis=1).max() for k in places])


def _name_curves(panel: Any, curves: pd.DataFrame) -> None:
    """Write each centile beside the end of its curve, pushed apart where they would collide."""
    if (known := curves.dropna()).empty:
        return
    ends, room = known.iloc[-1].to_numpy(), 0.045 * np.ptp(panel.get_ylim())
    steps = room * np.arange(len(ends))
    # The nearest heights that keep that room are an isotonic regression.
    for level, height in zip(curves, _rising(ends - steps) + steps):
        place = {"xycoords": ("axes fraction", "data"), "annotation_clip": False}
        panel.annotate(f"{level:g}", (1.01, height), va="center", fontsize=8, **place)


def draw(charts: Sequence[Chart], note: str, ax: Any) -> Any:
    """A panel for each chart."""
    single, colour = len(charts) == 1, canvas.style(0)["color"]
    figure, axes = canvas.panels(len(charts), ax, (6.2, 4.2) if single else (3.8, 3.4))
    for panel, chart in zip(axes, charts):
        curves, axis = chart.curves, chart.curves.index
        x, values = canvas.positions(axis), curves.to_numpy().T
        points(panel, canvas.positions(chart.data["x"]), chart.data, canvas.GREY, len(chart.data))
        for low, high in zip(values[: len(values) // 2], values[::-1]):
            panel.fill_between(x, low, high, color=colour, alpha=0.08, lw=0)
        for level, curve in zip(curves, values):
            panel.plot(x, curve, color=colour, lw=2 if level == 50 else 0.9, label=f"{level:g}")
        canvas.ticks(panel.xaxis, axis)
        canvas.label(panel, canvas.axis_name(axis), chart.ylabel, chart.title)
    finish(figure, axes, note, ax)
    for panel, chart in zip(axes, charts):
        _name_curves(panel, chart.curves)
    return figure
