"""The lines of `plot_predictions`: the fitted mean along one column, with the data beside it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import linalg
from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.errors import SemivcError, warn
from semivc.formula.design import aliases
from semivc.inference.bands import linear_predictor
from semivc.reports.figures import canvas
from semivc.results.display.labels import worded
from semivc.results.margins.population import Population
from semivc.results.margins.scenarios import as_column, as_numbers, estimable


class MeanLines:
    """The mean along `x`, with the columns in `at` fixed and all others at their means."""

    def __init__(self, population: Population, x: Any, at: Any, alpha: float) -> None:
        self.population, self.alpha, self.data = population, alpha, population.rows
        self.family, self.terms = population.state.family, population.terms
        self.x = self.identified(x, "x")
        self.gaps: list[str] = []
        at = {} if at is None else at
        if not isinstance(at, Mapping) or any(map(np.ndim, at.values())):
            raise SemivcError("at= takes one value for each of some columns, as in {'age': 40}.")
        columns = [self.data.column_of(name, "at=") for name in at]
        self.fixed = {c: self.data.chosen(c, value) for c, value in zip(columns, at.values())}
        if self.x in self.fixed:
            raise SemivcError(f"{x!r} runs along the axis, so at= cannot fix it. Leave it out.")

    def settle_seasons(self, by: Sequence[Any] = ()) -> None:
        """Fix other cyclic indices where the predictor is at its average over the cycle.

        Their means would not do: the mean month is midsummer.
        """
        grid = self.grid(np.arange(self.data.nobs))[0]
        middle, fit = {self.x: grid.iloc[[len(grid) // 2]]}, self.population.margins.fit
        for name, column in self.data.columns.items():
            if name in (self.x, *by, *self.fixed, *self.data.factors):
                continue
            if period := self.data.period(name):
                numbers = as_numbers(column, column)
                start = max(np.median(numbers) - period / 2, numbers.min())
                # Steps of 3 degrees miss a sine's mean by at most 3% of its amplitude.
                phases = as_column(start + period * np.arange(120) / 120, column)
                kept = {**self.fixed, **middle, name: phases.iloc[[0]]}
                typical = self.data.typical("mean", self.population.weights, kept)
                x = estimable(typical.along(name, phases).covariates())[0]
                eta = linear_predictor(fit, x, self.terms)
                if not (unseen := self.population.supports.rows_lacking(x)).all():
                    eta[unseen] = np.nan
                self.fixed[name] = phases.iloc[[np.nanargmin(np.abs(eta - np.nanmean(eta)))]]

    def identified(self, name: Any, option: str) -> Any:
        """The column of this name, if the model says how the mean differs with it."""
        column = self.data.column_of(name, option)
        if self.population.absorbed(column):
            raise SemivcError(
                f"The fixed effects absorb {name!r}, so the model does not say how the mean "
                "differs with it. Use plot() for the curves that it has."
            )
        return column

    def grid(self, rows: Array) -> tuple[pd.Series, pd.Index]:
        """The values of x among these rows, and the same as an axis."""
        column, levels = self.data.columns[self.x], self.data.factors.get(self.x)
        if levels is not None or column.nunique() == 2:
            every = column.drop_duplicates().sort_values() if levels is None else levels.values
            values = every[every.isin(column.iloc[rows])]
            return values, pd.CategoricalIndex(values.tolist(), every.tolist(), name=self.x)
        numbers = as_numbers(column, column)[rows]
        cycles = np.ptp(numbers) / (self.data.period(self.x) or np.inf)
        count = int(np.clip(30 * cycles, 101, 3001))  # 30 points a cycle, up to 100 cycles
        points = np.linspace(numbers.min(), numbers.max(), count)
        if any(curve.fine for curve in self.population.margins.fit.curves):
            # Knots follow the rows, and the index may be a function of x.
            points = np.union1d(points, np.quantile(numbers, np.linspace(0, 1, 601)))
        values = as_column(points, column)
        return values, pd.Index(values, name=self.x)

    def along(
        self, grid: pd.Series, value: Mapping[Any, pd.Series], rows: Array | None = None
    ) -> Covariates:
        """The covariates at each x, with the rest at `value`, or at their means over `rows`."""
        data, weights = self.data, self.population.weights
        if rows is not None:
            data, weights = data.take(rows), weights[rows]
        typical = data.typical("mean", weights, {**self.fixed, **value, self.x: grid.iloc[[0]]})
        parts = [
            typical.along(self.x, grid.iloc[part]).covariates()
            for part in linalg.runs(len(grid), 20_000 // typical.nobs)
        ]
        return parts[0].mapped(lambda *blocks: np.concatenate(blocks), *parts[1:])

    def observed(self, offset: Array) -> tuple[pd.DataFrame, bool]:
        """The rows; and whether they were moved to the line's offset, to be comparable with it."""
        sample = self.population.state.sample
        assert sample is not None
        design, back = sample.design, sample.in_input_order
        y, weight, link = back(design.endog), self.population.weights, self.family.link_name
        gap = offset[0] - back(design.x.offset)
        moved = bool(np.ptp(gap) > 0 and np.ptp(offset) == 0) and link in ("log", "identity")
        if moved and link == "log":
            y, weight = y * np.exp(gap), weight / np.exp(gap)
        elif moved:
            y = y + gap
        bound = np.zeros(len(y), int)
        if design.observed is not None:
            bound = back(self.family.sides(design.endog) * ~design.observed)
        columns = {"x": self.data.columns[self.x], "y": y, "weight": weight, "bound": bound}
        return pd.DataFrame(columns), moved

    def bands(self, x: Covariates, axis: pd.Index) -> list[pd.DataFrame]:
        """A frame for the mean, or for each category's probability."""
        margins, (x, known) = self.population.margins, estimable(x)
        if not known.all():
            why = aliases.reason(self.data.recipe.aliases)
            self.explain(f"The mean is NaN, and not drawn, where {why}. Fix other factors in at=.")
        if (lacking := self.population.supports.rows_lacking(x)).all():
            self.explain("A line needs a curve where it has no data, and is extrapolated.")
        elif lacking.any():
            self.explain("A line is left out where a curve that it needs has no data.", False)
            known &= ~lacking
        found = margins.interval(x, self.alpha, self.population.use_t)
        columns = {"estimate": found.estimate, "lower": found.lower, "upper": found.upper}
        if self.population.marginal_differs and not margins.averaged:
            columns["averaged"] = margins.over_clusters(x)
        return [
            pd.DataFrame({n: np.where(known, v[:, k], np.nan) for n, v in columns.items()}, axis)
            for k in range(found.estimate.shape[1])
        ]

    def explain(self, gap: str, warning: bool = True) -> None:
        """Say once in the `note`, and perhaps in a warning, what is amiss with a line."""
        if gap not in self.gaps:
            self.gaps.append(gap)
            if warning:
                warn(gap)

    def held(self, by: Sequence[Any]) -> str:
        """Where the other columns are held, as the end of a sentence."""
        recipe, population = self.data.recipe, self.population
        used = (v for v in recipe.needed(False).values() if v.name not in recipe.layout.offsets)
        columns = dict.fromkeys(column for variable in used for column in variable.columns.values())
        others = [str(c) for c in columns if c not in (self.x, *by, *self.fixed)]
        held = [f"{column} = {worded(value.iloc[0])}" for column, value in self.fixed.items()]
        if population.typical_unit:
            others.append("fixed effect")
        if others:
            held.append(f"the average {', '.join(others) if len(others) < 6 else 'of the rest'}")
        return f", at {' and '.join(held)}" if held else ""

    def note(self, by: Sequence[Any], moved: bool) -> str:
        """What the lines are, in words."""
        population = self.population
        note = f"With {canvas.percent(self.alpha)} pointwise intervals{self.held(by)}."
        if population.margins.averaged:
            note += " Averaged over the random effects."
        elif population.marginal_differs:
            note += " Solid: random effects at zero. Dashed: averaged over them."
        if moved:
            note += " Rows are scaled to one exposure or offset."
        return " ".join([note, *self.gaps])

    @property
    def ylabel(self) -> str:
        """The name of the mean."""
        outcome = self.population.outcome
        plain = self.family.link_name == "identity" and not self.family.censoring
        return self.terms.response if plain else outcome[0].upper() + outcome[1:]
