"""Each cluster's influence: as spikes, or as its move along a curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.reports.figures import canvas

# So many of the largest are named, and so many are drawn.
_NAMED, _SPIKES, _LINES = 3, 5000, 200


def _largest(sizes: pd.Series, count: int) -> Any:
    return np.argsort(-sizes.abs().fillna(0).to_numpy(), kind="stable")[:count]


def _spikes(panel: Any, values: pd.Series) -> None:
    drawn = _largest(values, _SPIKES)
    panel.vlines(drawn + 1, 0, values.iloc[drawn], color=canvas.INNER, lw=1.2)
    # The names go to the left, above and to the right, so that neighbours' do not overlap.
    sides = [((-4, 0), "right"), ((0, 8), "center"), ((4, 0), "left")]
    for i in drawn[:_NAMED]:
        value, (offset, side) = values.iloc[i], sides[int((drawn[:_NAMED] < i).sum())]
        panel.plot(i + 1, value, "o", color=canvas.ACCENT, ms=4)
        look = {"textcoords": "offset points", "ha": side, "va": "center", "fontsize": 8}
        panel.annotate(canvas.literal(values.index[i]), (i + 1, value), offset, **look)
    panel.margins(0.1)
    canvas.null_line(panel)
    canvas.label(panel, f"{values.index.name}, by position", str(values.name))


def _moves(panel: Any, name: str, moves: pd.DataFrame) -> None:
    drawn, x = _largest(moves.abs().max(), _LINES), canvas.positions(moves.index)
    panel.plot(x, moves.iloc[:, drawn[_NAMED:]], color=canvas.INNER, lw=0.6, alpha=0.7)
    entries = [
        (panel.plot(x, moves.iloc[:, i], lw=1.6, **canvas.style(rank))[0], moves.columns[i])
        for rank, i in enumerate(drawn[:_NAMED])
    ]
    canvas.legend(panel, entries, str(moves.columns.name))
    canvas.ticks(panel.xaxis, moves.index)
    canvas.label(panel, canvas.axis_name(moves.index), name)


def draw(shown: Sequence[pd.Series | tuple[str, pd.DataFrame]], ax: Any) -> Any:
    """A panel for each: a value by cluster, or a named frame with a column a cluster."""
    figure, axes = canvas.panels(len(shown), ax, (6.2, 3.6) if len(shown) == 1 else (4.4, 3.4))
    for panel, one in zip(axes, shown):
        if isinstance(one, tuple):
            _moves(panel, *one)
        else:
            _spikes(panel, one)
    return figure
