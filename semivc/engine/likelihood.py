"""The working log-likelihood of a linear predictor."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance


def gaussian_loglike(design: Design, white: Array, covariance: Covariance) -> float:
    """The marginal log-likelihood, maximised over the scale, from the whitened residuals."""
    variance = max(float(white @ white) / design.nobs, 1e-300)
    logdet = covariance.logdet() - np.log(design.weights).sum()
    return float(-(design.nobs * (np.log(2 * np.pi * variance) + 1) + logdet) / 2)


def loglike(design: Design, eta: Array, covariance: Covariance, scale: float) -> float:
    """The log-likelihood at a population-level predictor and a given covariance.

    For a Gaussian response it is the marginal likelihood, maximised over the scale. For other
    families it is the Laplace approximation if there are random effects, and otherwise
    the independence (quasi-)likelihood.
    """
    family, y, weights, n = design.family, design.endog, design.weights, design.nobs
    if family.linear:
        white = covariance.whitened((y - eta) * np.sqrt(weights))
        return gaussian_loglike(design, white, covariance)
    if not design.factors:
        return float(family.loglike(y, eta, weights, scale).sum())

    part = np.zeros(n)
    for _ in range(50):
        residual, weight, _slope = family.working(y, eta + part)
        root_weights = np.sqrt(weight * weights)
        covariance = covariance.reweighted(root_weights)
        working = (part + residual) * root_weights
        step = covariance.cluster_part(working) - part
        size = np.abs(step).max()
        part = part + step / max(size / 2, 1)
        if not size > 1e-7:
            break
    # At the mode, b' Sigma^-1 b equals the product of Z b and the score.
    penalty = part @ (root_weights**2 * (residual - step)) / scale
    conditional = family.loglike(y, eta + part, weights, scale).sum()
    return float(conditional - (penalty + covariance.logdet()) / 2)
