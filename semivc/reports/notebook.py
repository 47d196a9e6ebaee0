"""How results show in a notebook: once, as a table or a picture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from semivc.reports.render import Report, Table
from semivc.reports.text import freedom, number, pvalue


def _forget(figure: Any, **_: Any) -> dict[str, Any]:
    import matplotlib.pyplot as plt

    plt.close(figure)
    return {}


def shown_once(figure: Any) -> Any:
    """A notebook shows a cell's value, and then every figure that is open. So a figure closes as it
    is shown for a value. It can still be changed, saved and shown again."""
    import matplotlib

    if "inline" in matplotlib.get_backend() and hasattr(figure, "number"):
        figure._repr_mimebundle_ = partial(_forget, figure)
    return figure


def _cell(name: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if name.lower().startswith(("p>", "pvalue")):
        return pvalue(value)
    return freedom(value) if name.startswith("df") else number(value)


def frame_html(title: str, frame: pd.DataFrame, notes: Sequence[str] = ()) -> str:
    """A table of tests, in which names stay text."""
    names = list(map(str, frame.columns))
    rows = [[str(label), *map(_cell, names, values)] for label, *values in frame.itertuples()]
    return Report(title, "", [Table(["", *names], rows)], notes).as_html()


def one_test_html(null: str, figures: Mapping[str, float]) -> str:
    """One test, under its null hypothesis."""
    shown = {name: _cell(name, float(value)) for name, value in figures.items() if pd.notna(value)}
    table = Table(list(shown), [list(shown.values())], "r" * len(shown))
    return Report(f"Null hypothesis: {null}", "", [table], []).as_html()
