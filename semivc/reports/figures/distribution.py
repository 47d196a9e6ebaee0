"""Where the rows lie, along the edge of a panel."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas

# The tallest bar, as a share of the panel.
_TALLEST = 0.13


def rug(panel: Any, values: pd.Index) -> None:
    """A tick for each of some rows."""
    from matplotlib.collections import LineCollection

    some = values.sort_values()[canvas.thinned(len(values), 500)]
    marks = LineCollection(
        [[(x, 0), (x, 0.025)] for x in np.asarray(panel.convert_xunits(canvas.positions(some)))],
        transform=panel.get_xaxis_transform(),
        color=canvas.INK,
        lw=0.6,
        alpha=0.35,
    )
    panel.add_collection(marks, autolim=False)


def histogram(panel: Any, values: pd.Index, which: str = "x") -> None:
    """Bars on the "x" or "y" axis. A few distinct values have one each."""
    from matplotlib.collections import PolyCollection

    if not len(values):
        return
    places = np.asarray(getattr(panel, f"convert_{which}units")(canvas.positions(values)), float)
    middles, counts = np.unique(places, return_counts=True)
    half = min(np.diff(middles).min(initial=np.inf), np.ptp(middles) / 15) / 2
    if len(middles) > 60:
        counts, edges = np.histogram(places, int(np.clip(np.sqrt(len(places)), 10, 40)))
        middles, half = (edges[1:] + edges[:-1]) / 2, (edges[1] - edges[0]) / 2
    along = middles[:, None] + 0.9 * half * np.array([-1, -1, 1, 1])
    up = np.outer(_TALLEST * counts / counts.max(), [0, 1, 1, 0])
    bars = PolyCollection(
        list(np.stack([along, up] if which == "x" else [up, along], axis=-1)),
        transform=getattr(panel, f"get_{which}axis_transform")(),
        color=canvas.GREY,
        alpha=0.35,
        lw=0,
        gid="histogram",
        zorder=1.2,
    )
    panel.add_collection(bars, autolim=False)


def make_room(panel: Any) -> None:
    """Lower the bottom of a panel's range, so that a histogram stays clear of the curves."""
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array(panel.dataLim.intervaly))
    (bottom,) = scale.inverted().transform(np.array([low - _TALLEST * (high - low)]))
    panel.update_datalim([(0, bottom)], updatex=False)
    panel.autoscale(axis="y")
