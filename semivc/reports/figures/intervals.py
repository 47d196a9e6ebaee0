"""Named estimates with their intervals, a row each."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas


def _rows(frame: pd.DataFrame, ax: Any) -> tuple[Any, Any, Any]:
    """Draw ``estimate``, ``lower`` and ``upper``; give the figure, the panel and the heights."""
    figure, (panel,) = canvas.panels(1, ax, size=(6.5, min(1.2 + 0.28 * len(frame), 40)))
    heights = -np.arange(len(frame))
    panel.hlines(heights, frame["lower"], frame["upper"], color=canvas.INNER, lw=3)
    panel.plot(frame["estimate"], heights, "o", color=canvas.INK)
    panel.set_yticks(heights, [canvas.literal(name) for name in frame.index])
    panel.set_ylim(0.4 - len(frame), 0.7)
    panel.locator_params(axis="x", nbins=5)
    return figure, panel, heights


def effects(frame: pd.DataFrame, xlabel: str, title: str, ax: Any) -> Any:
    """Estimates against a line at zero."""
    figure, panel, _ = _rows(frame, ax)
    panel.axvline(0, color=canvas.GREY, lw=0.8, ls="--")
    canvas.label(panel, xlabel, "", title)
    return figure


def scores(frame: pd.DataFrame, chosen: int, xlabel: str, ylabel: str, ax: Any) -> Any:
    """The scores of some models against the one in row `chosen`."""
    figure, panel, heights = _rows(frame, ax)
    best = frame["estimate"].iloc[chosen]
    canvas.mark(panel, best, heights[chosen])
    panel.axvline(best, color=canvas.GREY, lw=0.8, ls="--")
    canvas.label(panel, xlabel, ylabel)
    return figure
