"""Dates, durations and periods: as days, and read from new data as they were in the fit."""

from __future__ import annotations

import contextlib
import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError

DAY = pd.Timedelta(days=1)
_MONTH = 365.25 / 12
_GUESSES = "Could not infer format|Parsing dates in|.*mixed time zones"
_SCALARS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def is_period(value: Any) -> bool:
    """Whether a value is a column of pandas Periods."""
    return isinstance(getattr(value, "dtype", None), pd.PeriodDtype)


def is_time(value: Any) -> bool:
    """Whether a column, a list or a scalar holds dates, durations or periods."""
    if isinstance(value, (list, tuple)):
        return bool(value) and all(map(is_time, value))
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind in ("m", "M") or is_period(value) or isinstance(value, _SCALARS)


def dated(value: Any) -> Any:
    """Periods as their first instants, and anything else as it is."""
    if isinstance(value, pd.Period):
        return value.to_timestamp()
    return pd.Series(value).dt.to_timestamp() if is_period(value) else value


def days(value: Any) -> Any:
    """Durations in days, dates in days since 1970 as in R, and anything else as it is."""
    if not is_time(value):
        return value
    if not np.ndim(value):
        return days([value]).iloc[0]
    values = dated(pd.Series(value))
    if values.dtype == object:
        values = pd.to_datetime(values)
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, unit="s", tz=values.dt.tz)
    return values / DAY


def months(dates: pd.Series) -> Array:
    """The number of each date's month, counted from the year 0."""
    return (12 * dates.dt.year + dates.dt.month).to_numpy(np.int64)


def is_monthly(dates: pd.Series) -> bool:
    """Whether each date has the same place in its month."""
    aligned = dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()
    return bool(aligned and (dates - dates.dt.normalize()).nunique() == 1)


def evenly_spaced(value: Any, elapsed: Array) -> Array:
    """A column's `elapsed` days, but by the calendar if it holds dates: months are all equally
    long, and summer time moves no daily reading."""
    dates = pd.Series(value)
    if dates.dtype.kind != "M":
        return elapsed
    wall = dates.dt.tz_localize(None)
    if is_monthly(distinct := wall.drop_duplicates()):
        counted = _MONTH * months(wall)
    elif dates.dt.tz is not None and distinct.dt.time.nunique() == 1:
        counted = days(wall.dt.normalize()).to_numpy()
    else:
        return elapsed
    return elapsed.min() + counted - counted.min()


def beside_numbers(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Some values, with durations as days if any of the others is a number."""
    kinds = [getattr(getattr(v, "dtype", None), "kind", "") for v in values]
    numbers = (kind in ("i", "u", "f") or type(v) in (int, float) for kind, v in zip(kinds, values))
    if not any(numbers):
        return values
    return tuple(days(v) if kind == "m" else v for kind, v in zip(kinds, values))


def read_dates(values: Any, name: Any) -> pd.Series:
    """Dates from text, periods or dates. Text must say which number is the day."""
    values = dated(pd.Series(values))
    if values.dtype.kind == "M":
        return values
    if values.dtype.kind in "biuf":
        raise DataError(
            f"{name!r} holds numbers such as {values.iloc[0]} where dates are needed. Convert "
            "them with pandas.to_datetime and its unit= and origin=."
        )
    values = values.astype(object)
    if pd.api.types.infer_dtype(values) != "string":
        return pd.Series(pd.DatetimeIndex(values.map(dated)), index=values.index)
    readings = []
    with warnings.catch_warnings():
        # pandas remarks on each format that it has to guess. A race between threads can leave
        # a filter behind, so this one is narrow.
        warnings.filterwarnings("ignore", _GUESSES, module=__name__)
        for options in ({"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}):
            with contextlib.suppress(ValueError):
                readings.append(pd.to_datetime(values, **options))
                if values.str.match(r"\s*\d{4}").all():  # the year comes first, so then the month
                    break
    if readings and readings[0].equals(readings[-1]) and readings[0].dtype.kind == "M":
        return readings[0]
    unclear = values[readings[0] != readings[-1]] if readings else values
    raise DataError(
        f"{name!r} holds dates as text, such as {[*unclear, *values[:1]][0]!r}, that cannot be "
        "read in just one way. Write them as '2020-04-03', or convert them with "
        "pandas.to_datetime and its format=."
    )


@dataclass(frozen=True)
class Clock:
    """How a column told the time in the fit: one of its values, and its resolution."""

    example: Any
    unit: str | None

    @classmethod
    def of(cls, column: pd.Series) -> Clock:
        """The clock of a complete column of times."""
        return cls(column.iloc[0], None if is_period(column) else column.dt.unit)

    def read(self, column: pd.Series, name: Any) -> pd.Series:
        """A complete column of new data, in the fit's kind, zone and resolution."""
        example = self.example
        try:
            if isinstance(example, pd.Timedelta):
                return self._resolved(pd.to_timedelta(column.astype(object)))
            if isinstance(example, pd.Period):
                return read_dates(column, name).dt.to_period(example.freq)
            dates = read_dates(column, name)
            if (dates.dt.tz is None) != (example.tz is None):
                raise TypeError("only one of them has a time zone")
            return self._resolved(dates.dt.tz_convert(example.tz) if example.tz else dates)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{name!r} cannot be compared with the fitted times, such as {example}: {error}. "
                "Give values of the same kind and time zone."
            ) from None

    def _resolved(self, column: pd.Series) -> pd.Series:
        """The fitted resolution, unless it would round these times or cannot hold them."""
        try:
            converted = column.dt.as_unit(self.unit)
        except ValueError:
            return column
        return converted if (converted == column).all() else column
