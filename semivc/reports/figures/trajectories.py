"""Each cluster's own curve, around the mean curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from semivc.reports.figures import canvas, predictions

# With no more clusters than this, each has a colour and a name.
_NAMED = 6


@dataclass(frozen=True)
class Trajectories:
    """What one panel shows.

    Attributes
    ----------
    band : DataFrame
        The mean curve's ``estimate``, ``lower`` and ``upper``, by index.
    own : DataFrame
        A column for each cluster on the same index, NaN where it was not observed. The columns
        are named for the factor.
    data : DataFrame, optional
        As for `predictions.Mean`, with each row's ``cluster`` as a position in `own`.
    """

    band: pd.DataFrame
    own: pd.DataFrame
    ylabel: str
    title: str
    note: str
    data: pd.DataFrame | None = None


def _panel(panel: Any, shown: Trajectories) -> None:
    band, own, data = shown.band, shown.own, shown.data
    x, named = canvas.positions(band.index), own.shape[1] <= _NAMED
    colours = [canvas.style(i + 1)["color"] for i in range(own.shape[1])] if named else []
    if data is not None:
        for i, rows in data.groupby("cluster") if named else [(0, data)]:
            colour = colours[i] if named else canvas.GREY
            predictions.points(panel, canvas.positions(rows["x"]), rows, colour, len(data))
    lines = panel.plot(x, own.to_numpy(), color=canvas.GREY, lw=0.7, alpha=0.5, zorder=2)
    for line, colour in zip(lines, colours):
        line.set(color=colour, lw=1.3, alpha=1)
    canvas.shade(panel, x, band, color=canvas.INNER, alpha=0.7)
    (mean,) = panel.plot(x, band["estimate"], color=canvas.INK, lw=2.2, zorder=3)
    factor = own.columns.name
    entries = [(line, f"{factor} {name}") for line, name in zip(lines, own.columns)]
    if "averaged" in band:
        panel.plot(x, band["averaged"], color=canvas.INK, lw=1.1, ls=(0, (3, 2)), zorder=3)
    canvas.legend(panel, [(mean, "Mean"), *(entries if named else [(lines[0], f"Each {factor}")])])
    canvas.ticks(panel.xaxis, band.index)
    canvas.label(panel, canvas.axis_name(band.index), shown.ylabel, shown.title)
    canvas.footnote(panel, shown.note, 72)


def draw(shown: Sequence[Trajectories], ax: Any) -> Any:
    """A figure with these panels."""
    figure, axes = canvas.panels(len(shown), ax, (5.4, 4.0))
    for panel, one in zip(axes, shown):
        _panel(panel, one)
    return figure
