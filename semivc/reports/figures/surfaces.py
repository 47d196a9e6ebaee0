"""A surface as a contour map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.numerals import numerals
from semivc.reports.figures import canvas, distribution
from semivc.reports.figures.look import Look


@dataclass(frozen=True)
class SurfacePanel:
    """What one map shows.

    Attributes
    ----------
    band : DataFrame
        ``estimate``, ``lower`` and ``upper`` on a grid of both indices; NaN beyond the data.
    places : DataFrame, optional
        Both indices of the rows of the data.
    cropped : bool
        Whether to show no more than the rectangle in which the band is known.
    """

    band: pd.DataFrame
    title: str
    axis: canvas.ValueAxis
    places: pd.DataFrame | None = None
    note: str = ""
    cropped: bool = False


def _levels(together: Sequence[SurfacePanel]) -> Any:
    """Round contour levels that span all the maps of one colour scale."""
    from matplotlib.ticker import MaxNLocator

    values = pd.concat([one.band["estimate"] for one in together])
    return MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(values.min(), values.max())


def _hatch(panel: Any, x: Any, y: Any, shown: SurfacePanel, look: Look) -> str:
    """Hatch where the band excludes the reference, and say so."""
    if (null := look.null(not shown.axis.level)) is None:
        return ""
    lower, upper = (shown.band[limit].unstack(0).to_numpy() for limit in ("lower", "upper"))
    value = np.log(null) if shown.axis.ratios else null
    clearance = np.ma.masked_invalid(np.maximum(lower - value, value - upper))
    band, word = f"{look.band_name(look.kinds[0])} band", {0.0: "zero", 1.0: "one"}.get(null)
    word = word or f"{null:g}"
    if clearance.max() <= 0:
        return f"The {band} holds {word} everywhere."
    if clearance.min() > 0:
        return f"The {band} excludes {word} everywhere."
    hatched = panel.contourf(x, y, clearance, [0, np.inf], colors="none", hatches=["//"])
    hatched.set(edgecolor="#00000055", linewidth=0.8)
    return f"Hatched: the {band} excludes {word}."


def _rows(panel: Any, places: pd.DataFrame, kind: str) -> None:
    if kind == "histogram":
        for which, (_, column) in zip("xy", places.items()):
            distribution.histogram(panel, pd.Index(column), which)
        return
    some = places.iloc[canvas.thinned(len(places), 2000)]
    x, y = (canvas.positions(some.iloc[:, i]) for i in (0, 1))
    panel.scatter(x, y, s=np.clip(1000 / max(len(some), 1), 1, 5), color="black", alpha=0.45, lw=0)


def draw(panel: Any, shown: SurfacePanel, together: Sequence[SurfacePanel], look: Look) -> None:
    """Colour the estimate, and hatch where its band excludes the reference."""
    from matplotlib.colors import CenteredNorm

    estimate = shown.band["estimate"].unstack(0)
    across, up = estimate.columns, estimate.index
    x, y, levels = canvas.positions(across), canvas.positions(up), _levels(together)
    colours: dict[str, Any] = {"cmap": "viridis"}
    if shown.axis.zero:
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm(0, 1.15 * np.abs(levels).max())}
    heights = np.ma.masked_invalid(estimate.to_numpy())
    filled = panel.contourf(x, y, heights, levels, **colours)
    panel.contour(x, y, heights, levels, colors="white", linewidths=0.4, linestyles="solid")
    bar = panel.figure.colorbar(filled, ax=panel, label=canvas.literal(shown.axis.label, 38))
    if shown.axis.ratios:  # The colours stay even in the logarithm.
        bar.set_ticks(levels[::2], labels=numerals(np.exp(levels[::2]), digits=3))

    verdict = _hatch(panel, x, y, shown, look)
    if shown.places is not None and look.distribution:
        _rows(panel, shown.places, look.distribution)
    if shown.cropped:
        rows, columns = np.nonzero(estimate.notna().to_numpy())
        panel.set(xlim=x[[columns.min(), columns.max()]], ylim=y[[rows.min(), rows.max()]])
    canvas.ticks(panel.xaxis, across)
    canvas.ticks(panel.yaxis, up)
    canvas.label(panel, canvas.axis_name(across), canvas.axis_name(up), shown.title)
    canvas.footnote(panel, f"{verdict}\n{shown.note}".strip())
