"""The tables of one fit's summary, from the rows of ``tidy``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from semivc.reports.grid import Table
from semivc.reports.render import Report
from semivc.reports.text import number, pvalue


@dataclass(frozen=True)
class Sheet:
    """Rows under named columns. Making DataFrames of them would slow a small fit by a fifth."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def frame(self) -> pd.DataFrame:
        """The rows as a DataFrame."""
        return pd.DataFrame(list(self.rows), columns=list(self.columns))


def parameters(
    params: Sheet, k: int, use_t: bool, with_df: bool, limits: list[str], title: str
) -> list[Table]:
    """A table of the first `k` rows, which are constants, and one of the index coefficients."""
    letter = "t" if use_t else "z"
    rows = []
    for term, estimate, se, df, t, p, lower, upper in params.rows:
        # As many decimals as the standard error warrants, so that a row reads at one precision.
        decimals = max(2 - math.floor(math.log10(se)), 0) if 0 < se < math.inf else 99
        plain = decimals < 8 and abs(estimate) < 1e8
        cells = [f"{v:.{decimals}f}" if plain else number(v) for v in (estimate, se, lower, upper)]
        freedom = [format(df, ".1f" if df < 10 else ".0f")] if with_df else []
        statistic = f"{t:.2f}" if abs(t) < 1e6 else number(t)
        rows.append([term, *cells[:2], *freedom, statistic, pvalue(p), *cells[2:]])
    header = ["coef", "std err", *(["df"] if with_df else []), letter, f"P>|{letter}|", *limits]
    return [Table([title, *header], rows[:k]), Table(["Index", *header], rows[k:])]


def hazard_ratios(params: Sheet, limits: list[str]) -> Table:
    """The exponentials of the same estimates and limits."""
    with np.errstate(over="ignore"):
        rows = [[row[0], *map(number, np.exp([row[1], *row[-2:]]))] for row in params.rows]
    return Table(["Hazard ratios", "exp(coef)", *limits], rows)


def curves(tests: Sheet, names: list[str], title: str) -> Table:
    """Each curve's range, flexibility and tests."""
    rows = [
        [name, index, number(least), number(most), f"{edf:.1f}", *map(pvalue, pvalues)]
        for name, (_, index, least, most, edf, *pvalues) in zip(names, tests.rows)
    ]
    return Table([title, "index", "min", "max", "edf", "P(zero)", "P(const)", "P(linear)"], rows)


def first_stage(frame: pd.DataFrame) -> Table:
    """The F statistics. With one instrumented column, the conditional F is the plain one."""
    columns = {"F": "F", "conditional_F": "conditional F", "partial_r2": "partial R-squared"}
    keys = [key for key in columns if len(frame) > 1 or key != "conditional_F"]
    rows = [[name, *(number(row[key], 3) for key in keys)] for name, row in frame.iterrows()]
    return Table(["First stage", *(columns[key] for key in keys)], rows)


def components(title: str, sheet: Sheet, limits: list[str]) -> Table:
    """Estimates with whichever of errors, limits and correlations they have."""
    named = (dict(zip(sheet.columns, row)) for row in sheet.rows)
    rows = [
        [row["term"], number(row["estimate"])]
        + [number(row.get(key, math.nan), 3) for key in ("se", "lower", "upper")]
        + ["" if math.isnan(corr := row.get("correlation", math.nan)) else f"{corr:.3f}"]
        for row in named
    ]
    header = [title, "estimate", "std err", *limits, "corr"]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return Table([header[i] for i in used], [[row[i] for i in used] for row in rows])


def _cell(value: Any, style: str) -> str:
    if not isinstance(value, Real):
        return str(value)
    return "" if math.isnan(value) else style % value


class FrameSummary(summary2.Summary):
    """statsmodels' summary of DataFrames, with HTML and LaTeX in which names stay text."""

    def _report(self) -> Report:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            style = settings["float_format"]
            rows = [
                [str(label), *(_cell(value, style) for value in values)]
                for label, *values in frame.itertuples()
            ]
            header, sides = ["", *map(str, frame.columns)], "l" + settings["align"] * frame.shape[1]
            if not settings["index"]:
                header, sides, rows = header[1:], sides[1:], [row[1:] for row in rows]
            tables.append(Table(header if settings["header"] else None, rows, sides))
        return Report(self.title or "", "", tables, self.extra_txt)

    def as_text(self) -> str:
        """The summary as plain text."""
        return self._report().as_text()

    def as_html(self) -> str:
        """The summary as HTML."""
        return self._report().as_html()

    def as_latex(self, label: str = "") -> str:
        """The summary as LaTeX, which needs booktabs. With a `label` it floats."""
        return self._report().as_latex(label)
