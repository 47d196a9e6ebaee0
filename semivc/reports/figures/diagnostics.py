"""Residuals against what should not predict them, and normal plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivc.reports.figures import canvas
from semivc.reports.figures.binning import binned


def _against(panel: Any, values: pd.Series, resid: pd.Series) -> None:
    x, y = canvas.positions(values), resid.to_numpy()
    # The extremes are what the plot is for, so thinning keeps them.
    by_size = np.argsort(y)
    shown = np.union1d(canvas.thinned(len(x)), [*by_size[:25], *by_size[-25:]])
    panel.scatter(x[shown], y[shown], s=7, color=canvas.INNER, alpha=0.6, lw=0)
    means = binned(x, y)
    panel.plot(means["x"], means["y"], "o-", color=canvas.ACCENT, ms=3, lw=1, label="Binned mean")
    canvas.null_line(panel)
    canvas.ticks(panel.xaxis, values)
    canvas.label(panel, canvas.axis_name(values), str(resid.name))


def _normal(panel: Any, values: pd.Series) -> None:
    count, kept = len(values), canvas.thinned(len(values))
    tail = np.arange(min(count, 50))
    kept = np.union1d(kept, [*tail, *(count - 1 - tail)])
    theory = special.ndtri((kept + 0.5) / count)  # the middle of each rank's share
    panel.scatter(theory, np.sort(values)[kept], s=8, color=canvas.INK, alpha=0.6, lw=0)
    panel.axline((0, values.mean()), slope=values.std(ddof=0), color=canvas.GREY, lw=0.8, ls="--")
    canvas.label(panel, "Normal quantile", "Observed quantile", str(values.name))


def draw(resid: pd.Series, against: Sequence[pd.Series], normal: Sequence[pd.Series]) -> Any:
    """A panel of `resid` for each of `against`, then a normal plot of each of `normal`."""
    figure, axes = canvas.panels(len(against) + len(normal), size=(3.8, 3.0))
    for panel, values in zip(axes, against):
        _against(panel, values, resid)
    for panel, values in zip(axes[len(against) :], normal):
        _normal(panel, values)
    entries = list(zip(*axes[0].get_legend_handles_labels()))
    canvas.legend(figure, entries, loc="outside lower center")
    return figure
