"""Rows of data with some columns set to other values: what the model would see if they were."""

from __future__ import annotations

import reprlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, listing, suggestion, warn
from semivc.formula.data import dtypes, times
from semivc.formula.data.labels import match
from semivc.formula.design.aliases import inestimable
from semivc.formula.expressions.variables import Variable
from semivc.formula.recipe import Recipe, covariates


def _origin(like: pd.Series) -> Any:
    return like.iloc[0] if like.dtype.kind == "M" else pd.Timedelta(0)


def as_numbers(column: pd.Series, like: pd.Series) -> Array:
    """Numbers as floats, and times as days from `_origin`."""
    if like.dtype.kind in "mM":
        return np.asarray((column - _origin(like)) / times.DAY, float)
    return column.to_numpy(float)


def as_column(numbers: Array, like: pd.Series) -> pd.Series:
    """The inverse of `as_numbers`."""
    if like.dtype.kind in "mM":
        return pd.Series(_origin(like) + pd.to_timedelta(numbers, unit="D").round("us"))
    return pd.Series(numbers)


def estimable(x: Covariates) -> tuple[Covariates, Array]:
    """A scenario's covariates made safe to compute with, and the rows whose results to keep."""
    return replace(x, offset=np.nan_to_num(x.offset)), ~np.isnan(x.offset)


def _evaluate(variable: Variable, columns: Mapping[Any, pd.Series], nobs: int) -> Array:
    try:
        return variable.replay(variable.raw(columns), nobs)
    except SemivcError:
        raise
    except Exception as error:
        raise DataError(
            f"{variable.name!r} cannot be evaluated at these values: {error}. Stay within the data."
        ) from error


def _check_row_by_row(variable: Variable, columns: Mapping[Any, pd.Series], values: Array) -> None:
    """Refuse an expression, such as a rank, that a change to all the rows would not move."""
    some = {c: columns[c].iloc[::-2].reset_index(drop=True) for c in variable.columns.values()}
    try:
        alone = np.allclose(_evaluate(variable, some, len(values[::-2])), values[::-2])
    except DataError:
        alone = False
    if not alone:
        raise DataError(
            f"The value of {variable.name!r} in one row depends on the other rows, so it cannot "
            "be moved. Add it to the data as a column, and refit."
        )


@dataclass(frozen=True)
class Levels:
    """A column that holds labels: its `values`, the model's `name` for it and `labels` for them,
    and the position of the one that the others are compared with."""

    name: str
    values: pd.Series
    labels: list[Any]
    reference: int


def _levels(
    recipe: Recipe, name: Any, column: pd.Series, values: Mapping[str, Array]
) -> Levels | None:
    """None for a quantity. Numbers are labels if a factor has a level for each, as in ``C(x)``."""

    def firsts(codes: Array) -> pd.Series:
        return column.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)

    parts = [part for column in recipe.layout.mean_columns for part in column.parts]
    for key, codes in values.items():
        variable = recipe.variables[key]
        if variable.levels is None or set(variable.columns.values()) != {name}:
            continue
        if len(seen := np.unique(codes)) == column.nunique():
            coded = np.zeros(len(seen), bool)
            for pick in (pick for owner, pick in parts if owner == key):
                coded |= pick[seen] != 0
            return Levels(
                key, firsts(codes), [variable.levels[i] for i in seen], int(coded.argmin())
            )
    counted = any(v.is_event and name in v.columns.values() for v in recipe.variables.values())
    if not counted and (times.is_time(column) or not dtypes.is_factor(column)):
        return None
    own = firsts(pd.factorize(column, sort=True)[0])
    return Levels(str(name), own, own.tolist(), 0)


