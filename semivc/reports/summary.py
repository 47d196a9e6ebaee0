"""The layout of one fit's summary, from labelled rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any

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

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row)) for row in self.rows)

    def frame(self) -> pd.DataFrame:
        """The rows as a DataFrame."""
        return pd.DataFrame(list(self.rows), columns=list(self.columns))


@dataclass(frozen=True)
class Contents:
    """What a summary shows. The sheets are those of ``tidy``.

    `left` and `right` are the header's two columns. The first `n_constant` rows of `params` are
    constants, and the rest index coefficients. An `ordered` family has thresholds.
    """

    title: str
    formula: str
    left: Mapping[str, str]
    right: Mapping[str, str]
    factors: Sheet
    params: Sheet
    n_constant: int
    use_t: bool
    with_df: bool
    alpha: float
    tests: Sheet
    family: Sheet
    ordered: bool
    variance: Sheet
    first_stage: pd.DataFrame | None
    notes: Sequence[str]


def report(shown: Contents) -> Report:
    """Header, factors, parameters, curves, variance components, first stage and notes."""
    limits = [f"[{shown.alpha / 2:g}", f"{1 - shown.alpha / 2:g}]"]
    factors = [list(map(str, row)) for row in shown.factors.rows]
    tables = [
        Table(None, _header(shown)),
        Table(["Factors", "effects", "levels", "structure"], factors),
        *_parameters(shown, limits),
        _curves(shown.tests),
        _components("Thresholds" if shown.ordered else "Family parameters", shown.family, limits),
        _components("Variance components", shown.variance, limits),
        *([] if shown.first_stage is None else [_first_stage(shown.first_stage)]),
    ]
    return Report(shown.title, shown.formula, tables, shown.notes)


def _header(shown: Contents) -> list[tuple[str, ...]]:
    pairs = itertools.zip_longest(shown.left.items(), shown.right.items(), fillvalue=("", ""))
    return [(*a, *b) for a, b in pairs]


def _parameters(shown: Contents, limits: list[str]) -> list[Table]:
    letter, with_df = "t" if shown.use_t else "z", shown.with_df
    header = ["coef", "std err", *(["df"] if with_df else []), letter, f"P>|{letter}|", *limits]
    rows = []
    for row in (SimpleNamespace(**row) for row in shown.params):
        # As many decimals as the standard error warrants, so that a row reads at one precision.
        decimals = max(2 - math.floor(math.log10(row.se)), 0) if 0 < row.se < math.inf else 99
        plain = decimals < 8 and abs(row.estimate) < 1e8
        coef, se, lower, upper = (
            f"{v:.{decimals}f}" if plain else number(v)
            for v in (row.estimate, row.se, row.lower, row.upper)
        )
        df = [format(row.df, ".1f" if row.df < 10 else ".0f")] if with_df else []
        t = row.statistic
        test = [f"{t:.2f}" if abs(t) < 1e6 else number(t), pvalue(row.pvalue)]
        rows.append([row.term, coef, se, *df, *test, lower, upper])
    k = shown.n_constant
    return [Table(["Constants", *header], rows[:k]), Table(["Index", *header], rows[k:])]


def _curves(tests: Sheet) -> Table:
    rows = [
        [row["curve"], row["index"], number(row["min"]), number(row["max"]), f"{row['edf']:.1f}"]
        + [pvalue(row[key]) for key in ("p_zero", "p_constant", "p_linear")]
        for row in tests
    ]
    return Table(["Curves", "index", "min", "max", "edf", "P(zero)", "P(const)", "P(linear)"], rows)


def _first_stage(frame: pd.DataFrame) -> Table:
    # With one instrumented column, the conditional F is the plain one.
    columns = {"F": "F", "conditional_F": "conditional F", "partial_r2": "partial R-squared"}
    keys = [key for key in columns if len(frame) > 1 or key != "conditional_F"]
    rows = [[name, *(number(row[key], 3) for key in keys)] for name, row in frame.iterrows()]
    return Table(["First stage", *(columns[key] for key in keys)], rows)


def _components(title: str, sheet: Sheet, limits: list[str]) -> Table:
    """Estimates with whichever of errors, limits and correlations they have."""
    rows = [
        [row["term"], number(row["estimate"])]
        + [number(row.get(key, math.nan), 3) for key in ("se", "lower", "upper")]
        + ["" if math.isnan(corr := row.get("correlation", math.nan)) else f"{corr:.3f}"]
        for row in sheet
    ]
    header = [title, "estimate", "std err", *limits, "corr"]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return Table([header[i] for i in used], [[row[i] for i in used] for row in rows])


class FrameSummary(summary2.Summary):
    """statsmodels' summary of DataFrames, with HTML and LaTeX in which names stay text."""

    def __init__(self, shown: Contents, float_format: str) -> None:
        super().__init__()
        letter, alpha = "t" if shown.use_t else "z", shown.alpha
        columns = ["estimate", "se", "statistic", "pvalue", "lower", "upper"]
        names = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2}", f"{1 - alpha / 2}]"]
        self.add_title(shown.title)
        self.add_df(pd.DataFrame(_header(shown)), index=False, header=False, align="l")
        frames = [
            shown.params.frame().set_index("term")[columns].set_axis(names, axis=1),
            shown.tests.frame().set_index("curve"),
            shown.family.frame().set_index("term"),
            shown.variance.frame().set_index("term").drop(columns="group"),
            shown.factors.frame().set_index("factor").astype(str),
            *([] if shown.first_stage is None else [shown.first_stage]),
        ]
        for frame in frames:
            if len(frame):
                frame = frame.rename_axis(None).dropna(axis=1, how="all")
                self.add_df(frame, float_format=float_format)
        for note in shown.notes:
            self.add_text(note)

    def _report(self) -> Report:
        tables = []
        for frame, settings in zip(self.tables, self.settings):
            style = settings["float_format"]
            rows = [
                [str(label), *(style % v if isinstance(v, Real) else str(v) for v in values)]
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
