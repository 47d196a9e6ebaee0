"""The working log-likelihood of a linear predictor."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance
from semivc.engine.marginal.integrators import Laplace
from semivc.engine.marginal.modes import Infeasible


def profiled_gaussian(nobs: int, rss: float, logdet: float) -> float:
    """The log-likelihood maximised over the scale, given log |V| on the response's scale."""
    return float(-(nobs * (np.log(2 * np.pi * max(rss / nobs, 1e-300)) + 1) + logdet) / 2)


def gaussian_loglike(design: Design, white: Array, covariance: Covariance) -> float:
    """The marginal one, from the whitened residuals."""
    logdet = covariance.logdet() - np.log(design.weights).sum()
    return profiled_gaussian(design.nobs, float(white @ white), logdet)


def loglike(design: Design, eta: Array, covariance: Covariance, scale: float) -> float:
    """The log-likelihood at a predictor and a given covariance.

    For a Gaussian response it is the marginal likelihood, maximised over the scale. For other
    families it is Laplace's approximation if there are random effects, and otherwise the
    independence (quasi-)likelihood, for which `eta` must include any fixed effects.
    """
    family, y, weights = design.family, design.endog, design.weights
    if family.linear:
        white = covariance.whitened((y - eta) * np.sqrt(weights))
        return gaussian_loglike(design, white, covariance)
    if not design.terms.random:
        return float(family.loglike(y, eta, weights, scale).sum())
    integrator = Laplace(design, family.started(design.response, eta, scale))
    pairs = zip(integrator.terms, covariance.state())
    roots = [term.parameters(term.root_of(scale * sigma)) for term, sigma in pairs]
    try:
        with np.errstate(all="ignore"):
            return integrator(eta, np.concatenate(roots)).value
    except Infeasible:
        return np.nan
