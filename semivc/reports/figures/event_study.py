"""An event study: a point and its intervals for each period."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.reports.figures import canvas
from semivc.reports.figures.look import Look

_TAG = "event study:"


@dataclass(frozen=True)
class Study:
    """By kind of interval, frames of ``estimate``, ``lower`` and ``upper`` by period; and marks for
    the periods `after` treatment."""

    tables: dict[str, pd.DataFrame]
    after: Array
    name: str
    xlabel: str
    ylabel: str
    note: str


def _places(panel: Any, periods: pd.Index) -> Array:
    """Where the periods lie on the axis, whose ticks this sets."""
    if periods.dtype.kind in "if":
        canvas.ticks(panel.xaxis, periods)
        return periods.to_numpy(float)
    names = periods.astype(str)
    # The axis has room for about 60 characters.
    at = np.arange(0, len(names), math.ceil(sum(len(name) + 2 for name in names) / 60))
    panel.set_xticks(at, [canvas.literal(name) for name in names[at]])
    return np.arange(len(periods), dtype=float)


def draw(study: Study, look: Look, ax: Any) -> Any:
    """Thick bars are pointwise intervals, and thin ones the simultaneous band."""
    figure, (panel,) = canvas.panels(1, ax, (6.2, 3.7))
    earlier = [line for line in panel.lines if (line.get_gid() or "").startswith(_TAG)]
    if look.ratios:
        canvas.ratio_axis(panel, "y")
    first, colour = study.tables[look.kinds[0]], canvas.style(len(earlier))["color"]
    places = _places(panel, first.index)
    step = np.diff(places).min() if len(places) > 1 else 1.0
    x, key = places + 0.18 * step * len(earlier), list[tuple[Any, str]]()
    for kind, table in study.tables.items():
        width = 1.0 if kind == "simultaneous" and len(study.tables) > 1 else 2.6
        bars = panel.vlines(x, table["lower"], table["upper"], color=colour, lw=width, alpha=0.7)
        key.insert(0, (bars, look.band_name(kind)))
    dots = {"color": colour, "ms": 5, "label": canvas.literal(study.name), "gid": _TAG + study.name}
    (line,) = panel.plot(x, first["estimate"], "o", **dots)
    fixed = (first["se"] == 0).to_numpy()
    hollow = panel.scatter(x[fixed], first["estimate"][fixed], 30, "white", ec=colour, zorder=3)
    if (null := look.null(True)) is not None:
        canvas.null_line(panel, null)
    if study.after.any() and not study.after.all():
        start = int(study.after.argmax())
        panel.axvline(places[start - 1 : start + 1].mean(), color=canvas.GREY, lw=0.8, ls=":")
    canvas.label(panel, study.xlabel, study.ylabel, panel.get_title())
    canvas.footnote(panel, study.note, 84 if ax is None else 62)
    if earlier:
        canvas.legend(panel, [(one, one.get_gid().removeprefix(_TAG)) for one in (*earlier, line)])
    if ax is None:
        entries = [(line, "Estimate"), *key, *[(hollow, "Reference")] * bool(fixed.any())]
        canvas.legend(figure, entries, loc="outside lower center", ncols=len(entries))
    return figure
