"""Each level's predicted random effect, in order of size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semivc.reports.figures import canvas

# More levels than the first go unnamed, and more than the second are thinned.
_NAMED, _DRAWN = 40, 2000


@dataclass(frozen=True)
class Effects:
    """One effect of a factor: ``estimate`` and ``se`` by level."""

    factor: str
    name: str
    frame: pd.DataFrame


def draw(shown: Sequence[Effects], alpha: float, ax: Any) -> Any:
    """A panel for each effect. Named levels keep the order of their factor's first effect."""
    named = max((len(one.frame) for one in shown if len(one.frame) <= _NAMED), default=0)
    figure, axes = canvas.panels(len(shown), ax, (3.8, max(3.6, 1.2 + 0.16 * named)))
    orders: dict[str, Any] = {}
    for panel, one in zip(axes, shown):
        count, order = len(one.frame), np.argsort(one.frame["estimate"].to_numpy(), kind="stable")
        if few := count <= _NAMED:
            order = orders.setdefault(one.factor, order)
        ranks = canvas.thinned(count, _DRAWN)
        frame = one.frame.iloc[order[ranks]]
        estimate, half = frame["estimate"], special.ndtri(1 - alpha / 2) * frame["se"]
        if none := not half.any():
            estimate = 0 * estimate  # What is left is rounding error.
        panel.hlines(
            ranks + 1, estimate - half, estimate + half, canvas.INNER, lw=2 if few else 0.8
        )
        panel.plot(estimate, ranks + 1, "o", color=canvas.INK, ms=4 if few else 1.5)
        panel.axvline(0, color=canvas.GREY, lw=0.8, ls="--")
        panel.locator_params(axis="x", nbins=5)
        if few:
            panel.set_yticks(ranks + 1, [canvas.literal(name) for name in frame.index], fontsize=8)
        else:
            for end, side in ((0, "left"), (-1, "right")):
                place = (
                    estimate.iloc[end] + half.iloc[end] * (1 if end == 0 else -1),
                    ranks[end] + 1,
                )
                panel.annotate(
                    canvas.literal(f" {frame.index[end]} "), place, ha=side, va="center", fontsize=8
                )
        across = f"Predicted effect and {canvas.percent(alpha)} interval"
        up = one.factor if few else f"Rank among {count:,} levels"
        canvas.label(panel, across, up, f"{one.name} | {one.factor}" + ": no variance" * none)
    return figure
