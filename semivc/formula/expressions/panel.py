"""Lags, leads and differences, by time within the unit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.groupings import innermost
from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula.data import dtypes, factors, times
from semivc.formula.data.columns import Columns
from semivc.formula.expressions import arithmetic
from semivc.formula.expressions.variables import Shift, Variable

# Some variables' values on the rows where their columns are complete, and those rows.
Evaluate = Callable[[Sequence[Variable], Columns], tuple[list[Any], Array]]
_SECOND, _DAY = 10**6, 86_400 * 10**6


def shifts_of(variables: Iterable[Variable], skip: Iterable[Any] = ()) -> list[Shift]:
    """The shifts behind some variables, each after those it reads, and less the ones to `skip`."""
    found = []
    for variable in variables:
        for shift in variable.shifts:
            if shift.name not in skip:
                found += [*shifts_of([shift.source], skip), shift]
    return found


def _microseconds(values: pd.Series) -> Array:
    """Daily times go by the wall clock, so that summer time opens no gap."""
    if values.dtype.kind == "M" and values.dt.tz is not None:
        wall = values.dt.tz_localize(None)
        daily = (wall - wall.dt.normalize()).nunique() == 1
        values = wall if daily else values.dt.tz_convert(None)
    return values.dt.as_unit("us").to_numpy().view(np.int64)


@dataclass(frozen=True)
class Panel:
    """The unit and the time that lags go by.

    If the time is `dated`, one period is `step` microseconds, or months if `monthly`.
    """

    unit: tuple[Variable, ...]
    time: Variable
    monthly: bool = False
    step: int = 1
    dated: bool = False

    @classmethod
    def learn(
        cls, units: list[list[Variable]], time: Variable, columns: Columns, evaluate: Evaluate
    ) -> Panel:
        """The innermost of the `units`, and the longest period that fits between all the dates."""
        position = 0
        if len(units) > 1:
            values, rows = evaluate([part for unit in units for part in unit], columns)
            parts = iter(values)
            made = [
                factors.factor([p.name for p in unit], [next(parts) for _ in unit], int(rows.sum()))
                for unit in units
            ]
            position = innermost([each.rows for each in made])
        unit = tuple(units[position]) if units else ()
        values = pd.Series(evaluate([time], columns)[0][0])
        if values.dtype.kind not in ("m", "M"):
            return cls(unit, time)
        values = values.drop_duplicates()
        monthly = values.dtype.kind == "M" and times.is_monthly(values)
        ticks = times.months(values) if monthly else _microseconds(values)
        return cls(unit, time, monthly, max(int(np.gcd.reduce(ticks - ticks[0])), 1), True)

    def describe(self) -> str:
        """A note on what lags go by."""
        note = f"Lags, leads and differences go by {self.time.name}"
        if self.unit:
            note += f" within {':'.join(part.name for part in self.unit)}"
        if not self.dated:
            return f"{note}."
        size, word = (_DAY, "day") if self.step >= _DAY else (_SECOND, "second")
        if self.monthly:
            size, word = 1, "month"
        word += "" if self.step == size else "s"
        return f"{note}, in periods of {self.step / size:g} {word}."

    def _ticks(self, value: Any) -> Array:
        values = pd.Series(value)
        if times.is_period(values):
            return values.array.asi8
        if self.monthly and values.dtype.kind == "M":
            return times.months(values)
        if values.dtype.kind in ("m", "M"):
            return _microseconds(values)
        if values.dtype == "category" and values.cat.categories.dtype.kind in "if":
            values = values.astype(float)
        odd = values[values % 1 != 0] if values.dtype.kind in ("i", "f") else values
        if len(odd):
            raise DataError(
                f"time={self.time.name!r} has values such as {odd.tolist()[0]!r}, so the period "
                "before one is not known. Number the periods 1, 2, 3, or give dates or Periods."
            )
        return values.to_numpy(np.int64)

    def _finder(self, columns: Columns, evaluate: Evaluate) -> Callable[[int], Array]:
        """A function from a number of periods to each row's row that long ago, or -1."""
        (*parts, time), placed = evaluate([*self.unit, self.time], columns)
        rows, names = np.flatnonzero(placed), [part.name for part in self.unit]
        unit = factors.factor(names, parts, len(rows)) if parts else None
        position, ticks = pd.factorize(self._ticks(time))
        start = unit.rows.codes.astype(np.int64) * len(ticks) if unit else 0
        keys = pd.Index(start + position)
        if not keys.is_unique:
            row = int(keys.duplicated().argmax())
            who = f"{unit.name} {unit.label(row)!r} has" if unit else "The data has"
            raise DataError(
                f"{who} more than one row at {self.time.name} {pd.Series(time).iloc[row]}, "
                "so its lags are not defined. Remove the repeats, or name the unit that has one "
                "row a period: in the first fe term, in a bar, or with groups=."
            )

        def find(steps: int) -> Array:
            earlier = pd.Index(ticks).get_indexer(ticks - steps * self.step)[position]
            found = keys.get_indexer(np.where(earlier < 0, -1, start + earlier))
            result = np.full(len(placed), -1)
            result[rows] = np.where(found < 0, -1, rows[found])
            return result

        return find

    def extend(self, columns: Columns, shifts: Sequence[Shift], evaluate: Evaluate) -> Columns:
        """The columns, and one more for each shift, which is missing where its period is."""
        find, extended = self._finder(columns, evaluate), dict(columns)
        for shift in shifts:
            (value,), known = evaluate([shift.source], extended)
            if np.shape(value)[1:] not in ((), (1,)):
                raise DataError(f"{shift.name} needs one number a row. Put the shift innermost.")
            values = dtypes.unboxed(value if np.ndim(value) < 2 else np.ravel(value))
            if len(values) != known.sum():
                raise DataError(f"{shift.source.name!r} does not give a value for each row.")
            # Each row's place among the `known` ones; the last entry serves rows with no source.
            place = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)
            own, source = place[:-1], place[find(shift.steps)]
            rows = np.flatnonzero((source >= 0) & ((own >= 0) | (not shift.difference)))
            moved = values.iloc[source[rows]].set_axis(rows)
            if shift.difference:
                if dtypes.is_factor(value) and dtypes.dtype_kind(value) != "b":
                    raise DataError(f"{shift.name} needs numbers, but is given text or categories.")
                with np.errstate(all="ignore"):
                    moved = arithmetic.operate("sub", values.iloc[own[rows]].set_axis(rows), moved)
            extended[shift.name] = _whole_column(moved, len(known))
        return extended


def _whole_column(values: pd.Series, length: int) -> pd.Series:
    """A whole column from some of its rows, keeping integers and booleans what they are."""
    if values.dtype.kind == "f":
        # The logarithm of a negative number is a fault to report, not a row to drop.
        values = values.fillna(np.inf)
    elif values.dtype.kind in "biu":
        values = pd.Series(pd.array(values.to_numpy()), index=values.index)
    return values.reindex(pd.RangeIndex(length))
