"""Marginal means and their contrasts: as points with intervals, or as lines with bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from semivc.errors import SemivcError
from semivc.reports.figures import canvas, intervals


@dataclass(frozen=True)
class Scale:
    """The values' axis: its label, the value of no difference if there is one, whether they are
    ratios, and one minus the limits' coverage."""

    label: str
    null: float | None
    ratios: bool
    alpha: float


def points(frame: pd.DataFrame, scale: Scale, adjustment: str, ax: Any) -> Any:
    """A row each. `adjustment` names the method by which the limits hold together."""
    label = f"{scale.label} and {canvas.percent(scale.alpha)} interval"
    label += f", by {adjustment}" if adjustment else ""
    return intervals.draw(frame, ax, label, null=scale.null, ratios=scale.ratios)


def lines(shown: Sequence[tuple[str, pd.DataFrame]], scale: Scale, ax: Any) -> Any:
    """Means share a panel. Contrasts have one each, where their bands can be read against zero."""
    if len(shown) > canvas.MOST_LINES:
        raise SemivcError(
            f"{len(shown)} lines cannot be told apart; the limit is {canvas.MOST_LINES}. Choose "
            "some levels with at=."
        )
    apart = (
        scale.null is not None and len(shown) > 1 and (ax is None or pd.api.types.is_list_like(ax))
    )
    figure, axes = canvas.panels(
        len(shown) if apart else 1, ax, (4.0, 3.3) if apart else (6.2, 4.0)
    )
    entries = []
    for i, (name, band) in enumerate(shown):
        panel, look = axes[i if apart else 0], canvas.style(0 if apart else i)
        if scale.ratios:
            canvas.ratio_axis(panel, "y")
        x = canvas.positions(band.index)
        canvas.shade(panel, x, band, color=look["color"], alpha=0.18)
        entries.append((panel.plot(x, band["estimate"], lw=1.8, **look)[0], name))
        if scale.null is not None:
            canvas.null_line(panel, scale.null)
        canvas.ticks(panel.xaxis, band.index)
        title = name if apart or len(shown) == 1 else ""
        canvas.label(panel, canvas.axis_name(band.index), scale.label, title)
    if apart:
        canvas.share_scale(axes)
    elif len(shown) > 1:
        canvas.legend(axes[0], entries, ncols=1 + len(entries) // 9)
    note = f"Shaded: {canvas.percent(scale.alpha)} simultaneous band."
    if apart and ax is None:
        figure.supxlabel(canvas.literal(note), fontsize=8, color=canvas.GREY)
    else:
        canvas.footnote(axes[-1], note)
    return figure
