"""The reference grid: the rows whose predictions are averaged into marginal means."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.formula.outline import TypicalColumn
from semivc.formula.recipe import Recipe
from semivc.formula.sample import StoredColumn
from semivc.results.fitted import Fitted
from semivc.results.margins.population import Population
from semivc.results.margins.scenarios import Levels, Scenario, as_column, as_numbers
from semivc.smoothing.smooth import GRID


def typical_columns(fitted: Fitted) -> dict[Any, TypicalColumn]:
    """What marginal means need to know of each column of the fitted rows."""
    population = Population(fitted, False, effects=True)
    rows, sample, found = population.rows, fitted.state.sample, {}
    assert sample is not None
    # Binomial trials make a row more precise, and do not make it more typical.
    weights = population.weights if sample.design.sampling else sample.frequencies
    for name, column in rows.columns.items():
        absorbed = population.absorbed(name)
        if (levels := rows.factors.get(name)) is not None:
            found[name] = TypicalColumn(
                StoredColumn.of(levels.values), levels.name, False, absorbed
            )
            continue
        numbers = as_numbers(column, column)
        three = np.array([numbers.min(), np.average(numbers, weights=weights), numbers.max()])
        three[1] *= abs(three[1]) > 1e-12 * np.ptp(three)  # as a centred column's mean is not
        binary = bool(np.isin(numbers, three[::2]).all())
        found[name] = TypicalColumn(
            StoredColumn.of(as_column(three, column)), None, binary, absorbed
        )
    return found


def outline_of(recipe: Recipe, typical: Mapping[Any, TypicalColumn], random: bool) -> Scenario:
    """A scenario of no rows, whose columns say only what the levels and ranges are."""
    needed = recipe.needed(random)
    names = dict.fromkeys(
        name for variable in needed.values() for name in variable.columns.values()
    )
    columns = {name: typical[name].values.series() for name in names}
    factors = {
        name: Levels(spelling, column, column.tolist(), 0)
        for name, column in columns.items()
        if (spelling := typical[name].factor)
    }
    return Scenario(recipe, columns, dict.fromkeys(needed, np.zeros(0)), factors, 0, random)


def _linked(recipe: Recipe, names: Sequence[Any]) -> list[list[Any]]:
    """Columns in sets that share no term, so that each set can be averaged by itself."""
    groups: list[list[str]] = []
    for own in (recipe, *map(recipe.of_part, recipe.layout.parts)):
        layout = own.layout
        groups += [[name for name, _ in c.parts] for c in (*layout.constant, *layout.random)]
        for column, i in zip(layout.varying, layout.terms.curve_index):
            groups.append([*(name for name, _ in column.parts), *own.behind(i)])
        groups += [[name] for name in layout.offsets]
    groups += [[name for name, _ in alias.column.parts] for alias in recipe.aliases]
    sets = [[name] for name in names]
    for group in groups:
        variables = (recipe.variables[key] for key in group if key in recipe.variables)
        used = {name for variable in variables for name in variable.columns.values()}
        if joined := [name for own in sets if used & {*own} for name in own]:
            sets = [joined, *(own for own in sets if not used & {*own})]
    return sets


def _combinations(sizes: Sequence[int]) -> Array:
    """Every combination of positions, as rows. The last moves fastest."""
    return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T


@dataclass(frozen=True)
class Grid:
    """The values of every column, and those that the means are labelled by.

    Attributes
    ----------
    names, by : list
        The columns whose values are compared, and those within whose values they are.
    along : column or None
        The one of these that is an index, and runs over its whole range.
    """

    outline: Scenario
    values: dict[Any, pd.Series]
    names: list[Any]
    by: list[Any]
    along: Any

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        typical: Mapping[Any, TypicalColumn],
        name: Any,
        by: Any,
        at: Any,
        random: bool,
    ) -> Grid:
        """Read the arguments of ``marginal_means``."""
        outline = outline_of(recipe, typical, random)

        def listed(given: Any, option: str) -> list[Any]:
            given = given if isinstance(given, (list, tuple)) else [] if given is None else [given]
            for each in (e for e in given if isinstance(e, str) and e not in outline.columns):
                if re.fullmatch(r"~?[\w ]+([:*|+][\w ]+)+", each):
                    raise SemivcError(
                        f"{each!r} is a formula. Give a list of columns to cross them, and use "
                        "by= to compare within one."
                    )
            return [outline.column_of(each, option) for each in given]

        names, by = listed(name, "marginal_means"), listed(by, "by=")
        if not names or len({*names, *by}) < len(names + by):
            raise SemivcError("Name a column to take means of, and each column only once.")
        if not isinstance(at := {} if at is None else at, Mapping):
            raise SemivcError("at= takes a dict of values by column, such as {'age': [30, 50]}.")
        values = {outline.column_of(key, "at="): wanted for key, wanted in at.items()}
        values = {key: outline.chosen(key, wanted) for key, wanted in values.items()}
        for key in (key for key, own in values.items() if own.duplicated().any()):
            raise SemivcError(f"at= gives {key!r} the same value twice. Give each once.")
        along = []
        for key, own in ((k, c) for k, c in outline.columns.items() if k not in values):
            indexed = any(v.name in recipe.layout.mean_indices for v in outline.readers(key))
            if key in outline.factors:
                values[key] = own
            elif key in names + by and typical[key].binary:
                values[key] = own.iloc[[0, 2]]
            elif key in names + by and indexed:
                low, _, high = as_numbers(own, own)
                values[key] = as_column(np.linspace(low, high, GRID), own)
                along.append(key)
            else:
                values[key] = own.iloc[[1]]
        if len(along) > 1:
            raise SemivcError(f"Means run along one index. Give values of {along[1]!r} in at=.")
        return cls(outline, values, names, by, along[0] if along else None)

    @property
    def keys(self) -> list[Any]:
        """The columns that label the means, slowest first. As in emmeans, the first one named moves
        fastest."""
        return [*self.by[::-1], *self.names[::-1]]

    @property
    def averaged(self) -> list[Any]:
        """The columns whose values are averaged over."""
        return [key for key, own in self.values.items() if len(own) > 1 and key not in self.keys]

    def labels(self) -> pd.DataFrame:
        """The `keys` of each mean."""
        cells = _combinations([len(self.values[key]) for key in self.keys])
        own = {key: self.values[key].iloc[at].tolist() for key, at in zip(self.keys, cells.T)}
        return pd.DataFrame(own)[[*self.by, *self.names]]

    def rows(self, width: int) -> tuple[Scenario, sparse.csr_matrix]:
        """Rows, of `width` numbers each, and the weights that make each mean of them.

        Crossing all the factors could take billions of rows. But the predictor is additive in sets
        that share no term, so the mean is that at their first levels, plus each set's own change.
        """
        others, recipe = self.averaged, self.outline.recipe
        sets = _linked(recipe, others)
        sizes = [[len(self.values[key]) for key in own] for own in (self.keys, *sets)]
        count = math.prod(sizes[0]) * (1 + sum(map(math.prod, sizes[1:])))
        memory.require(4 * count * width, "its marginal means", "Fix some of the factors with at=.")
        places, weights = [np.zeros((1, len(others)), int)], [np.array([1.0 - len(sets)])]
        for own, size in zip(sets, sizes[1:]):
            places.append(np.zeros((math.prod(size), len(others)), int))
            places[-1][:, [others.index(key) for key in own]] = _combinations(size)
            weights.append(np.full(math.prod(size), 1 / math.prod(size)))
        cells, inner = _combinations(sizes[0]), np.vstack(places)
        picks = np.hstack([cells.repeat(len(inner), axis=0), np.tile(inner, (len(cells), 1))])
        at = dict(zip(itertools.chain(self.keys, others), picks.T))
        columns = {key: own.iloc[at.get(key, [0])] for key, own in self.values.items()}
        shares = sparse.kron(sparse.identity(len(cells)), np.concatenate(weights)[None], "csr")
        return replace(self.outline, nobs=count).with_columns(columns), shares
