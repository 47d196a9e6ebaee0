"""Penalised least squares from cross-products, with a smoothness for each term by REML."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core import linalg, newton
from semivc.core.linalg import Array
from semivc.smoothing.bases import Basis

# A log penalty, relative to the term's information, at which under 0.001 df of wiggle is left.
_STIFFEST = 7.0
_SLACKEST = -25.0
# How far curvature persists, as a share of the range, and the weight of its uncorrelated part.
_LENGTH = 0.15
_ROUGH = 0.05


def wiggles(basis: Basis) -> Array:
    """Columns that span the basis beyond straight lines, scaled so the penalty is a ridge.

    The penalty is a prior on the curvature: a Gaussian process with some correlation from
    place to place. With none it would be the usual integral of the squared second derivative.
    """
    if basis.size < 3:
        return np.zeros((basis.size, 0))
    places, curvature = basis.second_differences
    span = np.ptp(basis.breaks)
    ends = np.eye(basis.size)[[0, -1]]
    system = np.vstack([curvature, ends])
    norms = np.abs(system).max(axis=1)
    integrate = (np.linalg.inv(system / norms[:, None]) / norms)[:, :-2] / span**2
    edges = np.concatenate([basis.breaks[:1], (places[1:] + places[:-1]) / 2, basis.breaks[-1:]])
    # Where a skewed index crowds the knots, the axis is stretched so that curves can bend there.
    actual = np.diff(edges) / span
    stretch = np.maximum(1, 1 / (8 * len(actual) * actual))
    cell = actual * stretch / (actual @ stretch)
    t = np.interp(places, edges, np.concatenate([[0], np.cumsum(cell)]))
    smooth = np.exp(-0.5 * (np.subtract.outer(t, t) / _LENGTH) ** 2)
    prior = smooth + _ROUGH * np.diag(1 / cell)
    return (integrate * stretch**2) @ np.linalg.cholesky(prior)


@dataclass(frozen=True)
class RidgeProblem:
    """Minimise total - 2 score'b + b'(gram + penalty) b, the penalty diagonal.

    `groups` is a (terms, P) matrix of zeros and ones that marks each term's penalised
    coefficients. `scale` is the dispersion if known; `df` is the number of rows less any
    absorbed effects.
    """

    gram: Array
    score: Array
    total: float
    df: float
    groups: Array
    scale: float | None

    @property
    def reference(self) -> Array:
        """Each term's information on its wiggles: the unit of its penalty."""
        return np.maximum(self.groups @ np.diag(self.gram), 1e-300)

    def diagonal(self, log_penalty: Array) -> Array:
        """The penalty's diagonal."""
        return (self.reference * np.exp(log_penalty)) @ self.groups

    def reml(self, log_penalty: Array) -> tuple[float, Array, Array]:
        """Minus twice the restricted log-likelihood, with its gradient and Hessian."""
        groups, ridge = self.groups, self.diagonal(log_penalty)
        try:
            bread, logdet = linalg.inverse(self.gram + np.diag(ridge))
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(groups)), np.eye(len(groups))
        coef = bread @ self.score
        rss = max(self.total - coef @ self.score, 1e-14 * self.total, 1e-300)
        ranks = groups.sum(axis=1)
        df = self.df - (len(coef) - ranks.sum())
        scale = self.scale or rss / df
        pulls = groups * (ridge * coef)
        roughness, shrunk = pulls @ coef / scale, groups @ (ridge * np.diag(bread))
        weighted = groups * ridge
        hessian = (
            np.diag(roughness + shrunk)
            - 2 * pulls @ bread @ pulls.T / scale
            - weighted @ bread**2 @ weighted.T
        )
        if self.scale is None:
            hessian -= np.outer(roughness, roughness) / df
        value = rss / scale + df * np.log(scale) + logdet - ranks @ log_penalty
        return float(value), roughness + shrunk - ranks, hessian

    def tune(self, start: Array | None = None) -> Array:
        """The log penalties that REML chooses."""
        count = len(self.groups)
        if not count:
            return np.zeros(0)
        return newton.minimize(
            self.reml,
            np.full(count, -7.0) if start is None else start,
            longest_step=4.0,
            tolerance=1e-6,
            bounds=(np.full(count, _SLACKEST), np.full(count, _STIFFEST)),
        )
