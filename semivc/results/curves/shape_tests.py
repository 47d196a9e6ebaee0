"""Tests of the shape of whole curves: one, a combination, or several together."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from semivc.core.linalg import Array
from semivc.core.options import check_number
from semivc.errors import DataError, SemivcError, listing
from semivc.inference.components import departure
from semivc.inference.record import Outcome
from semivc.inference.subspaces import beyond
from semivc.inference.tests import joint_test, shape_test
from semivc.reports.notebook import one_test_html
from semivc.results.curves.curves import Curves
from semivc.results.hypotheses.linear import OLDER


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

    Examples
    --------
    >>> import semivc
    >>> wages = semivc.datasets.load("wagepan")
    >>> res = semivc.model("lwage ~ married + vc(1 + union, exper)", wages, groups="nr").fit()
    >>> test = res.test_constant("union")
    >>> test.null
    'the curve union is constant in exper'
    >>> print(f"{test.pvalue:.3f}")
    0.361
    """

    null: str
    statistic: float
    pvalue: float
    df_num: float
    df_denom: float

    def __repr__(self) -> str:
        name = "sup |t|" if np.isnan(self.df_num) else f"F({self.df_num:.1f}, {self.df_denom:.0f})"
        return f"Null hypothesis: {self.null}\n{name} = {self.statistic:.3f}, p = {self.pvalue:.3g}"

    def _repr_html_(self) -> str:
        figures = {key: value for key, value in vars(self).items() if key != "null"}
        return one_test_html(self.null, figures)


