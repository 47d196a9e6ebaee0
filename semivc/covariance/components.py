"""What a fitted covariance reports about itself."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from semivc.core.linalg import Array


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

    def interval(self, alpha: float) -> tuple[float, float]:
        """Limits for a variance that stay positive: Satterthwaite's scaled chi-squared.

        Under one degree of freedom that has no useful upper limit, as at a variance of zero.
        The interval then runs from zero to the limit for one degree of freedom at this error.
        """
        if not self.se > 0:
            return np.nan, np.nan
        df = 2 * (self.estimate / self.se) ** 2
        if df < 1:
            return 0.0, float(self.se / np.sqrt(2) / special.chdtri(1, 1 - alpha / 2))
        lower, upper = df * self.estimate / special.chdtri(df, [alpha / 2, 1 - alpha / 2])
        return float(lower), float(upper)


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
    """

    components: tuple[Component, ...] = ()
    scale_se: float | None = None
    cov_re: Array = field(default_factory=lambda: np.eye(0))
    effects: tuple[Array, ...] = ()
    params: tuple[Component, ...] = ()
    notes: tuple[str, ...] = ()
