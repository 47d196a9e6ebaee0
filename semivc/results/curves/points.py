"""Index values: from what the user gives to numbers, and back to labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.core.numerals import numerals
from semivc.errors import DataError, listing
from semivc.formula.expressions.variables import Variable, columns_of
from semivc.formula.recipe import Recipe


def as_table(at: Any) -> pd.DataFrame | None:
    """`at` as a frame, if it names its columns."""
    if isinstance(at, pd.MultiIndex):
        return at.to_frame(index=False)
    if not isinstance(at, Mapping):
        return at if isinstance(at, pd.DataFrame) else None
    try:
        return pd.DataFrame(dict(at), index=None if any(map(np.ndim, at.values())) else [0])
    except ValueError:
        raise DataError(
            "The columns of at= must be of one length: a value for each point."
        ) from None


@dataclass(frozen=True)
class IndexColumns:
    """The names of a domain's columns, and the variables behind them (None for a single index)."""

    names: tuple[str, ...]
    variables: tuple[Variable | None, ...]
    recipe: Recipe

    @classmethod
    def of(cls, recipe: Recipe, domain: int) -> IndexColumns:
        """Those of one of a recipe's domains."""
        terms = recipe.layout.terms
        names = tuple(terms.index_columns[c] for c in terms.domains[domain].columns)
        return cls(names, recipe.index_variables(domain) or (None,), recipe)

    def __str__(self) -> str:
        return ", ".join(self.names)

    def _named(self, table: pd.DataFrame, position: int) -> pd.Series | None:
        name = self.names[position]
        spellings = (c for c in table if name in (c, f"Q({c!r})", f'Q("{c}")'))
        return next((table[c] for c in spellings), None)

    def _source(self, table: pd.DataFrame, position: int) -> Variable | None:
        """The variable, if a frame has what it is computed from, as ``dose`` for ``log(dose)``."""
        variable = self.variables[position]
        given = variable and not variable.shifts and set(columns_of([variable])) <= set(table)
        return variable if given else None

    def _find(self, table: pd.DataFrame, position: int) -> pd.Series | None:
        found = self._named(table, position)
        if found is None and (variable := self._source(table, position)):
            return pd.Series(self.recipe.evaluate(variable, table))
        return found

    def found_in(self, table: pd.DataFrame) -> bool:
        """Whether a frame has all the columns, or what they are computed from."""
        positions = range(len(self.names))
        return all(self._named(table, i) is not None or self._source(table, i) for i in positions)

    def _unnamed(self, table: pd.DataFrame) -> bool:
        """Whether a frame has one column, which is not another of the model's."""
        variables = self.recipe.variables
        return table.shape[1] == 1 and table.columns[0] not in (
            *variables,
            *columns_of(variables.values()),
        )

    def read(self, at: Any, option: str = "at") -> Array:
        """Points as numbers: an (n,) array for one column, and otherwise (n, columns)."""
        table, count = as_table(at), len(self.names)
        if table is not None and self.found_in(table):
            columns = [self._find(table, i) for i in range(count)]
        elif count == 1 and (table is None or self._unnamed(table)):
            at = at if table is None else table.iloc[:, 0]
            columns = [pd.Series(at if np.ndim(at) == 1 else np.ravel(at))]
        elif table is None and np.ndim(at) == 2 and np.shape(at)[1] == count:
            columns = [column for _, column in pd.DataFrame(at).items()]
        else:
            raise DataError(
                f"{option}= must be a DataFrame with the columns {listing(self.names)}."
            )
        numbers = [_numbers(*each, option) for each in zip(columns, self.names, self.variables)]
        return numbers[0] if count == 1 else np.column_stack(numbers)

    def label(self, position: int, values: Array) -> pd.Index:
        """One column's values as the user gave them: numbers, dates or durations."""
        variable = self.variables[position]
        if variable is not None and variable.origin is not None:
            values = variable.origin + pd.to_timedelta(values, unit="D").round("us")
        return pd.Index(values, name=self.names[position])

    def worded(self, position: int, values: Array, span: float = 0.0) -> list[str]:
        """The same as text, to the figures that matter in a range of `span`."""
        labels = self.label(position, values)
        return numerals(values, span) if labels.dtype.kind == "f" else list(labels.astype(str))

    def between(self, low: float, high: float) -> str:
        """A stretch of the first column, in words."""
        return " to ".join(self.worded(0, np.array([low, high])))

    def labels(self, points: Array) -> pd.Index:
        """Points as an index, with a level for each column."""
        if points.ndim == 1:
            return self.label(0, points)
        return pd.MultiIndex.from_arrays([self.label(i, u) for i, u in enumerate(points.T)])


def _numbers(values: Any, name: str, variable: Variable | None, option: str) -> Array:
    if variable is not None and variable.origin is not None and values.dtype.kind not in "iuf":
        values = pd.Series(variable.days(values))
    points = np.array([])
    if values.dtype.kind not in "mM":
        points = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if not len(points) or not np.isfinite(points).all():
        raise DataError(
            f"{option}= must be finite values of {name!r}, not {listing(values.tolist(), 3)}."
        )
    return points
