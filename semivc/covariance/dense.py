"""Covariances held as full matrices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core.clusters import Block
from semivc.core.linalg import Array, transpose
from semivc.covariance.base import Covariance


@dataclass(frozen=True, eq=False)
class Dense(Covariance):
    """A covariance that is factorised cluster by cluster, from its `dense` matrices."""

    independent = False

    def correlated(self, x: Array) -> Array:
        return self.clusters.apply(self.correlate, x, self.clusters.blocks(x.size // len(x), True))

    @cached_property
    def _starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.clusters.sizes**2)])

    @cached_property
    def _factors(self) -> tuple[Array, float]:
        """The inverses of the Cholesky factors, raveled and joined, and log |V|."""
        whiteners, logdet = np.empty(self._starts[-1]), 0.0
        for block in self.clusters.blocks(square=True):
            low = np.linalg.cholesky(self.dense(block))
            self._view(whiteners, block)[...] = np.linalg.inv(low)
            logdet += 2 * np.log(np.einsum("mii->mi", low)).sum()
        return whiteners, float(logdet)

    def _view(self, flat: Array, block: Block) -> Array:
        part = flat[self._starts[block.clusters.start] : self._starts[block.clusters.stop]]
        return part.reshape(block.count, block.size, block.size)

    def whiten(self, block: Block, x: Array) -> Array:
        return self._view(self._factors[0], block) @ x

    def multiply(self, block: Block, x: Array) -> Array:
        return self.dense(block) @ x

    def solve(self, block: Block, x: Array) -> Array:
        return transpose(self._view(self._factors[0], block)) @ self.whiten(block, x)

    def logdet(self) -> float:
        return self._factors[1]


@dataclass(frozen=True, eq=False)
class Known(Dense):
    """Matrices given for each cluster, raveled and joined in cluster order."""

    matrices: Array

    def dense(self, block: Block) -> Array:
        return self._view(self.matrices, block)
