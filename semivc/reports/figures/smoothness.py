"""The criterion that chose a fit's smoothness."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from semivc.reports.figures import canvas

# Beyond this much deviance the evidence is overwhelming, and the minimum would be flattened.
_DEVIANCE_SHOWN = 60


def profiles(shown: Sequence[pd.Series], ax: Any) -> Any:
    """A panel for each penalty's deviance by edf, whose last entry is the chosen one."""
    figure, axes = canvas.panels(len(shown), ax)
    for panel, one in zip(axes, shown):
        deviance, chosen = one.iloc[:-1] - one.min(), one.iloc[-1] - one.min()
        panel.plot(deviance.index, deviance, color=canvas.INK)
        canvas.mark(panel, one.index[-1], chosen)
        if deviance.max() > _DEVIANCE_SHOWN:
            panel.set_ylim(-2, max(_DEVIANCE_SHOWN, 1.2 * chosen))
        ylabel = "REML deviance above its minimum"
        canvas.label(panel, "Effective degrees of freedom", ylabel, str(one.name))
    return figure


def search(scores: pd.Series, chosen: float, ax: Any) -> Any:
    """Cross-validation scores by bandwidth."""
    from matplotlib.ticker import LogLocator

    figure, (panel,) = canvas.panels(1, ax)
    panel.plot(scores.index, scores, "o-", color=canvas.INK, ms=4)
    panel.axvline(chosen, color=canvas.ACCENT, lw=1, label=f"Best: {chosen:.3g}")
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")
    panel.legend(frameon=False)
    canvas.label(panel, str(scores.index.name), "Cross-validation error")
    return figure


def no_search(reason: str, ax: Any) -> Any:
    """A panel that says why there is nothing to draw."""
    figure, (panel,) = canvas.panels(1, ax)
    text = f"{reason}\nNo search was made."
    panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)
    panel.set_axis_off()
    return figure
