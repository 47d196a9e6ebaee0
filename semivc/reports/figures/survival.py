"""Survival curves as steps, with their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from semivc.reports.figures import canvas
from semivc.reports.figures.predictions import finish


@dataclass(frozen=True)
class Steps:
    """`curve` has ``estimate``, ``lower`` and ``upper``, each of which holds until the next
    time."""

    name: str
    curve: pd.DataFrame


def draw(shown: Mapping[str, Sequence[Steps]], time: str, note: str, ax: Any) -> Any:
    """A panel for each title."""
    figure, axes = canvas.panels(len(shown), ax, (6.2, 4.2) if len(shown) == 1 else (3.8, 3.4))
    for panel, (title, lines) in zip(axes, shown.items()):
        entries = []
        for position, steps in enumerate(lines):
            curve, look = steps.curve, canvas.style(position)
            shade = {"step": "post", "color": look["color"], "alpha": 0.18, "lw": 0}
            panel.fill_between(curve.index, curve["lower"], curve["upper"], **shade)
            (line,) = panel.step(curve.index, curve["estimate"], where="post", lw=1.8, **look)
            entries.append((line, steps.name))
        canvas.ticks(panel.xaxis, lines[0].curve.index)
        canvas.label(panel, time, "Probability of no event yet", title)
    if len(entries) > 1:
        canvas.legend(axes[0], entries, loc="best")
    finish(figure, axes, note, ax)
    low, high = min(one.dataLim.x0 for one in axes), max(one.dataLim.x1 for one in axes)
    for panel in axes:
        panel.set_ylim(0, 1.02)
        panel.set_xlim(low, high + (high - low) / 50)
    return figure
