"""The columns that variables read: gathered from a frame, tidied, and kept with a result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, suggestion
from semivc.formula.data import frames, times
from semivc.formula.expressions.variables import Variable


def gather(
    frame: pd.DataFrame, variables: Iterable[Variable], extras: Mapping[Any, pd.Series | None]
) -> dict[Any, pd.Series]:
    """The columns that some variables use, indexed by position.

    `extras` come before the frame's. One that is None is computed later, and is left out.
    """
    columns = {}
    for name in dict.fromkeys(c for variable in variables for c in variable.columns.values()):
        if name in extras:
            column = extras[name]
        elif (found := frames.column_named(frame, name)) is None:
            raise DataError(
                f"There is no column {name!r} in the data. {suggestion(name, frame.columns)}"
            )
        elif isinstance(column := frame[found], pd.DataFrame):
            raise DataError(
                f"The data has {column.shape[1]} columns named {name!r}. Rename or drop one."
            )
        if column is not None:
            columns[name] = column.reset_index(drop=True)
    return columns


def complete(columns: Iterable[pd.Series], nobs: int) -> Array:
    """The rows in which no column is missing."""
    keep = np.ones(nobs, bool)
    for column in columns:
        keep &= ~frames.absent(column)
    return keep


def tidy(
    columns: Mapping[Any, pd.Series], keep: Array, verbatim: bool = False
) -> dict[Any, pd.Series]:
    """The kept rows, with plain dtypes."""
    if not keep.all():
        rows = np.flatnonzero(keep)
        columns = {name: c.take(rows).reset_index(drop=True) for name, c in columns.items()}
    return {name: frames.plain(column, verbatim) for name, column in columns.items()}


def clocks(columns: Mapping[Any, pd.Series]) -> dict[Any, times.Clock]:
    """The clock of each column that holds times."""
    found = {}
    for name, column in columns.items():
        first = (
            column.iloc[[int(column.notna().argmax())]].dropna()
            if column.dtype.kind in "mMO"
            else ()
        )
        if len(first) and times.is_time(example := frames.plain(first)):
            found[name] = times.Clock.of(example)
    return found


@dataclass(frozen=True)
class Kept:
    """A tidy column as an array that can be stored, with its `levels` or its `clock`.

    Numbers are not copied. While their `owner` lives, pandas copies before it changes them.
    """

    values: Array
    levels: pd.Index | None = None
    ordered: bool = False
    clock: times.Clock | None = None
    owner: pd.Series | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Kept:
        """A column, safe from changes to the frame that it came from."""
        if isinstance(dtype := column.dtype, pd.CategoricalDtype):
            return cls(np.array(column.cat.codes), dtype.categories, bool(dtype.ordered))
        if not times.is_time(column):
            return cls(column.to_numpy(), owner=column)
        clock, zoned = times.Clock.of(column), getattr(dtype, "tz", None)
        return cls(
            np.array(column.dt.tz_convert(None) if zoned else times.dated(column)), clock=clock
        )

    def series(self) -> pd.Series:
        """The column again."""
        if self.levels is not None:
            return pd.Series(pd.Categorical.from_codes(self.values, self.levels, self.ordered))
        values = pd.Series(self.values, dtype=getattr(self.values, "dtype", object))
        if self.clock is None or values.dtype.kind == "m":
            return values
        zoned = getattr(self.clock.example, "tz", None)
        return self.clock.read(values.dt.tz_localize("UTC") if zoned else values, None)
