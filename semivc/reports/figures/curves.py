"""Curves with their bands: a panel each, or several in a panel with a legend."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas, distribution, surfaces
from semivc.reports.figures.look import Look
from semivc.reports.figures.surfaces import SurfacePanel

_TAG = "curve:"
_CENTRE = "Bands' centre: less smoothed, so less biased"
# The centre is drawn if it leaves the estimate by this share of the band's width.
_VISIBLE = 0.02
_MOST_POINTS = 4000

# The artists that the key under a figure explains, by what it calls them.
Key = dict[str, Any]


@dataclass(frozen=True)
class Line:
    """A curve and what goes with it.

    Attributes
    ----------
    bands : dict
        By kind, a frame of ``estimate``, ``lower`` and ``upper``, by index.
    simpler : DataFrame, optional
        The same for the constant or straight fit.
    residuals : DataFrame, optional
        Partial residuals as ``estimate``, by index; their means in bins if `binned`.
    """

    name: str
    bands: dict[str, pd.DataFrame]
    simpler: pd.DataFrame | None = None
    residuals: pd.DataFrame | None = None
    binned: bool = False


@dataclass(frozen=True)
class CurvePanel:
    """What one panel shows. The `rug` is where the data lie."""

    lines: tuple[Line, ...]
    title: str
    xlabel: str
    axis: canvas.ValueAxis
    rug: pd.Index | None = None
    note: str = ""


def _drawn(panel: Any) -> list[Any]:
    """The curves already on a panel, from this call or an earlier one."""
    return [line for line in panel.lines if (line.get_gid() or "").startswith(_TAG)]


def _centre(panel: Any, band: pd.DataFrame) -> Key:
    """The middle of a band, where it leaves the estimate."""
    scale = panel.yaxis.get_transform()
    lower, upper, estimate = (
        scale.transform(band[key].to_numpy()) for key in ("lower", "upper", "estimate")
    )
    centre = (lower + upper) / 2
    if not (np.abs(centre - estimate) > _VISIBLE * (upper - lower).max()).any():
        return {}
    x, y = canvas.positions(band.index), scale.inverted().transform(centre)
    return {_CENTRE: panel.plot(x, y, lw=0.9, ls=":", color=canvas.INK, label=_CENTRE)[0]}


def _simpler(panel: Any, fit: pd.DataFrame, colour: str, look: Look) -> Key:
    x, shape = canvas.positions(fit.index), "Straight" if look.constant == "linear" else "Constant"
    name = f"{shape} fit, {look.band_name('interval')}"
    for limit in ("lower", "upper"):
        panel.plot(x, fit[limit], color=colour, lw=0.7, ls=(0, (2, 2)))
    look_of_line = {"color": colour, "lw": 1.3, "ls": (0, (6, 2)), "label": canvas.literal(name)}
    return {name: panel.plot(x, fit["estimate"], **look_of_line)[0]}


def _residuals(panel: Any, rows: pd.DataFrame, binned: bool, colour: str) -> Key:
    rows = rows.iloc[canvas.thinned(len(rows), _MOST_POINTS)]
    name, faint = "Partial residuals", float(np.clip(10 / np.sqrt(len(rows) + 1), 0.15, 0.6))
    dots: dict[str, Any] = {"s": 7, "color": colour, "lw": 0, "alpha": faint, "zorder": 1.5}
    if binned:
        name, dots = f"{name}, in bins", {"s": 20, "c": "white", "ec": colour, "zorder": 2.5}
    return {name: panel.scatter(canvas.positions(rows.index), rows["estimate"], label=name, **dots)}


def _line(panel: Any, line: Line, look: Look, alone: bool) -> Key:
    widest, style = line.bands[look.kinds[0]], canvas.style(len(_drawn(panel)))
    x, key = canvas.positions(widest.index), Key()
    if alone:
        for kind, colour in zip(look.kinds, (canvas.BAND, canvas.INNER)):
            name = look.band_name(kind)
            area = canvas.shade(
                panel, x, line.bands[kind], color=colour, label=canvas.literal(name)
            )
            key = {name: area, **key}
    else:
        canvas.shade(panel, x, widest, color=style["color"], alpha=0.15)
    name = "Estimate" if alone else canvas.literal(line.name)
    (curve,) = panel.plot(x, widest["estimate"], lw=1.8, label=name, gid=_TAG + line.name, **style)
    if alone:
        key = {"Estimate": curve, **key, **(_centre(panel, widest) if look.notes else {})}
    if line.simpler is not None:
        key |= _simpler(panel, line.simpler, canvas.ACCENT if alone else style["color"], look)
    if line.residuals is not None:
        colour = canvas.GREY if alone else style["color"]
        key |= _residuals(panel, line.residuals, line.binned, colour)
    return key


def _panel(panel: Any, shown: CurvePanel, look: Look) -> Key:
    earlier, key = _drawn(panel), Key()
    alone = len(shown.lines) == 1 and not earlier
    if shown.axis.ratios:
        canvas.ratio_axis(panel, "y")
    for line in shown.lines:
        key = _line(panel, line, look, alone) | key
    if (null := look.null(shown.axis.zero)) is not None:
        canvas.null_line(panel, null)
        panel.update_datalim([(0, null)], updatex=False)
    if shown.rug is not None and look.distribution == "rug":
        distribution.rug(panel, shown.rug)
    elif shown.rug is not None and look.distribution:
        distribution.histogram(panel, shown.rug)
        distribution.make_room(panel)
    canvas.ticks(panel.xaxis, shown.lines[0].bands[look.kinds[0]].index)
    before = panel.get_title()
    canvas.label(panel, shown.xlabel, shown.axis.label, shown.title)
    if earlier:
        # A title that we gave the first curve would be wrong now that another has joined it.
        panel.set_title("" if panel.title.get_gid() == before else before, fontsize=11)
    else:
        panel.title.set_gid(panel.get_title())
    canvas.footnote(panel, shown.note)
    if not alone:
        entries = [(line, line.get_gid().removeprefix(_TAG)) for line in _drawn(panel)]
        canvas.legend(panel, entries, ncols=1 + len(entries) // 9)
    return key


def draw(shown: Sequence[CurvePanel | SurfacePanel], look: Look, ax: Any) -> Any:
    """A figure with these panels."""
    maps = [one for one in shown if isinstance(one, SurfacePanel)]
    noted = any(one.note for one in shown)
    size = (5.1 if maps else 4.2, 3.9 if maps or noted else 3.3)
    figure, axes = canvas.panels(len(shown), ax, size)
    sharing: dict[Hashable, list[Any]] = {}
    key = Key()
    for panel, one in zip(axes, shown):
        group = one.axis.group
        if isinstance(one, SurfacePanel):
            together = [other for other in maps if other.axis.group == group] if group else [one]
            surfaces.draw(panel, one, together, look)
            continue
        key |= {name: a for name, a in _panel(panel, one, look).items() if name not in key}
        if group:
            sharing.setdefault(group, []).append(panel)
    for together in sharing.values():
        canvas.share_scale(together)
    if ax is None and len(maps) < len(shown):
        _explain(figure, key, look)
    return figure


def _explain(figure: Any, key: Key, look: Look) -> None:
    """Say under the figure what the shading and the lines mean."""
    from matplotlib.patches import Patch

    if (band := look.band_name(look.kinds[0])) not in key:
        key = {band: Patch(color=canvas.BAND), **key}
    # Text of 9 points has about 14 characters to the inch, and a sample takes the room of 8.
    width, height = figure.get_size_inches()
    names, columns = list(key), len(key)
    if sum(len(name) + 8 for name in names) > 14 * width:
        names, columns = [textwrap.fill(name, 28) for name in names], max(int(14 * width / 36), 1)
        figure.set_size_inches(width, height + 0.2 * ((len(key) - 1) // columns))
    canvas.legend(figure, list(zip(key.values(), names)), loc="outside lower center", ncols=columns)
