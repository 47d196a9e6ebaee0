"""Marginal effects along a quantity: a line with its band for each group, a panel an effect."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from semivc.reports.figures import canvas


def draw(shown: Mapping[str, Mapping[str, pd.DataFrame]], ylabel: str, note: str, ax: Any) -> Any:
    """By title and then by legend, frames of ``estimate``, ``lower`` and ``upper``."""
    figure, axes = canvas.panels(len(shown), ax, (5.4, 3.8) if len(shown) == 1 else (4.2, 3.3))
    for panel, (title, lines) in zip(axes, shown.items()):
        entries = []
        for position, (name, band) in enumerate(lines.items(), len(panel.collections)):
            x, style = canvas.positions(band.index), canvas.style(position)
            canvas.shade(panel, x, band, color=style["color"], alpha=0.18)
            entries.append((panel.plot(x, band["estimate"], lw=1.8, **style)[0], name))
        canvas.null_line(panel)
        panel.update_datalim([(0, 0)], updatex=False)
        canvas.ticks(panel.xaxis, band.index)
        canvas.label(panel, canvas.axis_name(band.index), ylabel, title)
    if len(entries) > 1:
        canvas.legend(axes[0], entries, ncols=1 + len(entries) // 9)
    if len(axes) == 1 or ax is not None:
        canvas.footnote(axes[-1], note, 72)
    else:
        figure.supxlabel(canvas.literal(note, 110), fontsize=8, color=canvas.GREY)
    return figure
