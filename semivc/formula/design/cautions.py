"""Data that can be fitted, but are probably not what was meant. No threshold changes a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.formula.design.evaluate import Evaluator

_CYCLES = {"a day": 1.0, "a week": 7.0, "a year": 365.25}


def _is_total(values: Array, row: int) -> bool:
    """Whether one value is the sum of the others, and so much larger that this is no chance."""
    size = abs(values[row])
    for count in (100, row):  # a few rows usually rule it out
        if (2 * np.abs(values[: min(row, count)]) >= size).any():
            return False
    others = np.nan_to_num(np.delete(values, row))
    if np.count_nonzero(others) < 5 or size <= 2 * np.abs(others).max():
        return False
    return bool(abs(others.sum() - values[row]) < 1e-4 * size)  # a spreadsheet rounds


def _totals(rows: Evaluator, index: pd.Index) -> Iterator[str]:
    last = len(rows.keep) - 1 - int(rows.keep[::-1].argmax())
    for name, column in rows.read.items():
        if column.dtype.kind in "iuf" and _is_total(column.to_numpy(float, na_value=np.nan), last):
            yield (
                f"In the last row used, labelled {index[[last]].tolist()[0]!r}, {name!r} is the "
                "sum of all the other rows. If that is a row of totals, drop it."
            )
            return


def _years(rows: Evaluator) -> Iterator[str]:
    for name, clock in rows.clocks.items():
        if getattr(clock.example, "year", None) == 1:
            yield (
                f"{name!r} has dates in the year 1, which pandas gives to text that it reads as "
                "having no year. Convert the text with its format=, such as '%b-%y' for Jan-20."
            )


def _cycle(days: float) -> str | None:
    """The calendar's cycle of about that length. Twelve months of 31 days are 2% over a year."""
    return next((word for word, length in _CYCLES.items() if abs(days / length - 1) < 0.03), None)


def _periods(rows: Evaluator, design: Design) -> Iterator[str]:
    """Cycles of dates that seem to be counted in the data's own steps, and not in days."""
    for domain in design.terms.domains:
        if not (period := domain.period):
            continue
        name = design.terms.index_columns[domain.columns[0]]
        if rows.variables[name].origin is None:
            continue
        gaps = np.diff(np.unique(domain.points(design.x.index)))
        if not len(gaps):
            continue
        step = float(np.median(gaps))
        regular = np.mean(np.abs(gaps / step - 1) < 0.1) > 0.5
        stated = f"period={period:g} is in days, and {name} goes in steps of {step:.3g} days."
        if regular and not _cycle(period) and (meant := _cycle(period * step)):
            yield f"{stated} For {meant} write period={_CYCLES[meant]:g}."
        elif period < gaps.min():
            yield f"{stated} So short a cycle can hardly be seen. A year is period=365.25."


def data_cautions(rows: Evaluator, design: Design, index: pd.Index) -> list[str]:
    """Each is a warning, and a note of the summary."""
    return [*_totals(rows, index), *_years(rows), *_periods(rows, design)]
