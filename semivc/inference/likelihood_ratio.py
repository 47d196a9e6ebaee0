"""Likelihoods that can be compared, and the distribution of their ratio."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from semivc.core import linalg
from semivc.inference.curves import Smoothness
from semivc.inference.record import Fit

# A ratio below this is zero to the precision of a fit.
_NO_GAIN = 1e-4


def marginal_loglike(fit: Fit, gaussian: bool, restricted: bool) -> float:
    """A spline fit's log-likelihood with the curves' wiggles integrated out, as random effects.

    If `restricted`, the rest of the mean is integrated out too, which is REML's likelihood. With
    information G, penalty S and coefficients b, the deviance gains b'Sb / scale and
    log |G + S| - log |S|, less that of the unpenalised part of G unless it is restricted.
    """
    parts = (part for part in fit.parts.values() if part.curves)
    gains = (_integrated(part, 0.0, False, False) for part in parts)
    return _integrated(fit, fit.statistics.llf, gaussian, restricted) + sum(gains)


def _integrated(fit: Fit, llf: float, gaussian: bool, restricted: bool) -> float:
    """A log-likelihood, with one predictor's wiggles integrated out."""
    tuning = fit.procedure.tuning
    if not (restricted or fit.curves):
        return llf
    assert isinstance(tuning, Smoothness)
    problem = tuning.problem
    ridge = problem.diagonal(tuning.log_penalty)
    free = ridge == 0
    inverse, logdet = linalg.inverse(problem.gram + np.diag(ridge))
    logdet -= np.log(ridge[~free]).sum()
    if not restricted:
        logdet -= linalg.inverse(problem.gram[np.ix_(free, free)])[1]
    coef = inverse @ problem.score
    roughness = ridge @ coef**2
    if not gaussian:
        return float(llf - (logdet + roughness / fit.variances.scale) / 2)

    def profiled(squares: float, count: float) -> float:
        return count * (np.log(2 * np.pi * squares / count) + 1)

    nobs, squares = fit.statistics.nobs, max(problem.total - coef @ problem.score, 1e-300)
    count = nobs - free.sum() if restricted else nobs
    change = profiled(squares, count) - profiled(max(squares - roughness, 1e-300), nobs)
    return float(llf - (logdet + change) / 2)


def mixture_pvalue(statistic: float, free: int, bounded: int) -> float:
    """The tail of a likelihood ratio, where the null holds `bounded` parameters on their boundary.

    Each of those adds a degree of freedom half of the time. That is exact for one variance with its
    covariances (Stram and Lee 1994), and for several that are estimated independently.
    """
    if statistic < _NO_GAIN:
        return 1.0
    df = free + np.arange(bounded + 1)
    weights = stats.binom.pmf(np.arange(bounded + 1), bounded, 0.5)
    return float(weights[df > 0] @ special.chdtrc(df[df > 0], statistic))
