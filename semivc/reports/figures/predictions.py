"""Fitted means with their bands, over the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas
from semivc.reports.figures.binning import binned

_MOST_POINTS = 4000


@dataclass(frozen=True)
class Mean:
    """One line and its data.

    Attributes
    ----------
    band : DataFrame
        ``estimate``, ``lower`` and ``upper``, indexed by x; a CategoricalIndex for a factor.
        A column ``averaged`` is drawn dashed.
    data : DataFrame
        Each row's ``x``, ``y``, ``weight`` and ``bound``, which is 1 or -1 if the true value is
        only known to lie above or below ``y``.
    """

    name: str
    band: pd.DataFrame
    data: pd.DataFrame


@dataclass(frozen=True)
class MeanPanel:
    """What one panel shows. The data appear as single `points`, as means in `bins`, or both."""

    means: tuple[Mean, ...]
    ylabel: str
    legend: str
    points: bool
    bins: bool
    title: str = ""


def _places(mean: Mean, position: int, count: int) -> tuple[Any, Any, float]:
    """Where a line and its rows lie on the x axis, and the room that a factor's level has."""
    axis = mean.band.index
    if not isinstance(axis, pd.CategoricalIndex):
        return canvas.positions(axis), canvas.positions(mean.data["x"]), 0
    room = 0.7 / count
    shift = room * (position - (count - 1) / 2)
    return axis.codes + shift, axis.categories.get_indexer(mean.data["x"]) + shift, room


def points(panel: Any, x: Any, data: pd.DataFrame, colour: str, total: int) -> None:
    """Rows as dots, or as triangles that point the way of a censored value."""
    shown = canvas.thinned(len(data), max(_MOST_POINTS * len(data) // max(total, 1), 1))
    x, y, bound = x[shown], data["y"].to_numpy()[shown], data["bound"].to_numpy()[shown]
    look = {"alpha": float(np.clip(12 / np.sqrt(min(total, _MOST_POINTS)), 0.15, 0.5)), "zorder": 1}
    panel.scatter(x[bound == 0], y[bound == 0], s=9, color=colour, lw=0, **look)
    for side, marker in ((1, "^"), (-1, "v")):
        if (own := bound == side).any():
            panel.scatter(x[own], y[own], s=14, marker=marker, c="none", ec=colour, lw=0.7, **look)


def _mean(panel: Any, shown: MeanPanel, position: int) -> Any:
    mean, look = shown.means[position], canvas.style(position)
    band, data, colour = mean.band, mean.data, look["color"]
    x, rows, room = _places(mean, position, len(shown.means))
    if shown.points and len(data):
        jitter = np.random.default_rng(0).uniform(-room, room, len(data)) / 4
        total = sum(len(one.data) for one in shown.means)
        points(panel, rows + jitter if room else rows, data, colour, total)
    if shown.bins and len(data):
        y, weights = data["y"].to_numpy(float), data["weight"].to_numpy()
        means = binned(rows, y, weights, 12, by_value=bool(room))
        beside = means["x"] + room / 4 if room else means["x"]
        panel.scatter(beside, means["y"], s=22, c="white", ec=colour, lw=1, zorder=2)
    name = canvas.literal(mean.name)
    if room or band.index.nunique() == 1:
        (line,) = panel.plot(x, band["estimate"], "o", color=colour, mec="white", ms=8, label=name)
        panel.vlines(x, band["lower"], band["upper"], color=colour, lw=2.5)
    else:
        (line,) = panel.plot(x, band["estimate"], lw=2, label=name, zorder=3, **look)
        canvas.shade(panel, x, band, color=colour, alpha=0.18)
    if "averaged" in band:
        dashes = {"marker": "_", "ms": 14, "ls": ""} if room else {"ls": (0, (3, 2)), "lw": 1.1}
        panel.plot(x, band["averaged"], color=colour, **dashes)
    return line


def _trim(panel: Any, shown: MeanPanel) -> str:
    """Leave out a long upper tail of rows that would flatten the lines, and say so."""
    if not shown.points:
        return ""
    y = pd.concat([mean.data["y"] for mean in shown.means])
    lines = pd.concat([mean.band for mean in shown.means]).max().max()
    top, bottom = max(y.quantile(0.98), lines), panel.dataLim.y0
    if y.max() - top <= top - bottom:
        return ""
    top += 0.1 * (top - bottom)
    panel.set_ylim(bottom - 0.04 * (top - bottom), top)
    return f" {int((y > top).sum())} rows lie above the axis."


def draw(shown: Sequence[MeanPanel], note: str, ax: Any) -> Any:
    """A figure with these panels, and a `note` that says what is drawn."""
    single = len(shown) == 1
    figure, axes = canvas.panels(len(shown), ax, (6.2, 4.2) if single else (3.6, 3.2))
    for panel, one in zip(axes, shown):
        entries = [(_mean(panel, one, i), mean.name) for i, mean in enumerate(one.means)]
        axis = one.means[0].band.index
        if isinstance(axis, pd.CategoricalIndex):
            names = [canvas.literal(level) for level in axis.categories]
            slanted = {"rotation": 45, "ha": "right"} if len("".join(names)) > 45 else {}
            panel.set_xticks(range(len(names)), names, **slanted)
            panel.set_xlim(-0.6, len(names) - 0.4)
        else:
            canvas.ticks(panel.xaxis, axis)
        canvas.label(panel, canvas.axis_name(axis), one.ylabel, one.title)
        note += _trim(panel, one)
    if len(entries) > 1:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(entries) // 15}
        canvas.legend(axes[min(len(axes), 3) - 1], entries, shown[0].legend, **beside)
    finish(figure, axes, note, ax)
    return figure


def finish(figure: Any, axes: Sequence[Any], note: str, ax: Any) -> None:
    """Write the note beneath the panels, and give them one scale."""
    if len(axes) == 1 or ax is not None:
        canvas.footnote(axes[-1], note, 84 if ax is None else 62)
    else:
        figure.supxlabel(canvas.literal(note, 110), fontsize=8, color=canvas.GREY)
    if len(axes) > 1:
        canvas.share_scale(axes)
