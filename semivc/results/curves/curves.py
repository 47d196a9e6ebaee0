"""Curves by name: their values, bands and tests, on the index's own scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import DataError, SemivcError, choose, listing, warn
from semivc.formula.syntax.combinations import combination
from semivc.inference import bands
from semivc.inference.curves import Interval
from semivc.inference.tests import shape_test
from semivc.reports.render import Report, Table, number
from semivc.results.curves.points import IndexColumns, as_table
from semivc.results.fitted import Fitted


@dataclass(frozen=True, repr=False)
class CurveTest:
    """A test of a whole curve's shape.

    Attributes
    ----------
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
        The p-value combines separate tests of the curve's level, slope and wiggles. The
        statistic is the F that has that p-value.
    df_num, df_denom : float
        Degrees of freedom of the F distribution; NaN for the published single-index test,
        whose statistic is a supremum.
    """

    null: str
    statistic: float
    pvalue: float
    df_num: float
    df_denom: float

    def __repr__(self) -> str:
        name = "sup |t|" if np.isnan(self.df_num) else f"F({self.df_num:.1f}, {self.df_denom:.0f})"
        return f"Null hypothesis: {self.null}\n{name} = {self.statistic:.3f}, p = {self.pvalue:.3g}"


class Curves:
    """The curves of a fit, with the names and time origins of its recipe."""

    def __init__(self, fitted: Fitted) -> None:
        self.fit, self.terms, self.seed = fitted.fit, fitted.terms, fitted.seed
        self.state, self.recipe = fitted.state, fitted.state.recipe
        self.warnings = fitted.warnings

    def _require_curves(self) -> None:
        if not self.fit.curves:
            raise SemivcError(
                "This model has no curves: every coefficient is constant. See params."
            )

    def resolve(self, name: Any) -> tuple[Array, int]:
        """A combination's weights on parameters and curves, and its curve of widest support."""
        self._require_curves()
        terms = self.terms
        aliases = {
            f"s({index})": n
            for j, n in enumerate(terms.varying)
            if n == "Intercept"
            for index in (terms.index[terms.curve_index[j]], self.columns(j))
            if f"s({index})" not in terms.varying
        }
        spelling = aliases.get(name, name) if isinstance(name, str) else name
        weights = combination(spelling, [*terms.params, *terms.varying])
        used = np.flatnonzero(weights[len(terms.params) :]).tolist()
        if not len(used):
            raise SemivcError(
                f"{name!r} has no curve in it. Use conf_int or t_test for constants; the curves "
                f"are {listing(terms.varying)}."
            )
        if len({self.columns(j).names for j in used}) > 1:
            raise SemivcError(
                f"{name!r} mixes curves of different indices. Combine curves of one index."
            )
        return weights, max(used, key=lambda j: np.ptp(self.fit.curves[j].support))

    def columns(self, curve: int) -> IndexColumns:
        """The columns of a curve's index."""
        domain = self.terms.curve_index[curve]
        names = tuple(self.terms.index_columns[c] for c in self.terms.domains[domain].columns)
        return IndexColumns(names, self.recipe.index_variables(domain) or (None,))

    def points(self, at: Any, curve: int) -> Array:
        """The index values asked for, as numbers; by default a grid over the data."""
        if at is None:
            return self.fit.curves[curve].grid()
        columns = self.columns(curve)
        points = columns.read(at)
        if caution := self.fit.curves[curve].basis.caution(points, str(columns)):
            warn(caution)
        return points

    def axis(self, points: Array, curve: int) -> pd.Index:
        """Index values as the user gave them: numbers, dates or durations."""
        return self.columns(curve).labels(points)

    def curves(self, at: Any = None, index: str | None = None) -> pd.DataFrame:
        """The estimated curves.

        Parameters
        ----------
        at : array_like or DataFrame, optional
            Index values; for a surface, a DataFrame with both columns. By default 101 points
            over the data (one period of a cyclic curve, the central 98% of a single index), or
            the points of a 51 by 51 lattice that are near the data.
        index : str, optional
            In a model with several indices, give only this one's curves.

        Returns
        -------
        DataFrame
            Indexed by index value (for a surface, by both), a column a curve.
        """
        terms, table = self.terms, as_table(at)
        if not self.fit.curves:
            return pd.DataFrame(index=None if at is None else np.atleast_1d(at))
        columns = {j: self.columns(j) for j in range(len(terms.varying))}
        if index is not None:
            names = {j: (str(c), terms.index[terms.curve_index[j]]) for j, c in columns.items()}
            choose("index", index, list(dict.fromkeys(n for both in names.values() for n in both)))
            own = [j for j in columns if index in names[j]]
        elif table is not None:
            own = [j for j, c in columns.items() if c.found_in(table)]
            if not own and len({c.names for c in columns.values()}) > 1:
                raise DataError(f"at= must have the columns of an index: {listing(terms.index)}.")
        else:
            own = [j for j, c in columns.items() if at is not None and len(c.names) == 1]
        own = own or list(columns)
        return self._on_grids(own) if at is None else self._at(own, at)

    def _axis_of(self, own: list[int], points: Array) -> pd.Index:
        """Labels for points that several curves share, perhaps of different indices."""
        names = dict.fromkeys(str(self.columns(j)) for j in own)
        if len(names) == 1:
            return self.axis(points, own[0])
        return pd.Index(points, name=", ".join(names))

    def _at(self, own: list[int], at: Any) -> pd.DataFrame:
        """Some curves at the points asked for."""
        index, names = self.terms.curve_index, self.terms.varying
        domains = {index[j]: j for j in own}
        points = {j: self.points(at, j) for j in domains.values()}
        values = {names[j]: self.fit.curve(j, points[domains[index[j]]]) for j in own}
        if as_table(at) is None:
            return pd.DataFrame(values, index=self._axis_of(own, next(iter(points.values()))))
        axes = [self.axis(p, j) for j, p in points.items()]
        levels = {name: axis.get_level_values(name) for axis in axes for name in axis.names}
        return pd.DataFrame(values).set_index(list(levels.values()))

    def _on_grids(self, own: list[int]) -> pd.DataFrame:
        """Some curves side by side, each on its own grid and blank elsewhere."""
        curves, names = self.fit.curves, self.terms.varying
        if all(curves[j].basis.dimension == 1 for j in own):
            points = np.unique([curves[j].grid() for j in own])
            values = {names[j]: self.fit.curve(j, points) for j in own}
            for j in own:
                low, high = curves[j].support
                values[names[j]][(points < low) | (points > high)] = np.nan
            return pd.DataFrame(values, index=self._axis_of(own, points))
        blocks, places = [], []
        for columns in dict.fromkeys(self.columns(j).names for j in own):
            alike = [j for j in own if self.columns(j).names == columns]
            points = curves[alike[0]].grid()
            blocks.append(pd.DataFrame({names[j]: self.fit.curve(j, points) for j in alike}))
            places.append(self.axis(points, alike[0]).to_frame(index=False))
        return pd.concat(blocks).set_axis(pd.MultiIndex.from_frame(pd.concat(places)))

    def band(
        self,
        name: Any,
        alpha: float = 0.05,
        kind: str = "simultaneous",
        at: Any = None,
        deriv: int = 0,
    ) -> pd.DataFrame:
        """A confidence band that allows for smoothing bias and for the estimated constants.

        Parameters
        ----------
        name : str or dict
            A curve, or a linear combination such as ``"x1 + x1:z1"`` or ``{"x1": 1, "x2": -1}``.
            It may include constants.
        alpha : float
            One minus the coverage.
        kind : {"simultaneous", "pointwise"}
            A simultaneous band holds the whole curve, whichever points `at` shows. For a
            surface that is the region that holds data.
        at : array_like or DataFrame, optional
            Index values, as in `curves`.
        deriv : {0, 1, 2}
            The derivative in the index, for a curve.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. The limits are centred on the
            bias-corrected curve, so they need not be symmetric about the estimate.
        """
        check_alpha(alpha)
        simultaneous = choose("kind", kind, ["simultaneous", "pointwise"]) == "simultaneous"
        if deriv not in (0, 1, 2):
            raise SemivcError(f"deriv={deriv!r} is not available. Give 0, 1 or 2.")
        weights, curve = self.resolve(name)
        if deriv and self.fit.curves[curve].basis.dimension > 1:
            raise SemivcError(
                f"{name!r} is a surface, which has no one derivative. Use get_margeff() for the "
                "slope along each index."
            )
        if deriv == 2 and self.fit.curves[curve].basis.degree < 2:
            raise SemivcError("A local linear curve has no second derivative. Use method='spline'.")
        points = self.points(at, curve)
        interval = self._band(weights, points, alpha, simultaneous, int(deriv))
        return pd.DataFrame(asdict(interval), index=self.axis(points, curve))

    def _band(
        self, weights: Array, points: Array, alpha: float, simultaneous: bool, deriv: int
    ) -> Interval:
        # Each point has a contrast of every coefficient, which its degrees of freedom copy.
        cells = 8 * len(points) * len(self.fit.uncertainty.cov)
        memory.require(cells, f"a band at {len(points):,} points", "Give fewer in at=.")
        return bands.band(self.fit, weights, points, alpha, simultaneous, deriv, self.seed)

    def test_zero(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is zero everywhere.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._test(name, 0)

    def test_constant(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, does not vary.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._test(name, 1)

    def test_linear(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is a straight line.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._test(name, 2)

    def _test(self, name: Any, order: int) -> CurveTest:
        """Test that a combination is zero (order 0), constant (1) or linear (2)."""
        weights, curve = self.resolve(name)
        constants, weights = np.split(weights, [len(self.fit.params)])
        if order == 0 and constants.any():
            raise SemivcError(
                f"test_zero takes curves only, and {name!r} has a constant. See whether its band "
                "holds zero."
            )
        if len({self.terms.curve_index[j] for j in np.flatnonzero(weights)}) > 1:
            raise SemivcError(
                f"The curves in {name!r} differ in k or period, so their sum cannot be tested. "
                "Give them the same, or see whether its band holds the shape."
            )
        index, basis = self.columns(curve), self.fit.curves[curve].basis
        if order == 2 and self.terms.domains[self.terms.curve_index[curve]].period:
            raise SemivcError(
                f"{name!r} is cyclic, so it is a straight line only if it is flat. Use "
                "test_constant."
            )
        null = (
            f"the {'curve' if basis.dimension == 1 else 'surface'} {name} is "
            + (f"zero at every {index}", f"constant in {index}", f"linear in {index}")[order]
        )
        outcome = shape_test(self.fit, weights, order)
        if np.isnan(outcome.pvalue):
            raise SemivcError(
                f"Whether {null} cannot be tested: the index has too few values, or the fit is "
                "exact."
            )
        return CurveTest(null, **asdict(outcome))

    def curve_table(
        self, names: Sequence[Any] | str | None = None, at: Any = None, digits: int = 3
    ) -> Report:
        """A table for a paper: curves at chosen index values, with standard errors beneath.

        Parameters
        ----------
        names : list, optional
            Curves or combinations of one index. By default all the curves.
        at : array_like or DataFrame, optional
            By default five evenly spaced values, or five points spread over a surface.
        digits : int
            Decimals.

        Returns
        -------
        Summary
        """
        self._require_curves()
        names = (
            self.terms.varying if names is None else [names] if isinstance(names, str) else names
        )
        curves = [self.resolve(name)[1] for name in names]
        if len({self.columns(j).names for j in curves}) != 1:
            raise SemivcError("A table needs curves of one index. Choose them with names=.")
        first = self.fit.curves[curves[0]]
        points = first.basis.landmarks(first.support) if at is None else self.points(at, curves[0])
        rows = []
        for name in names:
            band = self._band(self.resolve(name)[0], points, 0.05, False, 0)
            tiny = band.se.min() < 10.0**-digits
            cells = [
                [number(v, digits) if tiny else f"{v:.{digits}f}" for v in a]
                for a in (band.estimate, band.se)
            ]
            rows += [[str(name), *cells[0]], ["", *(f"({se})" for se in cells[1])]]
        axis = self.axis(points, curves[0])
        levels = [
            [f"{value:.4g}" for value in level] if level.dtype.kind == "f" else level.astype(str)
            for level in map(axis.get_level_values, range(axis.nlevels))
        ]
        header = [str(self.columns(curves[0])), *map(", ".join, zip(*levels))]
        notes = ["Standard errors in parentheses.", *self.warnings]
        return Report("", "", [Table(header, rows)], notes)
