"""How much of the response's variation a fit explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.covariance import initial_covariance
from semivc.inference.record import Fit


@dataclass(frozen=True)
class Explained:
    """Shares of variance. Those that do not apply are NaN.

    With bars: Nakagawa and Schielzeth's (2013) `marginal` and `conditional` R-squared and `icc`, on
    the link's scale, with random slopes as in Johnson (2014). Without: the `usual` R-squared, and
    that `within` fixed effects.
    """

    icc: float = np.nan
    marginal: float = np.nan
    conditional: float = np.nan
    usual: float = np.nan
    within: float = np.nan

    @classmethod
    def of_variances(cls, fixed: float, random: float, noise: float) -> Explained:
        """From those of the mean, of the random effects and of a row's own noise."""
        total = fixed + random + noise
        return cls(random / (random + noise), fixed / total, (fixed + random) / total)

    @classmethod
    def of(cls, design: Design, fit: Fit) -> Explained:
        """Those of a fit that has its rows."""
        assert fit.rows is not None
        variances, mean = fit.variances, fit.rows.eta - design.x.offset
        if design.terms.random:
            fixed = float(mean.var(ddof=1))
            random = float(linalg.quadratic_rows(design.x.random, variances.cov_re).mean())
            noise = fit.family_of_rows(design.family).link_variance(
                design.response, variances.scale
            )
            return cls.of_variances(fixed, random, noise)
        if not design.family.linear:
            return cls()
        y, root = design.endog - design.x.offset, design.root_weights
        left, within = (y - mean) * root, np.nan
        if design.terms.absorbed:
            sweep = initial_covariance(design).whitened
            left = sweep(left)
            within = 1 - (left @ left) / (sweep(y * root) ** 2).sum()
        # As in R and statsmodels, a model that has no level is compared with zero.
        levelled = fit.level is not None or design.has_level
        centre = np.average(y, weights=design.weights) if levelled else 0.0
        return cls(usual=1 - (left @ left) / (((y - centre) * root) ** 2).sum(), within=within)
