"""What all figures share: a grid of panels, colours, and labels that stay text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.reports.notebook import shown_once
from semivc.reports.text import latex_text

INK, BAND, INNER, GREY, ACCENT = "#14365c", "#d3e1f0", "#9dbcdd", "#666666", "#b5442e"
# After our own ink come Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = (INK, "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#e69f00", "#777777")
_DASHES = ("-", "--", "-.", ":")
MOST_LINES = len(_COLOURS) * len(_DASHES)


@dataclass(frozen=True)
class ValueAxis:
    """The vertical axis of a curve, or the colour bar of a surface.

    `zero` says that zero means "no effect", or one if the values are `ratios`. Panels of one
    `group`, if it is given, share a range.
    """

    label: str
    zero: bool
    group: Hashable = None
    ratios: bool = False

    @property
    def level(self) -> bool:
        """Whether it shows a baseline or a mean, for which no value is special."""
        return isinstance(self.group, tuple) and self.group[0] == "level"


def panels(
    count: int, ax: Any = None, size: tuple[float, float] = (4.2, 3.3)
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes in a grid, or the caller's own."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(hasattr(one, "plot") for one in axes):
            raise SemivcError("ax= takes Matplotlib axes, such as those from plt.subplots().")
        if len(axes) < count:
            raise SemivcError(
                f"This plot has {count} panels, but ax= has {len(axes)}. Pass more axes or choose "
                "fewer curves."
            )
        return shown_once(axes[0].figure), axes[:count]
    import matplotlib.pyplot as plt

    columns = min(count, 2 if count == 4 else 3 if count < 13 else 4)
    rows = math.ceil(count / columns)
    figure = plt.figure(
        figsize=(max(size[0] * columns, 5.2), size[1] * rows + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return shown_once(figure), axes


def style(position: int) -> dict[str, str]:
    """The colour and dashes of one of several lines in a panel."""
    turn, colour = divmod(position, len(_COLOURS))
    return {"color": _COLOURS[colour], "ls": _DASHES[turn % len(_DASHES)]}


def literal(text: Any, width: int = 0) -> str:
    """Text that Matplotlib will not read as mathematics or TeX, in lines of at most `width`."""
    from matplotlib import rcParams

    text = str(text)
    if width:
        text = "\n".join(textwrap.fill(line, width) for line in text.splitlines())
    if rcParams["text.usetex"]:
        return "\n".join(map(latex_text, text.splitlines()))
    return text.replace("$", r"\$")


def label(panel: Any, x: str, y: str, title: str = "") -> None:
    """Label a panel."""
    panel.set(xlabel=literal(x, 52), ylabel=literal(y, 38))
    panel.set_title(literal(title, 44), fontsize=11)


def legend(owner: Any, entries: Sequence[tuple[Any, Any]], title: str = "", **options: Any) -> None:
    """A legend of (artist, name) pairs on a panel or a figure."""
    # Matplotlib leaves out a name that starts with an underscore, so names are set afterwards.
    artists = [artist for artist, _ in entries]
    settings = {"frameon": False, "fontsize": 9, "title_fontsize": 9} | options
    box = owner.legend(artists, ["-"] * len(entries), title=literal(title) or None, **settings)
    for text, (_, name) in zip(box.get_texts(), entries):
        text.set_text(literal(name))


def footnote(panel: Any, text: str, width: int = 62) -> None:
    """Small print under a panel's x label."""
    if text:
        panel.annotate(
            literal(text, width),
            (0.5, 0),
            xycoords=panel.xaxis.label,
            xytext=(0, -4),
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=8,
            color=GREY,
        )


def mark(panel: Any, x: float, y: float) -> None:
    """Pick out the chosen point."""
    panel.plot(x, y, "o", color=ACCENT, zorder=3)
    panel.annotate(
        "chosen", (x, y), xytext=(0, 6), textcoords="offset points", color=ACCENT, ha="center"
    )


def null_line(panel: Any, value: float = 0) -> None:
    """A dashed line at the value of no effect."""
    panel.axhline(value, color=GREY, lw=0.8, ls="--")


def ratio_axis(panel: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, so that a half is as far from one as two is."""
    from matplotlib import ticker

    class Round(ticker.LogLocator):
        """Round ticks that stay few, whether the axis spans a tenth or many decades."""

        def tick_values(self, vmin: float, vmax: float) -> Any:
            if vmax < 4 * vmin:
                return ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
            subs = (1, 2, 5) if vmax < 200 * vmin else (1,)
            return ticker.LogLocator(subs=subs, numticks=7).tick_values(vmin, vmax)

    panel.set(**{f"{which}scale": "log"})
    axis = getattr(panel, f"{which}axis")
    axis.set_major_locator(Round())
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def thinned(count: int, most: int = 5000) -> Array:
    """Evenly spread positions among `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def positions(values: pd.Index | pd.Series) -> Array:
    """Numbers, dates or durations as Matplotlib takes them."""
    axis = pd.Index(values)
    if axis.dtype.kind == "m":
        return (axis / pd.Timedelta(days=1)).to_numpy()
    return (axis.tz_localize(None) if axis.dtype.kind == "M" else axis).to_numpy()


def axis_name(values: pd.Index | pd.Series) -> str:
    """The label of an axis, with the unit that `positions` gives to durations."""
    return f"{values.name} (days)" if values.dtype.kind == "m" else str(values.name)


def ticks(axis: Any, values: pd.Index | pd.Series) -> None:
    """Short ticks for dates, and whole ones for an axis that runs between whole numbers."""
    from matplotlib import dates, ticker

    if values.dtype.kind == "M":
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    elif values.dtype.kind in "iuf" and axis.get_scale() == "linear":
        low, high = values.min(), values.max()
        whole = bool(low % 1 == 0 and high % 1 == 0 and high - low >= 3)
        bins: Any = 4 if max(abs(low), abs(high)) >= 1e4 else "auto"
        axis.set_major_locator(ticker.MaxNLocator(bins, steps=[1, 2, 5, 10], integer=whole))
        if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
            formatter.set_useOffset(False)


def shade(panel: Any, x: Array, band: pd.DataFrame, **look: Any) -> Any:
    """Fill between ``lower`` and ``upper``, and give that area.

    Where data are few a band can flare so widely that making room for it would flatten its
    curve. It then runs off the axis.
    """
    estimate, lower, upper = (band[name].to_numpy() for name in ("estimate", "lower", "upper"))
    before = panel.dataLim.frozen()
    area = panel.fill_between(x, lower, upper, lw=0, **look)
    if not (known := ~np.isnan(estimate)).any():
        return area
    scale = panel.yaxis.get_transform()
    estimate, lower, upper = (scale.transform(part[known]) for part in (estimate, lower, upper))
    room = max(3 * np.median(upper - lower), np.ptp(estimate))
    low, high = max(lower.min(), estimate.min() - room), min(upper.max(), estimate.max() + room)
    low, high = scale.inverted().transform(np.array([low, high]))
    panel.dataLim.intervaly = min(before.y0, low), max(before.y1, high)
    return area


def share_scale(axes: Sequence[Any]) -> None:
    """Give panels one vertical range, which still grows if more is drawn on them."""
    ends = [end for panel in axes for end in panel.dataLim.intervaly]
    for panel in axes:
        panel.update_datalim([(0, min(ends)), (0, max(ends))], updatex=False)
        panel.autoscale(axis="y")


def percent(alpha: float) -> str:
    """A band's coverage."""
    return f"{100 * (1 - alpha):g}%"
