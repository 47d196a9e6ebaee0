"""The exchangeable working correlation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core.clusters import Block
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance, Residuals
from semivc.covariance.components import Component
from semivc.covariance.reml import Parametric


@dataclass(frozen=True, eq=False)
class Exchangeable(Parametric):
    """One correlation for every pair of rows in a cluster, by Liang and Zeger's moments."""

    moment: float = 0.0

    independent = False
    n_params = 1

    @cached_property
    def rho(self) -> float:
        """The `moment` estimate, kept where the largest cluster's matrix is a covariance."""
        return float(np.clip(self.moment, -0.95 / max(self.clusters.sizes[-1] - 1, 1), 0.9999))

    @property
    def theta(self) -> Array:
        return np.log1p([-self.rho])

    def at(self, theta: Array) -> Exchangeable:
        return Exchangeable(self.clusters, float(-np.expm1(theta[0])))

    def _power(self, block: Block, x: Array, power: float) -> Array:
        within, between = (1 - self.rho) ** power, (1 + (block.size - 1) * self.rho) ** power
        return within * x + (between - within) * x.mean(axis=1, keepdims=True)

    def whiten(self, block: Block, x: Array) -> Array:
        return self._power(block, x, -0.5)

    def multiply(self, block: Block, x: Array) -> Array:
        return self._power(block, x, 1)

    def solve(self, block: Block, x: Array) -> Array:
        return self._power(block, x, -1)

    def correlate(self, block: Block, x: Array) -> Array:
        # Given j earlier rows, all the later ones have one covariance. So each column of the
        # factor is constant below the diagonal.
        earlier = np.arange(block.size)[:, None]
        shared = self.rho * (1 - self.rho) / (1 + (earlier - 1) * self.rho)
        scaled = x / np.sqrt(1 - self.rho + shared)
        return (1 - self.rho) * scaled + np.cumsum(shared * scaled, axis=1)

    def logdet(self) -> float:
        return float(self.cluster_logdets().sum())

    def cluster_logdets(self) -> Array:
        others = self.clusters.sizes - 1
        return others * np.log1p(-self.rho) + np.log1p(others * self.rho)

    def inverse_diagonal(self) -> Array:
        size = self.clusters.sizes[self.clusters.codes]
        return (1 - self.rho / (1 + (size - 1) * self.rho)) / (1 - self.rho)

    def estimate(self, residuals: Residuals) -> Covariance:
        r, sizes = residuals.values, self.clusters.sizes
        pairs = float((sizes * (sizes - 1)).sum() / 2)
        product = ((self.clusters.sum(r) ** 2).sum() - r @ r) / 2
        variance = r @ r / (len(r) - residuals.edf)
        return Exchangeable(
            self.clusters, product / variance / max(pairs - residuals.edf, pairs / 2)
        )

    def state(self) -> tuple[Array, ...]:
        return (np.array([self.rho]),)

    def restored(self, state: tuple[Array, ...]) -> Covariance:
        return Exchangeable(self.clusters, state[0][0])

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, Exchangeable)
        return abs(self.rho - other.rho) / (1 - self.rho)

    def components(self, scale: float) -> list[Component]:
        return [Component("Correlation", self.rho)]

    def parameters(self) -> list[Component]:
        return [Component("rho", self.rho, clipped=self.rho != self.moment)]
