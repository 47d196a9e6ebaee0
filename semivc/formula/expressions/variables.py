"""One expression of a formula, evaluated on a frame and remembered for new data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.errors import DataError, listing
from semivc.formula.data import times
from semivc.formula.data.columns import Columns
from semivc.formula.data.dtypes import dtype_kind, is_boxed, is_factor, refuse_as_numbers, unboxed
from semivc.formula.data.labels import match
from semivc.formula.expressions import arithmetic, events, transforms


@dataclass
class Variable:
    """An expression and what was learnt from the data it was first evaluated on.

    Attributes
    ----------
    code : str
        Python, in which the names in `columns` stand for columns of the data.
    outside : dict
        The caller's functions, modules and constants that the code uses.
    states : list
        What each stateful transform learnt.
    levels : list or None
        The levels of a factor.
    origin : Timestamp, Timedelta or None
        Day zero of a date, or zero for a duration.
    summaries : dict or None
        The fitted values of the calls that summarise a column, such as ``mean(x)``, by their
        position among the calls. None until the first evaluation.
    shifts : tuple of Shift
        The lags, leads and differences among `columns`.
    cohort : column name or None
        The cohorts of a ``sunab``, in which a missing value means never.
    """

    name: str
    code: str
    columns: dict[str, Any]
    outside: dict[str, Any] = field(default_factory=dict)
    states: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None
    origin: Any = None
    summaries: dict[int, Any] | None = None
    shifts: tuple[Shift, ...] = ()
    cohort: Any = None

    @classmethod
    def column(cls, name: Any) -> Variable:
        """A column taken as it is."""
        return cls(str(name), "_0", {"_0": name})

    @property
    def bare(self) -> bool:
        """Whether the expression is one column and no more."""
        return self.code in self.columns

    @property
    def is_event(self) -> bool:
        """Whether it is an ``i`` or a ``sunab`` of ours."""
        return self.code.startswith(("i(", "sunab(")) and not self.outside.keys() & {"i", "sunab"}

    def forget(self) -> None:
        """Have the next evaluation learn its transforms afresh."""
        self.states, self.summaries = [], None

    def raw(self, data: Columns) -> Any:
        """The expression's value on complete, plain columns."""
        scope = {alias: data[column] for alias, column in self.columns.items()}
        for name, value in self.outside.items():
            if value is NotImplemented:
                raise DataError(
                    f"The stored formula uses {name!r}, which could not be stored with it. Pass "
                    f"it in: semivc.load(path, namespace={{{name!r}: {name}}})."
                )
        learn = self.summaries is None
        self.summaries = self.summaries or {}
        names = transforms.NAMES | transforms.bind(self.states) | arithmetic.SCOPE
        names["_call"] = arithmetic.remembering(self.summaries, learn)
        with np.errstate(all="ignore"):
            value = eval(self.code, names | self.outside | scope)
        if isinstance(value, (list, tuple)) and any(map(np.ndim, value)):
            raise TypeError("this is a list of columns; join terms with '+'")
        return value

    @property
    def plain_name(self) -> str:
        """The column in ``C(column, ...)``; anything else as it is written."""
        columns = set(self.columns.values())
        wrapped = len(columns) == 1 and self.name.startswith(("C(", "factor(", "i("))
        return str(*columns) if wrapped else self.name

    def days(self, value: Any) -> Array:
        """Dates, periods or durations as days since the origin."""
        try:
            if isinstance(self.origin, pd.Timedelta):
                return np.asarray(pd.to_timedelta(value) / times.DAY, float)
            return np.asarray((times.read_dates(value, self.name) - self.origin) / times.DAY, float)
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{self.name!r} cannot be compared with the fitted times, which start at "
                f"{self.origin}: {error}. Give values of the same kind and time zone."
            ) from None

    def numbers(self, value: Any, nobs: int, learn: bool) -> Array:
        """The value as a finite (n, columns) array."""
        value = times.dated(value)
        kind = dtype_kind(value)
        if learn and kind in ("m", "M"):
            self.origin = pd.Timedelta(0) if kind == "m" else pd.Timestamp(value.min())
        if self.origin is not None and kind not in ("i", "f"):
            value = self.days(value)
        elif is_factor(value) and kind != "b":
            refuse_as_numbers(self.name, unboxed(value), "Give it numbers")
        elif self.origin is None and kind in ("m", "M"):
            raise DataError(f"{self.name!r} holds times, but was fitted as numbers. Convert it.")
        values = np.asarray(value, float if kind == "i" else None)
        if values.dtype.kind not in "biuf" or values.ndim > 2 or values.shape[:1] != (nobs,):
            raise DataError(
                f"{self.name!r} does not give one number for each of the {nobs} rows. Use columns "
                "of the data in it."
            )
        values = np.asarray(values, float).reshape(nobs, -1)
        if not np.isfinite(values).all():
            bad, logged = ~np.isfinite(values), "log(" in self.name and -np.inf in values
            raise DataError(
                f"{self.name!r} is not finite in {bad.any(axis=1).sum()} rows (such as "
                f"{values[bad][0]}). Fix the values or the transform, or set them to NaN in the "
                "data to drop those rows."
                + " For the logarithm of a value that can be zero, use log1p."
                * logged
            )
        return values

    def codes(self, value: Any, nobs: int, learn: bool) -> Array:
        """The value as positions in `levels`."""
        if np.ndim(value) > 1 or len(values := unboxed(value)) != nobs:
            raise DataError(f"{self.name!r} does not give a label for each of the {nobs} rows.")
        codes, seen = pd.factorize(values, sort=learn)
        if (codes < 0).any():
            raise DataError(
                f"{self.name!r} is missing in {(codes < 0).sum()} rows where its columns are not. "
                "Make the expression cover every value."
            )
        if learn:
            self.levels = present = seen.tolist()
            if is_boxed(value) and value.levels is not None:
                stated = list(value.levels)
                self.levels = [v for v, at in zip(stated, match(stated, present)) if at >= 0]
        positions = match(seen.tolist(), self.levels or [])
        if (positions < 0).any():
            unseen = [label for label, at in zip(seen.tolist(), positions) if at < 0]
            raise DataError(
                f"{self.name!r} has the level {listing(unseen)}, which the model does not know. "
                f"Its levels are {listing(self.levels or [])}; recode or drop those rows."
            )
        return positions[codes]

    def replay(self, value: Any, nobs: int) -> Array:
        """New values, read the way the fitted ones were."""
        return (self.numbers if self.levels is None else self.codes)(value, nobs, False)


@dataclass(frozen=True)
class Shift:
    """A column called `name`: `source` as it was `steps` periods ago, or its change since then."""

    name: str
    source: Variable
    steps: int
    difference: bool


def columns_of(variables: Iterable[Variable], less: Iterable[Shift] = ()) -> list[Any]:
    """The names of the columns that some variables use, each once, less those of some shifts."""
    computed = {shift.name for shift in less}
    names = dict.fromkeys(name for variable in variables for name in variable.columns.values())
    return [name for name in names if name not in computed]


def with_never(columns: Columns, variables: Iterable[Variable]) -> dict[Any, pd.Series]:
    """The columns, with the missing cohorts of any ``sunab`` filled in so that their rows stay."""
    cohorts = {variable.cohort for variable in variables if variable.cohort is not None}
    return {n: events.never_treated(c) if n in cohorts else c for n, c in columns.items()}
