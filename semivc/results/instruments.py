"""The first stage of an instrumented model, and its overidentification test."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from scipy import special

from semivc.errors import SemivcError
from semivc.reports.notebook import one_test_html
from semivc.results.fitted import Fitted


@dataclass(frozen=True, repr=False)
class OveridTest:
    """A test that the instruments agree, as they would if all were valid.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        Of the chi-squared distribution: the instruments less the endogenous columns.

    Examples
    --------
    >>> import semivc
    >>> men = semivc.datasets.load("card")
    >>> colleges = "educ ~ nearc2 + nearc4"
    >>> res = semivc.model("lwage ~ educ + exper", men, instruments=colleges).fit()
    >>> res.test_overid()
    Null hypothesis: the instruments are uncorrelated with the errors
    chi2(1) = 1.712, p = 0.191
    """

    statistic: float
    pvalue: float
    df: int

    def __repr__(self) -> str:
        return (
            "Null hypothesis: the instruments are uncorrelated with the errors\n"
            f"chi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.3g}"
        )

    def _repr_html_(self) -> str:
        return one_test_html("the instruments are uncorrelated with the errors", vars(self))


class InstrumentChecks:
    """The strength and the agreement of a fit's instruments."""

    def __init__(self, fitted: Fitted) -> None:
        self.found = fitted.fit.tests.instruments

    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength, a row for each instrumented column; empty without any.

        ``F`` tests the excluded instruments with the fit's own kind of errors, on ``df_num`` and
        ``df_denom`` degrees of freedom, and ``partial_r2`` is the share that they explain.
        ``conditional_F`` holds the other instrumented columns fixed. For a curve, the
        instruments' trends in the index count as well.

        Examples
        --------
        >>> import semivc
        >>> men = semivc.datasets.load("card")
        >>> colleges = "educ ~ nearc2 + nearc4"
        >>> res = semivc.model("lwage ~ educ + exper", men, instruments=colleges).fit()
        >>> print(res.first_stage.round(2))
                  F  partial_r2  conditional_F  df_num  df_denom
        educ  31.95        0.02          31.95       2    3006.0
        """
        columns = ["F", "partial_r2", "conditional_F", "df_num", "df_denom"]
        if (found := self.found) is None:
            return pd.DataFrame(columns=columns, dtype=float)
        values = (found.f, found.partial_r2, found.conditional_f, found.count, found.df_denom)
        return pd.DataFrame(dict(zip(columns, values)), index=list(found.names))

    def test_overid(self) -> OveridTest:
        """Test the overidentifying restrictions: Hansen's J, or Sargan's with model-based errors.

        Returns
        -------
        OveridTest

        Examples
        --------
        >>> import semivc
        >>> men = semivc.datasets.load("card")
        >>> colleges = "educ ~ nearc2 + nearc4"
        >>> res = semivc.model("lwage ~ educ + exper", men, instruments=colleges).fit()
        >>> print(f"{res.test_overid().pvalue:.3f}")
        0.191
        """
        if (found := self.found) is None:
            raise SemivcError("This model has no instruments to test. Give them in instruments=.")
        if not found.overid_df:
            raise SemivcError(
                "The model is exactly identified, so the instruments cannot be tested against each "
                "other. That needs more instruments than endogenous columns."
            )
        pvalue = float(special.chdtrc(found.overid_df, found.overid))
        return OveridTest(float(found.overid), pvalue, found.overid_df)
