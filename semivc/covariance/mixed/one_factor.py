"""The fast case of random effects: one factor, whose levels are the blocks of V.

Then V_i = I + Z_i Sigma Z_i', and every operation needs q x q matrices alone.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.linalg import Array, stack_left, stack_product, transpose
from semivc.core.rows import CACHE_CELLS, Columns
from semivc.covariance.base import Covariance, CrossProducts
from semivc.covariance.mixed.effects import RandomEffects
from semivc.covariance.mixed.levels import LevelSystem
from semivc.covariance.reml import Deviance

# Beyond this many numbers, Z_i'X_i is kept sparse and expanded in parts.
_KEPT_CELLS = 60_000_000


@dataclass(frozen=True, eq=False)
class OneFactor(RandomEffects):
    """The same model and the same estimator, by a simpler factorisation."""

    @cached_property
    def levels(self) -> LevelSystem:
        """The effects' equations."""
        (root,) = self.roots
        return LevelSystem(stack_left(root, stack_left(root, self.effects.squares).swapaxes(0, 1)))

    @cached_property
    def shrinker(self) -> Array:
        """The stack F_i with V_i^-1 = I - Z_i F_i'F_i Z_i' (Woodbury)."""
        return stack_left(self.roots[0], self.levels.half.swapaxes(0, 1)).swapaxes(0, 1)

    @cached_property
    def _posterior(self) -> Array:
        """The stack F_i'F_i."""
        return stack_product(self.shrinker.swapaxes(0, 1), self.shrinker)

    @cached_property
    def remainder(self) -> Array:
        """The stack E_i with Z_i'V_i^-1 = E_i Z_i'."""
        identity = np.eye(len(self.roots[0]))[:, :, None]
        return identity - stack_product(self.effects.squares, self._posterior)

    @cached_property
    def _whitening(self) -> Array:
        """The (levels, q, q) M_i of Andrews' (1968) square root, I - Z_i M_i Z_i', of V_i^-1."""
        low = self.levels.low
        shifted = linalg.stack_lower_inverse(low + np.eye(len(low))[:, :, None]).swapaxes(0, 1)
        return linalg.batch(stack_left(self.roots[0], stack_product(shifted, self.shrinker)))

    def blocks(self, width: int) -> Iterable[Block]:
        return self.clusters.blocks(width)

    def _update(self, block: Block, x: Array, middle: Array) -> Array:
        z = block.take(self.effects.z)
        taken = z @ (middle @ (transpose(z) @ x))
        return np.subtract(x, taken, out=taken)

    def whiten(self, block: Block, x: Array) -> Array:
        return self._update(block, x, self._whitening[block.clusters])

    def multiply(self, block: Block, x: Array) -> Array:
        return self._update(block, x, -self.roots[0] @ self.roots[0])

    def solve(self, block: Block, x: Array) -> Array:
        return self._update(block, x, linalg.batch(self._posterior[:, :, block.clusters]))

    def logdet(self) -> float:
        return self.levels.logdet

    def inverse_diagonal(self) -> Array:
        shrunk = np.einsum("abn,nb->an", self.shrinker[:, :, self.clusters.codes], self.effects.z)
        return 1 - (shrunk**2).sum(axis=0)

    def error_shares(self) -> Array:
        return self.inverse_diagonal()

    def predicted(self, residuals: Array) -> list[Array]:
        scores = self.layout.level_products(self.effects.z, residuals[:, None])
        return [stack_product(self._posterior, scores)[:, 0].T]

    def cross_products(self, columns: Columns) -> CrossProducts:
        return _LevelProducts(self, columns)

    def level_sums(self, here: Deviance, serial: list[Array]) -> tuple[list[Array], Array, Array]:
        mean, directions = here.refitted, self.effects.terms[0].directions
        products = cast(_LevelProducts, here.mean.products)
        scores, fitted, paired = products.projected(self, mean.weights, mean.cov)
        precision = stack_product(self.remainder, self.effects.squares)
        slope = precision.sum(axis=2) - fitted - scores @ scores.T / here.scale
        flat = directions.reshape(len(directions), -1)
        inner = flat @ linalg.stack_paired(precision, scores[:, None] * scores) @ flat.T
        return [slope], inner, flat @ paired


class _LevelProducts(CrossProducts):
    """W'W and each Z_i'W_i, as in `EffectProducts`."""

    def __init__(self, covariance: OneFactor, columns: Columns) -> None:
        super().__init__(covariance.clusters, columns)
        z, width, alike = covariance.effects.z, columns.width, columns.matrix.patterns is not None
        count, q = len(self.clusters), z.shape[1]
        # As many levels at once as fit in the cache.
        self.q, self.runs = q, linalg.runs(count, max(CACHE_CELLS // (3 * q * width), 512))
        self.kept: Array | sparse.csr_matrix
        if columns.matrix.mostly_zero or count * q * width > _KEPT_CELLS:
            self.plain = columns.gram()
            self.kept = covariance.layout.matrix(z).T.tocsr() @ columns.whole()
            return
        # A stack, laid out in memory as `stack_product` reads it best.
        if q <= linalg.FEW:
            self.kept = np.empty((q, width, count))
        else:
            self.kept = np.empty((count, q, width)).transpose(1, 2, 0)
        self.plain = columns.gram() if alike else np.zeros((width, width))
        for block in self.clusters.blocks(width):
            own = transpose(block.take(z)) @ (x := columns.rows(block))
            self.kept[:, :, block.clusters] = own.transpose(1, 2, 0)
            if not alike:
                self.plain += (flat := x.reshape(-1, width)).T @ flat

    def _times(self, stack: Array) -> Iterator[Array]:
        """The stack of each level's matrix times Z_i'W_i, a run of levels at a time."""
        for levels in self.runs:
            if isinstance(self.kept, np.ndarray):
                part = self.kept[:, :, levels]
            else:
                rows = self.kept[levels.start * self.q : levels.stop * self.q].toarray()
                part = rows.reshape(-1, self.q, self.columns.width).transpose(1, 2, 0)
            yield stack_product(stack[:, :, levels], part)

    def _gram(self, covariance: Covariance) -> Array:
        assert isinstance(covariance, OneFactor)
        total = self.plain.copy()
        for part in self._times(covariance.shrinker):
            for row in part:
                total -= row @ row.T
        return total

    def projected(
        self, covariance: OneFactor, weights: Array, cov: Array
    ) -> tuple[Array, Array, Array]:
        """With K = Z_i'V_i^-1 W_i: the (q, levels) scores s = K weights, the sum of K cov K', and
        the (q * q, columns) sum of each entry of s times each row of K."""
        q, scores = self.q, []
        fitted, paired = np.zeros((q, q)), np.zeros((q, q, len(cov)))
        for k in map(np.ascontiguousarray, self._times(covariance.remainder)):
            scores.append(weights @ k)
            paired += scores[-1] @ transpose(k)
            if cov.any():
                fitted += (cov @ k).reshape(q, -1) @ k.reshape(q, -1).T
        return np.concatenate(scores, axis=1), fitted, paired.reshape(q * q, -1)
