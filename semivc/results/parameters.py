"""statsmodels' interface to the constants, with a degrees of freedom for each of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from semivc.core import memory
from semivc.core.linalg import Array
from semivc.core.options import check_alpha
from semivc.errors import SemivcError, suggestion
from semivc.inference.contrasts import Contrasts, t_quantile
from semivc.results.fitted import Fitted


@dataclass(frozen=True)
class Reference:
    """What t statistics are referred to: t, the bootstrap's draws, or without `use_t` the normal.

    Only the contrasts marked as `resampled` use the draws. `given_df` replaces their own.
    """

    contrasts: Contrasts
    use_t: bool
    resampled: Array | bool = True
    given_df: Array | None = None

    @cached_property
    def df(self) -> Array:
        if not self.use_t:
            return np.full(len(self.contrasts.estimate), np.inf)
        return self.contrasts.df if self.given_df is None else self.given_df

    @cached_property
    def _drawn(self) -> Array:
        """The positions of the contrasts that use the draws."""
        return np.flatnonzero(np.broadcast_to(self.resampled, len(self.contrasts.estimate)))

    @cached_property
    def draws(self) -> Array | None:
        """The bootstrap's t statistics for those."""
        return self.contrasts.take(self._drawn).bootstrap_t if self.use_t else None

    def pvalues(self, t: Array) -> Array:
        """Two-sided ones."""
        # t differs from the normal by O(1/df), so 1e12 stands for infinity.
        found = 2 * special.stdtr(np.minimum(self.df, 1e12), -np.abs(t))
        if self.draws is not None:
            # Under the null the observed statistic is one more draw.
            beyond = (self.draws >= np.abs(t)[self._drawn]).sum(axis=0)
            found[self._drawn] = (1 + beyond) / (1 + len(self.draws))
        return found

    def limits(self, estimate: Array, se: Array, alpha: float) -> Array:
        """The (k, 2) confidence limits that go with `pvalues`."""
        check_alpha(alpha)
        critical = t_quantile(self.df, alpha / 2)
        if self.draws is not None:
            critical[self._drawn] = np.quantile(self.draws, 1 - alpha, axis=0)
        return estimate[:, None] + np.outer(critical * se, [-1, 1])


