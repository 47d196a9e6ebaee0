"""Curves by name: their values, bands and tests, on the index's own scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import DataError, SemivcError, choose, listing
from semivc.formula.combinations import combination
from semivc.formula.recipe import Recipe
from semivc.inference import bands
from semivc.inference.record import Fit
from semivc.inference.tests import shape_test
from semivc.reports.render import Report, Table, number
from semivc.results.base import Fitted
from semivc.results.prediction import warn_outside


@dataclass(frozen=True, repr=False)
class CurveTest:
    """A test of a whole curve's shape.

    Attributes
    ----------
    null : str
        The null hypothesis, in words.
    statistic, pvalue : float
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


class NamedCurves:
    """The curves of a fit, with the names and time origins of its recipe."""

    def __init__(self, fit: Fit, recipe: Recipe, seed: int) -> None:
        self.fit, self.recipe, self.terms, self.seed = fit, recipe, recipe.layout.terms, seed

    def _require_curves(self) -> None:
        if not self.fit.curves:
            raise SemivcError(
                "This model has no curves: every coefficient is constant. See params."
            )

    def resolve(self, name: Any) -> tuple[Array, int]:
        """A combination's weights on parameters and curves, and the first curve in it."""
        self._require_curves()
        terms = self.terms
        aliases = {
            f"s({terms.index[i]})": n
            for n, i in zip(terms.varying, terms.curve_index)
            if n == "Intercept"
        }
        weights = combination(
            aliases.get(name, name) if isinstance(name, str) else name,
            [*terms.params, *terms.varying],
        )
        used = np.flatnonzero(weights[len(terms.params) :])
        if not len(used):
            raise SemivcError(
                f"{name!r} has no curve in it. Use conf_int or t_test for constants; the curves "
                f"are {listing(terms.varying)}."
            )
        if len({terms.curve_index[j] for j in used}) > 1:
            raise SemivcError(
                f"{name!r} mixes curves of different indices. Combine curves of one index."
            )
        return weights, int(used[0])

    def points(self, at: Any, curve: int) -> Array:
        """The index values asked for, as numbers; by default a grid over the data."""
        if at is None:
            return self.fit.curves[curve].grid()
        i = self.terms.curve_index[curve]
        variable, values = (
            self.recipe.index_variable(i),
            pd.Series(at if np.ndim(at) == 1 else np.ravel(at)),
        )
        if variable is not None and variable.origin is not None and values.dtype.kind not in "iuf":
            values = pd.Series(variable.days(values))
        points = (
            pd.to_numeric(values, errors="coerce").to_numpy(float)
            if values.dtype.kind not in "mM"
            else np.array([])
        )
        if not len(points) or not np.isfinite(points).all():
            raise DataError(
                f"at= must be finite values of {self.terms.index[i]!r}, not "
                f"{listing(values.tolist(), 3)}."
            )
        warn_outside(points, self.fit, curve, self.terms.index[i])
        return points

    def axis(self, points: Array, curve: int) -> pd.Index:
        """Index values as the user gave them: numbers, dates or durations."""
        i = self.terms.curve_index[curve]
        variable = self.recipe.index_variable(i)
        if variable is None or variable.origin is None:
            return pd.Index(points, name=self.terms.index[i])
        return pd.Index(
            variable.origin + pd.to_timedelta(points, unit="D").round("us"),
            name=self.terms.index[i],
        )

    def frame(self, at: Any, index: str | None) -> pd.DataFrame:
        """The curves of one index, or of all."""
        terms = self.terms
        if not self.fit.curves:
            return pd.DataFrame(index=None if at is None else np.atleast_1d(at))
        if index is None and len(terms.index) > 1:
            return self._several(at)
        i = 0 if index is None else terms.index.index(choose("index", index, terms.index))
        own = [j for j, position in enumerate(terms.curve_index) if position == i]
        points = self.points(at, own[0])
        return pd.DataFrame(
            {terms.varying[j]: self.fit.curve(j, points) for j in own},
            index=self.axis(points, own[0]),
        )

    def _several(self, at: Any) -> pd.DataFrame:
        """Curves of different indices side by side, each blank outside its own range."""
        curves = self.fit.curves
        points = (
            np.unique([c.grid() for c in curves])
            if at is None
            else np.atleast_1d(np.asarray(at, float))
        )
        columns = {
            name: np.where(
                (points >= c.support[0]) & (points <= c.support[1]) | (at is not None),
                self.fit.curve(j, points),
                np.nan,
            )
            for j, (name, c) in enumerate(zip(self.terms.varying, curves))
        }
        if at is not None:
            for i, name in enumerate(self.terms.index):
                warn_outside(points, self.fit, self.terms.curve_index.index(i), name)
        return pd.DataFrame(columns, index=pd.Index(points, name=", ".join(self.terms.index)))

    def band(self, name: Any, alpha: float, kind: str, at: Any, deriv: int) -> pd.DataFrame:
        """Estimates, errors and limits."""
        check_alpha(alpha)
        simultaneous = choose("kind", kind, ["simultaneous", "pointwise"]) == "simultaneous"
        if deriv not in (0, 1, 2):
            raise SemivcError(f"deriv={deriv!r} is not available. Give 0, 1 or 2.")
        weights, curve = self.resolve(name)
        if deriv == 2 and self.fit.curves[curve].basis.degree < 3:
            raise SemivcError("A local linear curve has no second derivative. Use method='spline'.")
        points = self.points(at, curve)
        interval = bands.band(self.fit, weights, points, alpha, simultaneous, int(deriv), self.seed)
        return pd.DataFrame(vars(interval), index=self.axis(points, curve))

    def test(self, name: Any, order: int) -> CurveTest:
        """Test that a combination is zero (order 0), constant (1) or linear (2)."""
        weights, curve = self.resolve(name)
        constants, weights = np.split(weights, [len(self.fit.params)])
        if order == 0 and constants.any():
            raise SemivcError(
                f"test_zero takes curves only, and {name!r} has a constant. See whether its band "
                "holds zero."
            )
        index = self.terms.index[self.terms.curve_index[curve]]
        null = (
            f"the curve {name} is "
            + (f"zero at every {index}", f"constant in {index}", f"linear in {index}")[order]
        )
        outcome = shape_test(self.fit, weights, order)
        if np.isnan(outcome.pvalue):
            raise SemivcError(
                f"Whether {null} cannot be tested: the index has too few values, or the fit is "
                "exact."
            )
        return CurveTest(null, **vars(outcome))

    def table(self, names: Sequence[Any] | str | None, at: Any, digits: int) -> Report:
        """A row for each curve and a column for each index value, with errors beneath."""
        self._require_curves()
        names = (
            self.terms.varying if names is None else [names] if isinstance(names, str) else names
        )
        curves = [self.resolve(name)[1] for name in names]
        if len({self.terms.curve_index[j] for j in curves}) != 1:
            raise SemivcError("A table needs curves of one index. Choose them with names=.")
        points = self.fit.curves[curves[0]].grid(5) if at is None else self.points(at, curves[0])
        rows = []
        for name in names:
            band = bands.band(self.fit, self.resolve(name)[0], points, 0.05, False, 0, self.seed)
            tiny = band.se.min() < 10.0**-digits
            cells = [
                [number(v, digits) if tiny else f"{v:.{digits}f}" for v in a]
                for a in (band.estimate, band.se)
            ]
            rows += [[str(name), *cells[0]], ["", *(f"({se})" for se in cells[1])]]
        axis = self.axis(points, curves[0])
        header = (
            [f"{value:.4g}" for value in axis] if axis.dtype.kind == "f" else list(axis.astype(str))
        )
        return Report(
            "", "", [Table([str(axis.name), *header], rows)], ["Standard errors in parentheses."]
        )


