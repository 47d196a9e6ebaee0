"""A result's methods for curves, bands and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from semivc.reports.render import Report
from semivc.results.base import Fitted
from semivc.results.curves.named_curves import CurveTest, NamedCurves


class CurveResults(Fitted):
    """The part of a result that gives curves, bands and tests."""

    @property
    def _curves(self) -> NamedCurves:
        return NamedCurves(self._fit, self._state.recipe, self._seed)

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
        at : array_like or DataFrame, optional
            By default five evenly spaced values, or five points spread over a surface.
        digits : int
            Decimals.

        Returns
        -------
        Summary
        """
        return self._curves.table(names, at, digits)
