"""Covariances held as full matrices: unstructured, and known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivc.core import limits
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, transpose
from semivc.covariance.base import Covariance, Residuals
from semivc.covariance.components import Component

_LISTED_TIMES = 6


@dataclass(frozen=True, eq=False)
class Dense(Covariance):
    """A covariance that is factorised cluster by cluster, from its `dense` matrices."""

    independent = False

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


@dataclass(frozen=True, eq=False)
class Unstructured(Dense):
    """A free variance for each time and a free correlation for each pair, by moments.

    Moments from incomplete clusters need not form a covariance. They are then shrunk towards
    the exchangeable matrix with the weight of `prior` clusters, the thinly observed pairs most.
    Rows at one time share that time's entries and differ by a nugget.
    """

    times: Array
    occasion: Array
    table: Array
    nugget: float = 0.5
    prior: float = 0.0

    flexible = True

    @classmethod
    def starting(cls, clusters: Clusters, time: Array) -> Unstructured:
        """The identity."""
        times, occasion = np.unique(time, return_inverse=True)
        remedy = "Round the times to a few occasions, or use cov_struct='ar1' or 'arma11'."
        what = "distinct times in an unstructured covariance"
        limits.check(len(times), limits.MAX_TIMES, what, remedy)
        limits.check(int((clusters.sizes**2).sum()), limits.MAX_CELLS // 2, "pairs of rows", remedy)
        return cls(clusters, times, occasion, np.eye(len(times)))

    @property
    def n_params(self) -> int:
        return len(self.times) * (len(self.times) + 1) // 2 - 1

    @property
    def notes(self) -> tuple[str, ...]:
        if self.prior < 1:
            return ()
        return (
            "The unstructured moments were too ill-conditioned to invert, and were shrunk "
            f"towards an exchangeable matrix with the weight of {self.prior:.0f} clusters.",
        )

    def dense(self, block: Block) -> Array:
        at, shared = block.take(self.occasion), self.table - self.nugget * np.eye(len(self.table))
        return shared[at, transpose(at)] + self.nugget * np.eye(block.size)

    def estimate(self, residuals: Residuals) -> Covariance:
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
        for prior in (1e-9, *(2.0 ** np.arange(40))):
            table = (sums + prior * common) / (pairs + prior)
            np.fill_diagonal(table, (squares + prior) / (seen + prior))
            smallest = np.linalg.eigvalsh(table)[0]
            if smallest >= floor:
                break
        tied = np.trace(sums) / np.trace(pairs) if np.trace(pairs) else 0.0
        nugget = float(np.clip(1 - tied, 0.05 * smallest, smallest))
        return replace(self, table=table, nugget=nugget, prior=prior)

    def state(self) -> tuple[Array, ...]:
        return self.table, np.array([self.nugget])

    def restored(self, state: tuple[Array, ...]) -> Covariance:
        return replace(self, table=state[0], nugget=state[1][0])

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
