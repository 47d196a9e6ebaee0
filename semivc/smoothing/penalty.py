"""Penalised least squares from cross-products, with a smoothness for each term by REML."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import linalg, newton
from semivc.core.linalg import Array
from semivc.smoothing.evidence import WiggleEvidence

# Log penalties, relative to the term's information. The lowest is at `linalg.SINGULAR`, the highest
# leaves under 0.001 df of wiggle, and the start a few.
_BOUNDS, _START = (-25.0, 7.0), -7.0


@dataclass(frozen=True)
class RidgeProblem:
    """Minimise total - 2 score'b + b'(gram + penalty) b, the penalty diagonal.

    The penalty is a positive combination of the rows of `groups`, one for each smoothing
    parameter; they may overlap. `scale` is the dispersion if known; `df` is the number of rows
    less any absorbed effects.
    """

    gram: Array
    score: Array
    total: float
    df: float
    groups: Array
    scale: float | None

    @cached_property
    def reference(self) -> Array:
        """The information on each group's wiggles: the unit of its penalty."""
        variances = (self.groups > 0) / np.maximum(self.groups, 1e-300)
        return np.maximum(variances @ np.diag(self.gram), 1e-300)

    def diagonal(self, log_penalty: Array) -> Array:
        """The penalty's diagonal."""
        return (self.reference * np.exp(log_penalty)) @ self.groups

    def reml(self, log_penalty: Array) -> tuple[float, Array, Array]:
        """Minus twice the restricted log-likelihood, with its gradient and Hessian."""
        weighted = (self.reference * np.exp(log_penalty))[:, None] * self.groups
        ridge, count = weighted.sum(axis=0), len(weighted)
        try:
            bread, logdet = linalg.inverse(self.gram + np.diag(ridge))
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(count), np.eye(count)
        coef = bread @ self.score
        rss = max(self.total - coef @ self.score, 1e-14 * self.total, 1e-300)
        penalised = ridge > 0
        shares = weighted[:, penalised] / ridge[penalised]
        ranks, df = shares.sum(axis=1), self.df - (len(coef) - shares.shape[1])
        scale = self.scale or rss / df
        pulls = weighted * coef
        roughness, shrunk = pulls @ coef / scale, weighted @ bread.diagonal()
        hessian = (
            np.diag(roughness + shrunk - ranks)
            + shares @ shares.T
            - 2 * pulls @ bread @ pulls.T / scale
            - weighted @ bread**2 @ weighted.T
        )
        if self.scale is None:
            hessian -= np.outer(roughness, roughness) / df
        value = rss / scale + df * np.log(scale) + logdet - np.log(ridge[penalised]).sum()
        return float(value), roughness + shrunk - ranks, hessian

    def _profiled(self) -> Callable[[Array], tuple[float, Array, Array]]:
        """`reml` by way of the penalised coefficients alone, if the others are many."""
        own = self.groups.any(axis=0)
        if (~own).sum() < 50:
            return self.reml
        inverse, across = linalg.inverse(self.gram[np.ix_(~own, ~own)])[0], self.gram[~own][:, own]
        coef = inverse @ self.score[~own]
        reduced = RidgeProblem(
            self.gram[np.ix_(own, own)] - across.T @ inverse @ across,
            self.score[own] - across.T @ coef,
            self.total - coef @ self.score[~own],
            self.df - len(coef),
            self.groups[:, own],
            self.scale,
        )
        shift = np.log(self.reference / reduced.reference)
        return lambda log_penalty: reduced.reml(log_penalty + shift)

    def _scanned(self, log_penalty: Array) -> Array:
        """Each term's best log penalties over their whole range, with the other terms' held."""
        ridge, best = self.diagonal(log_penalty), log_penalty.copy()
        inner = linalg.inverse(self.gram + np.diag(ridge))[0]
        coef, used = inner @ self.score, self.groups > 0
        noise = (
            self.scale or max(self.total - coef @ self.score, 1e-14 * self.total, 1e-300) / self.df
        )
        # The penalties of one surface overlap, and move together.
        linked = used @ used.T @ used @ used.T
        for term in linked[linked.argmax(axis=1) == np.arange(len(linked))]:
            own = used[term].any(axis=0)
            found = WiggleEvidence.of(inner, self.gram, coef, ridge, own, noise)
            best[term] -= np.log(found.fitted().best[1][0])
        return np.clip(best, *_BOUNDS)

    def tune(self, start: Array | None = None, held: Array | None = None) -> Array:
        """The log penalties that REML chooses, but for those that are `held`, and not NaN there.

        The deviance can have several minima: many cycles look like noise to a stiff fit. So
        without a `start`, Newton's steps begin at the best point of a scan.
        """
        count = len(self.groups)
        if not count:
            return np.zeros(0)
        held = np.full(count, np.nan) if held is None else held
        low, high = (np.where(np.isnan(held), bound, held) for bound in _BOUNDS)
        start = self._scanned(np.clip(_START, low, high)) if start is None else start
        deviance = newton.Function(self._profiled(), np.clip(start, low, high), 4.0)
        return newton.minimise(deviance, (low, high))[0].x