class ShapeTests:
    """Tests that curves are zero (order 0), constant (1) or linear (2)."""

    def __init__(self, curves: Curves) -> None:
        self.curves, self.fit, self.terms = curves, curves.fit, curves.terms
        self.shapes = curves.fit.tests.shapes

    def test_zero(self, name: Any, value: float = 0, *, deriv: int = 0) -> CurveTest:
        """Test that a curve is zero, or some other value, everywhere.

        Parameters
        ----------
        name : str, dict or list
            A curve or a combination, as in `band`. A list gives one joint test, and a factor's
            name stands for the curves of all its levels.
        value : float
            On the scale of the linear predictor.
        deriv : {0, 1, 2}
            Test this derivative. The second can only be tested against zero.

        Returns
        -------
        CurveTest

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ vc(1 + Diet, Time) + (1|Cow)", cows).fit()
        >>> res.test_zero("Diet").pvalue < 0.01
        True
        """
        check_number("value", value)
        if deriv == 2 and value:
            raise SemivcError("A second derivative is tested against zero. Use regions for others.")
        for own in self.curves.each(name) if deriv else ():
            self.curves.check_deriv(own, deriv)
        return self._test(name, int(deriv), float(value))

    def test_constant(self, name: Any) -> CurveTest:
        """Test that a curve does not vary.

        Parameters
        ----------
        name : str, dict or list
            As in `test_zero`.

        Returns
        -------
        CurveTest

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ vc(1 + Diet, Time) + (1|Cow)", cows).fit()
        >>> res.test_constant("s(Time)").pvalue < 0.01
        True
        """
        return self._test(name, 1)

    def test_linear(self, name: Any) -> CurveTest:
        """Test that a curve is a straight line.

        Parameters
        ----------
        name : str, dict or list
            As in `test_zero`.

        Returns
        -------
        CurveTest

        Examples
        --------
        >>> import semivc
        >>> cows = semivc.datasets.load("milk")
        >>> res = semivc.model("protein ~ vc(1 + Diet, Time) + (1|Cow)", cows).fit()
        >>> res.test_linear(["s(Time)", "Diet"]).pvalue < 0.01
        True
        """
        return self._test(name, 2)

    def _slopes(self, weights: Array) -> list[int]:
        """How many slopes of its own each curve of a combination has."""
        owner, order = self.shapes.owner, self.shapes.order
        return [int((order[owner == j] == 1).sum()) for j in np.flatnonzero(weights)]

    def _order(self, weights: Array, order: int) -> int:
        """A surface with no slopes of its own is a plane only if it is flat."""
        surface = self.fit.curves[np.flatnonzero(weights)[0]].basis.dimension > 1
        return 1 if order == 2 and surface and not any(self._slopes(weights)) else order

    def outcome(self, weights: Array, order: int, target: Array | None = None) -> Outcome:
        """The test of one combination, with these weights on the curves."""
        return shape_test(self.fit, weights, self._order(weights, order), target)

    def _checked(self, name: Any, order: int) -> Array:
        """A combination's weights, if it can be tested."""
        curves, terms = self.curves, self.terms
        whole, curve = curves.resolve(name)
        weights = curves.on_curves(whole)
        if order == 0 and whole[len(terms.constant) : len(terms.params)].any():
            raise SemivcError(f"{name!r} adds an index coefficient to a curve. Leave that out.")
        if len({terms.curve_index[j] for j in np.flatnonzero(weights)}) > 1:
            raise SemivcError(
                f"The curves in {name!r} differ in k or period, so their sum cannot be tested. "
                "Give them the same, or see whether its band holds the shape."
            )
        if order == 2 and terms.domains[terms.curve_index[curve]].period:
            raise SemivcError(
                f"{name!r} is cyclic, so it is a straight line only if it is flat. Use "
                "test_constant."
            )
        if curves.supports.narrowed(weights) is None:
            raise SemivcError(
                f"{curves.supports.nowhere(name, weights)} So it cannot be tested. Test a "
                "combination that is one level's own curve."
            )
        if order < 2 and {1, 2} <= set(self._slopes(weights)):
            raise SemivcError(
                f"One of the surfaces in {name!r} leaves a trend to another term, so their sum "
                "cannot be tested. See whether its band holds the shape."
            )
        return whole

    def _held(self, name: Any) -> list[Array]:
        """The weights of those columns of a factor's term that are held constant."""
        layout = self.curves.recipe.layout
        eye = np.eye(len(self.terms.params) + len(self.terms.varying))
        own = {layout.varying[j].term for j in self.curves.called(name)}
        named = len(own) == 1 and name not in (w.title for w in self.curves.written)
        return [eye[k] for k, c in enumerate(layout.constant) if named and c.term in own - {()}]

    def _rows(self, name: Any, whole: Array, order: int, value: float) -> tuple[Array, Array]:
        """One combination's hypothesis on the coefficients of `Shapes`, and its right side."""
        weights, k = self.curves.on_curves(whole), len(self.terms.constant)
        rows, orders = np.zeros((0, len(self.shapes.coef))), np.zeros(0, int)
        if weights.any():
            rows, orders = departure(self.shapes, weights, self._order(weights, order))
        if order == 0 and whole[:k].any():
            if self.shapes.matrix is None:
                raise DataError(OLDER)
            if 0 not in orders:
                rows, orders = np.pad(rows, ((1, 0), (0, 0))), np.append(0, orders)
            rows[0, :k] = whole[:k]
        if value and order not in orders:
            reason = "is cyclic" if order else "averages zero, as another term carries its level"
            raise SemivcError(f"{name!r} {reason}. So test it against zero, and leave out value.")
        if value and order:  # A slope's coefficient is the rise over the whole range.
            basis = self.fit.uncertainty.bases[np.flatnonzero(weights)[0]]
            value *= float(np.ptp(basis.extent))
        return rows, value * (orders == order)

    def _null(self, names: list[Any], order: int, value: float) -> str:
        """The hypothesis in words."""
        curves = [self.curves.resolve(name)[1] for name in names]
        index = " and ".join(dict.fromkeys(str(self.curves.columns(j)) for j in curves))
        kind = "curve" if self.fit.curves[curves[0]].basis.dimension == 1 else "surface"
        subject = f"{kind} {names[0]} is"
        if len(names) > 1:
            subject = f"{kind}s {', '.join(map(str, names))} are each"
        if not order and any(map(self.curves.hides_intercept, names)):
            subject = re.sub(r" (is|are each)$", r", with the intercept, \1", subject)
        shapes = (f"zero at every {index}", f"constant in {index}", f"linear in {index}")
        given = (f"{value:g} at every {index}", f"linear in {index} with slope {value:g}")
        return f"the {subject} {(given if value else shapes)[order]}"

    def _test(self, given: Any, order: int, value: float = 0.0) -> CurveTest:
        names = self.curves.each(given)
        wholes = [self._checked(name, order) for name in names]
        pairs = list(zip(names, wholes))
        for name in (given if isinstance(given, (list, tuple)) else [given]) if not order else ():
            pairs += [(name, weights) for weights in self._held(name)]
        parts = [self._rows(name, weights, order, value) for name, weights in pairs]
        matrix, right = (np.concatenate(part) for part in zip(*parts))
        target = (
            np.linalg.lstsq(matrix, right, rcond=None)[0] if value else np.zeros(matrix.shape[1])
        )
        if not np.allclose(matrix @ target, right, atol=1e-9 * abs(value)):
            raise SemivcError(
                f"{listing(names)} cannot all be {value:g}, as some are sums of the others. Leave "
                "those out."
            )
        null, outcome = self._null(names, order, value), Outcome(np.nan, np.nan)
        if len(pairs) == 1 and not matrix[:, self.shapes.owner < 0].any():
            outcome = self.outcome(self.curves.on_curves(wholes[0]), order, target)
        elif len(matrix := beyond(matrix, matrix[:0])):
            outcome = joint_test(self.fit, self.terms.curve_index, matrix, matrix[:0], target)
        if np.isnan(outcome.pvalue):
            raise SemivcError(
                f"Whether {null} cannot be tested: the index has too few values, or the fit is "
                "exact."
            )
        return CurveTest(null, **asdict(outcome))
