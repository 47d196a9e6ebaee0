"""A surface as a contour map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas


@dataclass(frozen=True)
class SurfacePanel:
    """What one map shows.

    Attributes
    ----------
    band : DataFrame
        ``estimate``, ``lower`` and ``upper`` on a grid of both indices; NaN far from the data.
    places : DataFrame, optional
        Both indices of some rows of the data.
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


def draw(panel: Any, shown: SurfacePanel, together: Sequence[SurfacePanel], alpha: float) -> None:
    """Colour the estimate, and hatch where the simultaneous band excludes zero."""
    from matplotlib.colors import CenteredNorm

    estimate, lower, upper = (shown.band[c].unstack(0) for c in ("estimate", "lower", "upper"))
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
        bar.set_ticks(levels[::2], labels=[f"{ratio:.3g}" for ratio in np.exp(levels[::2])])

    clearance = np.ma.masked_invalid(np.maximum(lower.to_numpy(), -upper.to_numpy()))
    band = f"{canvas.percent(alpha)} simultaneous band"
    null = "one" if shown.axis.ratios else "zero"
    if clearance.max() <= 0:
        verdict = f"The {band} holds {null} everywhere."
    elif clearance.min() > 0:
        verdict = f"The {band} excludes {null} everywhere."
    else:
        verdict = f"Hatched: the {band} excludes {null}."
        hatched = panel.contourf(x, y, clearance, [0, np.inf], colors="none", hatches=["//"])
        hatched.set(edgecolor="#00000055", linewidth=0.8)
    if shown.places is not None:
        places = (canvas.positions(shown.places.iloc[:, i]) for i in (0, 1))
        size = np.clip(1000 / len(shown.places), 1, 5)
        panel.scatter(*places, s=size, color="black", alpha=0.45, lw=0)
    if shown.cropped:
        rows, columns = np.nonzero(estimate.notna().to_numpy())
        panel.set(xlim=x[[columns.min(), columns.max()]], ylim=y[[rows.min(), rows.max()]])
    canvas.ticks(panel.xaxis, across)
    canvas.ticks(panel.yaxis, up)
    canvas.label(panel, canvas.axis_name(across), canvas.axis_name(up), shown.title)
    canvas.footnote(panel, f"{verdict}\n{shown.note}".strip())
