"""A published curve estimator with its data, so that it can be computed at any point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block, Clusters
from semivc.core.families import Family
from semivc.core.linalg import Array, transpose
from semivc.smoothing.kernel.kernels import kernel_named
from semivc.smoothing.kernel.local import LocalSmoother
from semivc.smoothing.kernel.local_likelihood import LocalLikelihood
from semivc.smoothing.smooth import CHUNK_CELLS


@dataclass(frozen=True)
class LocalProblem:
    """Local polynomial regression of `y - offset` on `x`.

    With `family` it is local likelihood. With `matrices`, the raveled covariance matrices of
    `clusters`, it is equation 8 of Chen and Jin (2006). Otherwise it is least squares.
    """

    u: Array
    x: Array
    y: Array
    weights: Array
    offset: Array
    bandwidth: float
    kernel: str
    degree: int = 1
    family: Family | None = None
    clusters: Clusters | None = None
    matrices: Array | None = None

    def solve(self, at: Array) -> Array:
        """The (points, p) curves; NaN in a least-squares window with too few rows."""
        kernel, partial = kernel_named(self.kernel), self.y - self.offset
        if self.family is not None:
            problem = LocalLikelihood(
                self.u, self.x, self.y, self.weights, self.offset, self.family, kernel
            )
            return problem.fit(at, self.bandwidth)[0]
        if self.matrices is not None:
            target = np.sqrt(self.weights) * partial
            parts = np.array_split(at, len(at) * len(target) // CHUNK_CELLS + 1)
            curve = np.concatenate([target @ self.equivalent_kernels(part) for part in parts])
            return curve[:, None]
        targets = (self.weights * partial)[:, None]
        smoother = LocalSmoother(self.u, self.x, self.weights, targets, kernel, self.degree)
        values, full = smoother.fit(at, self.bandwidth)
        return np.where((full | np.isin(at, self.u))[:, None], values[:, :, 0], np.nan)

    def _blocks(self) -> Iterator[tuple[Block, Array]]:
        matrices = np.ones(len(self.u)) if self.matrices is None else self.matrices
        start = 0
        for block in (self.clusters or Clusters(np.ones(len(self.u), int))).blocks(square=True):
            stop = start + block.count * block.size**2
            yield block, matrices[start:stop].reshape(block.count, block.size, block.size)
            start = stop

    def equivalent_kernels(self, at: Array) -> Array:
        """Equation 8's weight on each root-weighted row, as (n, points).

        Its generalised inverse amounts to inverting V_i on the rows inside the window.
        """
        kernel, unit = kernel_named(self.kernel), min(self.bandwidth, np.ptp(self.u))
        powers, root_weights = np.arange(self.degree + 1), np.sqrt(self.weights)
        spread = np.zeros((len(at), len(self.u), len(powers)))
        gram = np.zeros((len(at), len(powers), len(powers)))
        for block, matrices in self._blocks():
            for part in linalg.runs(len(at), CHUNK_CELLS // matrices.size):
                distance = block.take(self.u) - at[part, None, None, None]
                root = np.sqrt(kernel(distance / self.bandwidth))
                local = root * block.take(root_weights) * (distance / unit) ** powers
                both = (root > 0) & transpose(root > 0)
                solved = np.linalg.solve(np.where(both, matrices, np.eye(block.size)), local)
                gram[part] += np.einsum("gmsa,gmsb->gab", local, solved)
                spread[part, block.rows] = (root * solved).reshape(len(root), -1, len(powers))
        return np.einsum("gna,ga->ng", spread, linalg.generalized_inverse(gram)[0][:, 0])
