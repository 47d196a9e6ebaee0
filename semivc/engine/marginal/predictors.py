"""The model matrix as a likelihood uses it: dense where that is affordable, and centred."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.core.rows import CACHE_CELLS
from semivc.smoothing.matrix import ModelMatrix

# The most numbers that are kept dense, for speed.
_KEPT_CELLS = 12_000_000


class Predictors:
    """The model matrix. Where thresholds carry the level, its columns are less their `centre`,
    or one far from zero could hardly be told from a shift of the thresholds."""

    def __init__(self, matrix: ModelMatrix, centred: bool) -> None:
        self.matrix, self.sparse, self.centred = matrix, matrix.sparse, centred
        self.nobs, self.width = matrix.sparse.shape
        self.centre = np.asarray(self.sparse.mean(axis=0))[0] if centred else np.zeros(self.width)
        self._dense: Array | None = None
        if self.nobs * self.width <= _KEPT_CELLS:
            self._dense = self.rows(slice(None))

    def rows(self, rows: Array | slice) -> Array:
        """Some rows, as a dense array that must not be changed."""
        if self._dense is not None:
            return self._dense[rows]
        dense = self.sparse[rows].toarray()
        return dense - self.centre if self.centred else dense

    def chunks(self) -> list[slice]:
        """Runs of rows that fit in the cache."""
        return linalg.runs(self.nobs, max(CACHE_CELLS // max(self.width, 1), 1000))

    def __matmul__(self, coef: Array) -> Array:
        return self.sparse @ coef - self.centre @ coef

    def project(self, values: Array) -> Array:
        """X' values."""
        return self.sparse.T @ values - np.multiply.outer(self.centre, values.sum(axis=0))

    def combine(self, weights: sparse.spmatrix) -> Array:
        """A sparse matrix times X."""
        if self._dense is not None:
            return weights @ self._dense
        return (weights @ self.sparse).toarray() - np.outer(weights.sum(axis=1), self.centre)

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X."""
        if not self.centred and weights.min() >= 0:
            return self.matrix.gram(weights)
        total = np.zeros((self.width, self.width))
        for rows in self.chunks():
            total += (x := self.rows(rows)).T @ (weights[rows, None] * x)
        return total