@dataclass(frozen=True)
class Scenario:
    """Raw columns, and the formula's variables evaluated on them.

    Attributes
    ----------
    factors : dict
        The columns that hold labels. The others hold quantities.
    random : bool
        Whether the random effects' columns are wanted too.
    mix : array, optional
        Each run of this many rows stands for one row, their average with these weights. That
        is how a factor is held at its proportions.
    """

    recipe: Recipe
    columns: Mapping[Any, pd.Series]
    values: Mapping[str, Array]
    factors: Mapping[Any, Levels]
    nobs: int
    random: bool
    mix: Array | None = None

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        data: Mapping[Any, pd.Series],
        nobs: int,
        random: bool,
        factors: Mapping[Any, Levels] | None = None,
    ) -> Scenario:
        """Rows as they were observed. Unless given, the `factors` are read from them."""
        needed = recipe.needed(random)
        columns = {name: data[name] for v in needed.values() for name in v.columns.values()}
        values = {name: _evaluate(v, columns, nobs) for name, v in needed.items()}
        for name, variable in needed.items():
            if not variable.bare:
                _check_row_by_row(variable, columns, values[name])
            elif variable.origin is not None:  # new data may give times as text or as days
                column = variable.columns[variable.code]
                if not times.is_time(columns[column]):
                    columns[column] = as_column(values[name][:, 0], pd.Series([variable.origin]))
        if factors is None:
            found = {name: _levels(recipe, name, own, values) for name, own in columns.items()}
            factors = {name: levels for name, levels in found.items() if levels}
        # Periods have nothing between them, and dates have.
        columns = {c: own if c in factors else times.dated(own) for c, own in columns.items()}
        return cls(recipe, columns, values, factors, nobs, random)

    def readers(self, column: Any) -> list[Variable]:
        """The variables that use a column."""
        variables = (self.recipe.variables[name] for name in self.values)
        return [variable for variable in variables if column in variable.columns.values()]

    def column_of(self, name: Any, option: str) -> Any:
        """The column that a user means: by its own name, or as ``C(name)`` or ``Q(name)``."""
        spellings = {levels.name: column for column, levels in self.factors.items()}
        for variable in (self.recipe.variables[key] for key in self.values):
            if variable.bare:
                spellings[variable.name] = variable.columns[variable.code]
        spellings |= {column: column for column in self.columns}
        if not isinstance(name, Hashable) or name not in spellings:
            raise SemivcError(
                f"{option} takes a column that the model's mean depends on, not "
                f"{reprlib.repr(name)}. {suggestion(name, self.columns)}"
            )
        return spellings[name]

    def period(self, column: Any) -> float | None:
        """The shortest period of the cyclic curves that have this column as their index."""
        bare = {variable.name for variable in self.readers(column) if variable.bare}
        domains = ((own, d) for own in self.recipe.layout.predictors for d in own.terms.domains)
        cyclic = [d for own, d in domains if d.period and own.index[d.columns[0]] in bare]
        return min((domain.period for domain in cyclic if domain.period), default=None)

    def chosen(self, column: Any, wanted: Any) -> pd.Series:
        """A user's values for a column, in its own type."""
        wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        like = self.columns[column]
        if not wanted:
            raise SemivcError(f"No value is given for {column!r}. Give at least one.")
        if column in self.factors:
            levels = self.factors[column].values
            if ((at := match(wanted, levels.tolist())) < 0).any():
                raise DataError(
                    f"{column!r} has no level {wanted[int(at.argmin())]!r}. Its levels are "
                    f"{listing(levels.tolist())}."
                )
            return levels.iloc[at].reset_index(drop=True)
        try:
            values = pd.Series(wanted)
            if like.dtype.kind in "mM" and values.dtype.kind not in "if":
                values = times.Clock.of(like).read(values, column)
            else:
                values = values.astype(float)
            numbers = as_numbers(values, like)
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if not np.isfinite(numbers).all():
            raise DataError(
                f"{column!r} cannot be set to {listing(wanted, 3)}. Give values like the data's, "
                f"such as {like.iloc[0]}."
            )
        if self.outside(column, values):
            warn(
                f"{column!r} is set outside its range in the data, {like.min()} to {like.max()}. "
                "Curves are continued as straight lines there, which the data cannot support."
            )
        return values

    def outside(self, column: Any, values: pd.Series) -> bool:
        """Whether some values of a quantity take an index beyond its range."""
        domains, seen = enumerate(self.recipe.layout.terms.domains), self.columns[column]
        open_ended = {name for i, d in domains if not d.period for name in self.recipe.behind(i)}
        for own in self.recipe.layout.parts.values():
            open_ended |= {
                own.index[c] for d in own.terms.domains if not d.period for c in d.columns
            }
        indexed = any(variable.name in open_ended for variable in self.readers(column))
        quantity = indexed and column not in self.factors
        return quantity and not values.between(seen.min(), seen.max()).all()

    def take(self, rows: Array) -> Scenario:
        """Some of the rows, each as often as it is listed."""
        columns = {name: c.iloc[rows].reset_index(drop=True) for name, c in self.columns.items()}
        values = {name: array[rows] for name, array in self.values.items()}
        return replace(self, columns=columns, values=values, nobs=len(rows))

    def with_columns(self, new: Mapping[Any, pd.Series], held: Collection[str] = ()) -> Scenario:
        """The rows with other values in some columns, one for all rows or one for each.

        The variables named in `held` stay as they are.
        """
        columns = dict(self.columns)
        for name, given in new.items():
            rows = np.arange(self.nobs) % len(given)
            columns[name] = given.iloc[rows].reset_index(drop=True)
        changed = {v.name: v for name in new for v in self.readers(name) if v.name not in held}
        values = {name: _evaluate(v, columns, self.nobs) for name, v in changed.items()}
        return replace(self, columns=columns, values={**self.values, **values})

    def with_values(self, new: Mapping[str, Array]) -> Scenario:
        """The rows with other values of some variables, whatever their columns say."""
        return replace(self, values={**self.values, **new})

    def typical(self, at: str, weights: Array, kept: Mapping[Any, pd.Series]) -> Scenario:
        """One row, with quantities at their ``"mean"``, ``"median"`` or ``"zero"``.

        At the mean, factors keep their proportions. Otherwise each dummy is at its median or at
        zero. The columns in `kept` are given those values instead.
        """
        new, cells = dict(kept), np.zeros(self.nobs, int)
        for name in (name for name in self.columns if name not in kept):
            if (levels := self.factors.get(name)) is None:
                new[name] = self._typical_number(name, at, weights)
                continue
            codes = self.codes(name)
            if at == "mean":
                cells = pd.factorize(cells * len(levels.values) + codes)[0]
                continue
            shares = np.bincount(codes, weights) / weights.sum()
            majority = at == "median" and shares.max() > 0.5
            new[name] = levels.values.iloc[[shares.argmax() if majority else levels.reference]]
        mix = np.bincount(cells, weights) / weights.sum()
        return replace(self.take(np.unique(cells, return_index=True)[1]), mix=mix).with_columns(new)

    def codes(self, column: Any) -> Array:
        """Each row's position among a factor's levels."""
        codes, seen = pd.factorize(self.columns[column])
        return match(list(seen), self.factors[column].values.tolist())[codes]

    def _typical_number(self, name: Any, at: str, weights: Array) -> pd.Series:
        column = self.columns[name]
        numbers = as_numbers(column, column)
        only_offset = all(v.name in self.recipe.layout.offsets for v in self.readers(name))
        if at == "zero" and not only_offset:
            return self.chosen(name, 0)
        if at == "median":
            order = np.argsort(numbers)
            below = np.cumsum(weights[order]) / weights.sum()
            # Where half the weight falls between two rows, to rounding error, take their middle.
            middle = numbers[order][np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])].mean()
        else:
            middle = np.average(numbers, weights=weights)
        return as_column(np.array([middle]), column)

    def along(self, column: Any, grid: pd.Series) -> Scenario:
        """A typical row, once for each of a column's values in `grid`."""
        rows = self.take(np.tile(np.arange(self.nobs), len(grid)))
        return rows.with_columns({column: grid.repeat(self.nobs)})

    def mixed(self, array: Array) -> Array:
        """An array with an entry for each row, averaged as `mix` says."""
        if self.mix is None:
            return array
        runs = array.reshape(self.nobs // len(self.mix), len(self.mix), *array.shape[1:])
        return np.tensordot(self.mix, runs, (0, 1))

    def covariates(self) -> Covariates:
        """The model's right-hand side. The offset is NaN where the mean cannot be estimated."""
        x = covariates(self.recipe.layout, self.values, self.nobs, self.random)
        x.offset[inestimable(self.recipe.aliases, self.values, self.nobs)] = np.nan
        return x.mapped(self.mixed)
