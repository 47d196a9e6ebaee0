"""Curves with their bands: a panel each, or several in a panel with a legend."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas, surfaces
from semivc.reports.figures.surfaces import SurfacePanel

_TAG = "curve:"
_CENTRE = "Bands' centre: less smoothed, so less biased"
# The centre is drawn if it leaves the estimate by this share of the band's width.
_VISIBLE = 0.02


@dataclass(frozen=True)
class Line:
    """A curve and its two bands, as frames of ``estimate``, ``lower`` and ``upper`` by index."""

    name: str
    simultaneous: pd.DataFrame
    pointwise: pd.DataFrame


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


def _line(panel: Any, line: Line, alpha: float, alone: bool) -> None:
    x, look = canvas.positions(line.simultaneous.index), canvas.style(len(_drawn(panel)))
    if alone:
        for kind, colour in (("simultaneous", canvas.BAND), ("pointwise", canvas.INNER)):
            band, name = getattr(line, kind), f"{canvas.percent(alpha)} {kind}"
            canvas.shade(panel, x, band, color=colour, label=canvas.literal(name))
    else:
        canvas.shade(panel, x, line.simultaneous, color=look["color"], alpha=0.15)
    name = "Estimate" if alone else canvas.literal(line.name)
    panel.plot(x, line.simultaneous["estimate"], lw=1.8, label=name, gid=_TAG + line.name, **look)
    lower, upper, estimate = (line.simultaneous[key] for key in ("lower", "upper", "estimate"))
    scale = panel.yaxis.get_transform()
    lower, upper, estimate = (scale.transform(part.to_numpy()) for part in (lower, upper, estimate))
    centre = (lower + upper) / 2
    if alone and (np.abs(centre - estimate) > _VISIBLE * (upper - lower).max()).any():
        panel.plot(
            x,
            scale.inverted().transform(centre),
            lw=0.9,
            ls=":",
            color=look["color"],
            label=_CENTRE,
        )


def _rug(panel: Any, values: pd.Index) -> None:
    from matplotlib.collections import LineCollection

    x = panel.convert_xunits(canvas.positions(values))
    marks = LineCollection(
        [[(place, 0), (place, 0.025)] for place in np.asarray(x)],
        transform=panel.get_xaxis_transform(),
        color=canvas.INK,
        lw=0.6,
        alpha=0.35,
    )
    panel.add_collection(marks, autolim=False)


def _panel(panel: Any, shown: CurvePanel, alpha: float) -> None:
    earlier = _drawn(panel)
    alone = len(shown.lines) == 1 and not earlier
    if shown.axis.ratios:
        canvas.ratio_axis(panel, "y")
    for line in shown.lines:
        _line(panel, line, alpha, alone)
    if shown.axis.zero:
        canvas.null_line(panel, null := float(shown.axis.ratios))
        panel.update_datalim([(0, null)], updatex=False)
    if shown.rug is not None:
        _rug(panel, shown.rug)
    canvas.ticks(panel.xaxis, shown.lines[0].simultaneous.index)
    users_title = panel.get_title()
    canvas.label(panel, shown.xlabel, shown.axis.label, shown.title)
    if earlier:
        # A title that names the first curve would be wrong now that another has joined it.
        first = earlier[0].get_gid().removeprefix(_TAG)
        panel.set_title("" if canvas.literal(first) in users_title else users_title, fontsize=11)
    canvas.footnote(panel, shown.note)
    if not alone:
        entries = [(line, line.get_gid().removeprefix(_TAG)) for line in _drawn(panel)]
        canvas.legend(panel, entries, ncols=1 + len(entries) // 9)


def draw(shown: Sequence[CurvePanel | SurfacePanel], alpha: float, ax: Any) -> Any:
    """A figure with these panels."""
    maps = [one for one in shown if isinstance(one, SurfacePanel)]
    noted = any(one.note for one in shown)
    size = (5.1 if maps else 4.2, 3.9 if maps or noted else 3.3)
    figure, axes = canvas.panels(len(shown), ax, size)
    sharing: dict[Hashable, list[Any]] = {}
    for panel, one in zip(axes, shown):
        group = one.axis.group
        if isinstance(one, SurfacePanel):
            together = [other for other in maps if other.axis.group == group] if group else [one]
            surfaces.draw(panel, one, together, alpha)
            continue
        _panel(panel, one, alpha)
        if group:
            sharing.setdefault(group, []).append(panel)
    for together in sharing.values():
        canvas.share_scale(together)
    if ax is None:
        _key(figure, axes, alpha)
    return figure


def _key(figure: Any, axes: Sequence[Any], alpha: float) -> None:
    """Say under the figure what the shading means."""
    from matplotlib.patches import Patch

    counts = [len(_drawn(panel)) for panel in axes]
    if 1 in counts:
        artists = axes[counts.index(1)].get_legend_handles_labels()[0][:3]
        bands = [f"{canvas.percent(alpha)} {kind}" for kind in ("pointwise", "simultaneous")]
        entries = list(zip(artists[::-1], ["Estimate", *bands]))
        centres = [line for panel in axes for line in panel.lines if line.get_label() == _CENTRE]
        entries += [(line, _CENTRE) for line in centres[:1]]
    elif any(counts):
        entries = [(Patch(color=canvas.BAND), f"{canvas.percent(alpha)} simultaneous")]
    else:
        return
    canvas.legend(figure, entries, loc="outside lower center", ncols=3 if len(entries) < 4 else 2)