class Parameters:
    """The constants and index coefficients of a fit, labelled."""

    def __init__(self, fitted: Fitted) -> None:
        self.fit, self.use_t = fitted.fit, fitted.use_t
        names, joint = fitted.terms.params, fitted.fit.uncertainty
        k = len(names)
        self.names = pd.Index(names, dtype=None if names else object)
        self.cov = joint.cov[:k, :k]
        self.reference = Reference(Contrasts.of_params(self.fit, np.eye(k)), self.use_t)
        self.se = np.sqrt(np.maximum(np.diag(self.cov), 0))
        self.se[list(self.fit.remarks.errorless)] = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            self.t = self.fit.params / self.se

    def labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.names, dtype=float, copy=True)

    def square(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.names, columns=self.names, copy=True)

    def _positions(self, columns: Any) -> list[int]:
        """The positions of some parameters, given by name or by position."""
        names, found = list(self.names), []
        unspaced = [name.replace(" ", "") for name in names]
        for column in [columns] if np.ndim(columns) == 0 else columns:
            if column in names:
                found.append(names.index(column))
            elif isinstance(column, str) and unspaced.count(column.replace(" ", "")) == 1:
                found.append(unspaced.index(column.replace(" ", "")))
            elif isinstance(column, (int, np.integer)) and -len(names) <= column < len(names):
                found.append(int(column))
            else:
                raise SemivcError(
                    f"{column!r} is not the name or position of a parameter; for a combination, "
                    f"use t_test. {suggestion(column, names)}"
                )
        return found

    def covariance(self, cov_p: Any) -> Array:
        """The fit's covariance, or the user's in its place."""
        if cov_p is None:
            return self.cov
        if np.shape(cov_p) != self.cov.shape:
            raise SemivcError(f"cov_p has shape {np.shape(cov_p)}; it must be {self.cov.shape}.")
        if isinstance(cov_p, pd.DataFrame) and {*cov_p.index} == {*cov_p} == {*self.names}:
            cov_p = cov_p.loc[self.names, self.names]
        return np.asarray(cov_p, float)

    def bse(self) -> pd.Series:
        """Standard errors of `params`.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.bse.round(3).to_dict()
        {'Intercept': 0.022, 'married': 0.026, 'union': 0.03}
        """
        return self.labelled(self.se)

    def tvalues(self) -> pd.Series:
        """`params` over their standard errors.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.tvalues.round(1).to_dict()
        {'Intercept': 68.1, 'married': 8.2, 'union': 5.7}
        """
        return self.labelled(self.t)

    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from each parameter's own t distribution or the bootstrap.

        Examples
        --------
        >>> import semivc
        >>> cd4 = semivc.datasets.load("cd4")
        >>> res = semivc.model("cd4 ~ s(visit) + smoke + (visit|id)", cd4).fit()
        >>> res.pvalues.round(2).to_dict()
        {'smoke': 0.08}
        """
        return self.labelled(self.reference.pvalues(self.t))

    def df_params(self) -> pd.Series:
        """Each parameter's degrees of freedom: Satterthwaite's by default.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> res.df_params.round(0).to_dict()
        {'Intercept': 370.0, 'married': 524.0, 'union': 296.0}
        """
        return self.labelled(self.reference.df)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : list of int or str, optional
            Give only these parameters' intervals.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.conf_int(alpha=0.1).round(2))
                      0     1
        Intercept  1.48  1.55
        married    0.17  0.26
        union      0.12  0.22
        """
        values = self.reference.limits(self.fit.params, self.se, alpha)
        # summary_col can format a model with no constants only if this is of object dtype.
        limits = pd.DataFrame(values, self.names, dtype=float if len(self.names) else object)
        return limits if cols is None else limits.iloc[self._positions(cols)]

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """The covariance matrix of `params`.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of ``r_matrix @ params`` instead.
        column : int, str or list, optional
            Give only these parameters' entries.
        scale : float, optional
            Multiply `normalized_cov_params` by this, and not by the fit's scale.
        cov_p : array_like, optional
            A covariance of `params` to use in place of the fit's.
        other : array_like, optional
            Give the covariance of ``r_matrix @ params`` with ``other @ params``.

        Returns
        -------
        DataFrame, ndarray or float

        Examples
        --------
        >>> import semivc
        >>> wages = semivc.datasets.load("wagepan")
        >>> res = semivc.model("lwage ~ married + union", wages, groups="nr").fit()
        >>> print(res.cov_params().round(4))
                   Intercept  married   union
        Intercept     0.0005  -0.0003 -0.0002
        married      -0.0003   0.0007 -0.0000
        union        -0.0002  -0.0000  0.0009
        """
        if column is not None and r_matrix is not None:
            raise SemivcError("Give column or r_matrix, not both.")
        if other is not None and r_matrix is None:
            raise SemivcError("other is the second of two sets of combinations. Give r_matrix too.")
        cov = self.covariance(cov_p)
        if scale is not None and cov_p is None:
            cov = cov * scale / self.fit.variances.scale
        if r_matrix is not None:
            left, right = np.asarray(r_matrix), np.asarray(r_matrix if other is None else other)
            if {left.shape[-1:], right.shape[-1:]} != {(len(cov),)}:
                raise SemivcError(f"A combination needs a weight for each of {len(cov)} params.")
            cells = left.size * right.size / max(len(cov), 1) ** 2
            memory.require(cells, "the combinations' covariance", "t_test gives their errors.")
            return left @ cov @ right.T
        frame = self.square(cov)
        if column is None:
            return frame
        at = self._positions(column)
        return frame.iloc[at, at] if np.ndim(column) else float(cov[at[0], at[0]])