class CurveResults(Fitted):
    """The part of a result that gives curves, bands and tests."""

    @property
    def _curves(self) -> NamedCurves:
        return NamedCurves(self._fit, self._state.recipe, self._seed)

    def curves(self, at: Any = None, index: str | None = None) -> pd.DataFrame:
        """The estimated curves.

        Parameters
        ----------
        at : array_like, optional
            Index values. By default 101 points over the data (for a single index, over its
            central 98%).
        index : str, optional
            In a model with several indices, give only this one's curves.

        Returns
        -------
        DataFrame
            Indexed by index value, a column a curve.
        """
        return self._curves.frame(at, index)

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
            A simultaneous band holds the whole curve, whichever points `at` shows.
        at : array_like, optional
            Index values, as in `curves`.
        deriv : {0, 1, 2}
            The derivative in the index.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. The limits are centred on the
            bias-corrected curve, so they need not be symmetric about the estimate.
        """
        return self._curves.band(name, alpha, kind, at, deriv)

    def test_zero(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is zero everywhere.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 0)

    def test_constant(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, does not vary.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 1)

    def test_linear(self, name: Any) -> CurveTest:
        """Test that a curve, or a combination of curves, is a straight line.

        Parameters
        ----------
        name : str or dict

        Returns
        -------
        CurveTest
        """
        return self._curves.test(name, 2)

    def curve_table(
        self, names: Sequence[Any] | str | None = None, at: Any = None, digits: int = 3
    ) -> Report:
        """A table for a paper: curves at chosen index values, with standard errors beneath.

        Parameters
        ----------
        names : list, optional
            Curves or combinations of one index. By default all the curves.
        at : array_like, optional
            By default five evenly spaced values.
        digits : int
            Decimals.

        Returns
        -------
        Summary
        """
        return self._curves.table(names, at, digits)
