"""statsmodels' interface to the constants, with a degrees of freedom for each of them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import EstimationError, SemivcError
from semivc.formula.combinations import combination, restrictions
from semivc.inference.bands import t_quantile
from semivc.inference.record import Fit
from semivc.inference.tests import restriction_df


class ParameterResults(LikelihoodModelResults):
    """The constants and index coefficients of a fit, labelled."""

    def __init__(self, model: Any, fit: Fit, names: list[str], cov_type: str) -> None:
        self._fit, self._names, k = (
            fit,
            pd.Index(names, dtype=object if not names else None),
            len(names),
        )
        self._cov, self._df = fit.uncertainty.cov[:k, :k], fit.uncertainty.df[:k]
        self._se = np.sqrt(np.maximum(np.diag(self._cov), 0))
        super().__init__(model, self._labelled(fit.params), scale=fit.scale)
        self.cov_type = cov_type
        self.use_t = bool(np.isfinite(fit.uncertainty.df).all())
        self.normalized_cov_params = self.cov_params() / fit.scale

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, dtype=float, copy=True)

    @cached_property
    def _t(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._fit.params / self._se

    @cached_property
    def _bootstrap_t(self) -> Array | None:
        draws, k = self._fit.uncertainty.draws, len(self._names)
        if draws is None:
            return None
        return np.abs(draws.errors[:, :k]) / (draws.ratios[:, :k] * np.maximum(self._se, 1e-300))

    @cached_property
    def _p(self) -> Array:
        if (t := self._bootstrap_t) is not None:
            return (1 + (t >= np.abs(self._t)).sum(axis=0)) / (1 + len(t))
        return 2 * special.stdtr(np.minimum(self._df, 1e12), -np.abs(self._t))

    def _limits(self, alpha: float) -> Array:
        check_alpha(alpha)
        t = self._bootstrap_t
        critical = (
            t_quantile(self._df, alpha / 2) if t is None else np.quantile(t, 1 - alpha, axis=0)
        )
        return self._fit.params[:, None] + np.outer(critical * self._se, [-1, 1])

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return self._labelled(self._se)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return self._labelled(self._t)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from each parameter's own t distribution or the bootstrap."""
        return self._labelled(self._p)

    @property
    def df_params(self) -> pd.Series:
        """Each parameter's degrees of freedom: Satterthwaite's by default."""
        return self._labelled(self._df)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.
        """
        # summary_col can format a model with no constants only if this is of object dtype.
        return pd.DataFrame(
            self._limits(alpha), index=self._names, dtype=float if len(self._names) else object
        )

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance matrix of `params`.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of ``r_matrix @ params`` instead.
        column : int, str or list, optional
            Give only these parameters' entries.

        Returns
        -------
        DataFrame, ndarray or float
        """
        if r_matrix is not None:
            return np.asarray(r_matrix) @ self._cov @ np.asarray(r_matrix).T
        frame = pd.DataFrame(self._cov.copy(), index=self._names, columns=self._names)
        if column is None:
            return frame
        at = [
            combination(c, list(self._names)).argmax() if isinstance(c, str) else c
            for c in np.atleast_1d(column).tolist()
        ]
        return frame.iloc[at, at] if np.ndim(column) else float(self._cov[at[0], at[0]])

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        if not len(self._names):
            raise SemivcError("This model has no constants to test. Test a curve with test_zero.")
        matrix, target = restrictions(r_matrix, list(self._names))
        return matrix, matrix @ self._fit.params - target, matrix @ self._cov @ matrix.T

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear combinations of `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"x1 = x2"``.
        use_t : bool, optional
            False refers the statistics to the normal distribution.

        Returns
        -------
        ContrastResults
        """
        matrix, distance, cov = self._restrictions(r_matrix)
        sd, effect = np.sqrt(np.diag(cov)), matrix @ self._fit.params
        df = np.array([restriction_df(self._fit.uncertainty, row[None]) for row in matrix])
        if self.use_t if use_t is None else use_t:
            return ContrastResults(
                effect=effect, t=distance / sd, sd=sd, df_denom=df if len(df) > 1 else df[0]
            )
        return ContrastResults(effect=effect, statistic=distance / sd, sd=sd, distribution="norm")

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions on `params` jointly.

        With the default errors this is Pustejovsky and Tipton's small-sample F test (HTZ).

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels, such as ``"x1 = 0, x2 = 0"``.
        use_f : bool, optional
            False gives the chi-squared test.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a scalar.

        Returns
        -------
        ContrastResults
        """
        matrix, distance, cov = self._restrictions(r_matrix)
        count, df = len(matrix), restriction_df(self._fit.uncertainty, matrix)
        inverse, rank = (a[0] for a in linalg.generalized_inverse(cov[None]))
        small_sample = self.cov_type in ("robust", "bootstrap")
        if rank < count or (small_sample and df <= count - 1):
            raise EstimationError(
                f"{count} restrictions cannot be tested jointly: they are redundant, or too many "
                f"for the {self._fit.cluster_sizes[0]} clusters. Test fewer, or refit with "
                "cov_type='model'."
            )
        statistic = float(distance @ inverse @ distance)
        if not (self.use_t if use_f is None else use_f):
            return ContrastResults(
                chi2=statistic,
                statistic=statistic,
                df_denom=count,
                distribution="chi2",
                distargs=(count,),
            )
        if small_sample:
            statistic, df = statistic * (df - count + 1) / df, df - count + 1
        return ContrastResults(F=statistic / count, df_denom=min(df, 1e10), df_num=count)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """`wald_test` in its F form."""
        return self.wald_test(r_matrix, use_f=True)
