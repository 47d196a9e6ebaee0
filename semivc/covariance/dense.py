"""Covariances held as full matrices: unstructured, and known."""

from __future__ import annotations

import copy

import numpy as np

from semivc.core import limits
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, transpose
from semivc.covariance.base import Covariance, CrossProducts, Residuals
from semivc.covariance.components import Component

_LISTED_TIMES = 6


class Known(Covariance):
    """Matrices given for each cluster, raveled and joined in cluster order."""

    independent = False

    def __init__(self, clusters: Clusters, matrices: Array) -> None:
        super().__init__(clusters)
        self.starts, self.matrices = np.concatenate([[0], np.cumsum(clusters.sizes**2)]), matrices
        self._factorize()

    def _factorize(self) -> None:
        self.whiteners, self._logdet = np.empty(self.starts[-1]), 0.0
        for block in self.clusters.blocks(square=True):
            low = np.linalg.cholesky(self.dense(block))
            self._view(self.whiteners, block)[...] = np.linalg.inv(low)
            self._logdet += 2 * np.log(np.einsum("mii->mi", low)).sum()

    def dense(self, block: Block) -> Array:
        return self._view(self.matrices, block)

    def _view(self, flat: Array, block: Block) -> Array:
        part = flat[self.starts[block.clusters.start] : self.starts[block.clusters.stop]]
        return part.reshape(block.count, block.size, block.size)

    def whiten(self, block: Block, x: Array) -> Array:
        return self._view(self.whiteners, block) @ x

    def multiply(self, block: Block, x: Array) -> Array:
        return self.dense(block) @ x

    def solve(self, block: Block, x: Array) -> Array:
        return transpose(self._view(self.whiteners, block)) @ self.whiten(block, x)

    def logdet(self) -> float:
        return float(self._logdet)


class Unstructured(Known):
    """A free variance for each time and a free correlation for each pair, by moments.

    Moments from incomplete clusters need not form a covariance. They are then shrunk towards
    the exchangeable matrix, the thinly observed pairs most. Rows at one time share that
    time's entries and differ by a nugget.
    """

    flexible = True

    def __init__(self, clusters: Clusters, time: Array) -> None:
        self.times, self.occasion = np.unique(time, return_inverse=True)
        count = len(self.times)
        remedy = "Round the times to a few occasions, or use cov_struct='ar1' or 'arma11'."
        limits.check(
            count, limits.MAX_TIMES, "distinct times in an unstructured covariance", remedy
        )
        limits.check(int((clusters.sizes**2).sum()), limits.MAX_CELLS // 2, "pairs of rows", remedy)
        self.clusters, self.table, self.nugget = clusters, np.eye(count), 0.5
        self.n_params = count * (count + 1) // 2 - 1
        super().__init__(clusters, np.zeros(0))

    def dense(self, block: Block) -> Array:
        at, shared = block.take(self.occasion), self.table - self.nugget * np.eye(len(self.table))
        return shared[at, transpose(at)] + self.nugget * np.eye(block.size)

    def estimate(self, residuals: Residuals, products: CrossProducts | None = None) -> Covariance:
        count = len(self.times)
        r = residuals.values / np.sqrt(np.mean(residuals.values**2))
        seen = np.bincount(self.occasion)
        squares = np.bincount(self.occasion, r**2)
        sums, pairs = np.zeros(count**2), np.zeros(count**2)
        for block in self.clusters.blocks(square=True):
            at, values = block.take(self.occasion), block.take(r)
            cells = (at * count + transpose(at)).ravel()
            sums += np.bincount(cells, (values * transpose(values)).ravel(), count**2)
            pairs += np.bincount(cells, minlength=count**2)
        sums = sums.reshape(count, count) - np.diag(squares)
        pairs = pairs.reshape(count, count) - np.diag(seen)
        common = float(np.clip(sums.sum() / max(pairs.sum(), 1), 0, 0.99))
        # Demand more conditioning of a matrix that has few clusters behind each entry.
        floor = (1 - common) * min(0.5, count / np.median(seen))
        other = copy.copy(self)
        for prior in (1e-9, *(2.0 ** np.arange(40))):
            other.table = (sums + prior * common) / (pairs + prior)
            np.fill_diagonal(other.table, (squares + prior) / (seen + prior))
            smallest = np.linalg.eigvalsh(other.table)[0]
            if smallest >= floor:
                break
        other.notes = ()
        if prior >= 1:
            other.notes = (
                "The unstructured moments were too ill-conditioned to invert, and were shrunk "
                f"towards an exchangeable matrix with the weight of {prior:.0f} clusters.",
            )
        tied = np.trace(sums) / np.trace(pairs) if np.trace(pairs) else 0.0
        other.nugget = float(np.clip(1 - tied, 0.05 * smallest, smallest))
        other._factorize()
        return other

    def state(self) -> tuple[Array, ...]:
        return self.table, np.array([self.nugget])

    def restored(self, state: tuple[Array, ...]) -> Covariance:
        other = copy.copy(self)
        other.table, other.nugget = state[0], state[1][0]
        other._factorize()
        return other

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, Unstructured)
        return float(np.abs(self.table - other.table).max())

    def variance_path(self) -> tuple[Array, Array] | None:
        return self.times, np.diag(self.table).copy()

    def components(self, scale: float) -> list[Component]:
        variance, t = np.diag(self.table), self.times
        corr = self.table / np.sqrt(np.outer(variance, variance))
        upper = np.triu_indices(len(t), 1)
        if len(t) > _LISTED_TIMES:
            groups = {"variance": scale * variance, "correlation": corr[upper]}
            return [
                Component(f"{label} {kind}", float(np.quantile(values, level)))
                for kind, values in groups.items()
                for label, level in (("Smallest", 0), ("Median", 0.5), ("Largest", 1))
            ]
        rows = [Component(f"Var(time {t[a]:g})", scale * variance[a]) for a in range(len(t))]
        return rows + [
            Component(f"Cov({t[a]:g}, {t[b]:g})", scale * self.table[a, b], correlation=corr[a, b])
            for a, b in zip(*upper)
        ]
