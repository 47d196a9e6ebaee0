"""What a fitted covariance reports about itself."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from semivc.core.linalg import Array


def entry_errors(slopes: Array, cov: Array) -> Array:
    """The standard errors of a matrix's entries by the delta method, from its derivative in each
    of some parameters and their covariance."""
    variance = np.einsum("jab,jab->ab", slopes, np.tensordot(cov, slopes, 1))
    return np.sqrt(np.maximum(variance, 0))


@dataclass(frozen=True)
class Component:
    """One estimated parameter of the covariance or of the family, for the summary.

    A variance of a random effect, or of the residuals, has a `group` and a `term`. An estimate
    is `clipped` if it is held at the edge of its valid range.
    """

    name: str
    estimate: float
    se: float = np.nan
    correlation: float = np.nan
    group: str | None = None
    term: str = ""
    clipped: bool = False
    df: float = 1.0

    def interval(self, alpha: float) -> tuple[float, float]:
        """Limits for a variance that stay positive.

        With the noise in the levels' own means added, a variance is a mean square on `df`
        degrees of freedom, and its error says how much that noise is. The limits are that mean
        square's, less the noise. Where they reach zero, the lower is a thousandth of the estimate.
        """
        if not self.se > 0:
            return np.nan, np.nan
        df = max(self.df, 2 * (self.estimate / self.se) ** 2)
        square = self.se * np.sqrt(df / 2)
        shares = df / special.chdtri(df, [alpha / 2, 1 - alpha / 2])
        lower, upper = self.estimate + square * (shares - 1)
        return float(max(lower, self.estimate / 1000)), float(upper)


@dataclass(frozen=True)
class Dependence:
    """How the rows depend on each other, as estimated.

    Attributes
    ----------
    components : tuple of Component
        The rows of the summary's table, without the scale.
    scale_se : float or None
        The scale's standard error; None for that of a plain residual variance.
    cov_re : (q, q) array
        The covariance of all the random columns, which is zero between factors.
    effects : tuple of arrays
        For each factor, a row a level: predicted random effects, or fixed effects.
    params : tuple of Component
        The working correlation's parameters, by their short names.
    notes, cautions : tuple of str
        What the summary must say, and what is raised as a warning too.
    """

    components: tuple[Component, ...] = ()
    scale_se: float | None = None
    cov_re: Array = field(default_factory=lambda: np.eye(0))
    effects: tuple[Array, ...] = ()
    params: tuple[Component, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
