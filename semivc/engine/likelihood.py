"""The working log-likelihood of a linear predictor."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance
from semivc.engine.marginal.integrators import Laplace, Point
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
    try:
        return _laplace(design, eta, covariance, scale).value
    except Infeasible:
        return np.nan


def loglike_gradient(design: Design, eta: Array, covariance: Covariance, scale: float) -> Array:
    """The gradient of `loglike` in the predictor."""
    family, y, weights = design.family, design.endog, design.weights
    if family.linear:
        resid = (y - eta) * np.sqrt(weights)
        # Sweeping out fixed effects is a projection, and so is its own square.
        solved = covariance.whitened(resid) if design.terms.absorbed else covariance.solved(resid)
        return np.sqrt(weights) * solved * design.nobs / max(resid @ solved, 1e-300)
    if not design.terms.random:
        # Each row's term depends on its own predictor alone, so one difference serves them all.
        step = 1e-5 * family.unit(eta)
        high, low = (family.loglike(y, eta + h, weights, scale) for h in (step, -step))
        return (high - low) / (2 * step)
    try:
        return _laplace(design, eta, covariance, scale).gradient
    except Infeasible:
        return np.full(len(eta), np.nan)


def _laplace(design: Design, eta: Array, covariance: Covariance, scale: float) -> Point:
    integrator = Laplace(design, design.family.started(design.response, eta, scale))
    pairs = zip(integrator.terms, covariance.state())
    roots = [term.parameters(term.root_of(scale * sigma)) for term, sigma in pairs]
    with np.errstate(all="ignore"):
        return integrator(eta, np.concatenate(roots))
