"""Named estimates with their intervals, a row each."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas


def draw(
    frame: pd.DataFrame,
    ax: Any,
    x: str,
    y: str = "",
    title: str = "",
    chosen: int | None = None,
    null: float | None = 0,
    ratios: bool = False,
) -> Any:
    """``estimate``, ``lower`` and ``upper``, against a line at `null` or at the row `chosen`."""
    figure, (panel,) = canvas.panels(1, ax, size=(6.5, min(1.4 + 0.28 * len(frame), 40)))
    heights = -np.arange(len(frame))
    panel.hlines(heights, frame["lower"], frame["upper"], color=canvas.INNER, lw=3)
    panel.plot(frame["estimate"], heights, "o", color=canvas.INK)
    panel.set_yticks(heights, [canvas.literal(name) for name in frame.index])
    panel.set_ylim(0.4 - len(frame), 0.7)
    if ratios:
        canvas.ratio_axis(panel, "x")
    else:
        panel.locator_params(axis="x", nbins=5)
    reference = null if chosen is None else frame["estimate"].iloc[chosen]
    if chosen is not None:
        canvas.mark(panel, frame["estimate"].iloc[chosen], heights[chosen])
    if reference is not None:
        panel.axvline(reference, color=canvas.GREY, lw=0.8, ls="--")
    canvas.label(panel, x, y, title)
    return figure
