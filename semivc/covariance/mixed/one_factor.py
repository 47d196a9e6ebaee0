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
from semivc.covariance.mixed.products import Projections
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
    def _precision(self) -> Array:
        return stack_product(self.remainder, self.effects.squares)

    def blocks(self, width: int) -> Iterable[Block]:
        return self.clusters.blocks(width)

    def _update(self, block: Block, x: Array, middle: Array) -> Array:
        z = block.take(self.effects.z)
        return x - (z @ middle) @ (transpose(z) @ x)

    def whiten(self, block: Block, x: Array) -> Array:
        # Andrews' (1968) square-root form of the Woodbury identity.
        low, shrinker = (stack[:, :, block.clusters] for stack in (self.levels.low, self.shrinker))
        shifted = linalg.stack_lower_inverse(low + np.eye(len(low))[:, :, None])
        middle = stack_left(self.roots[0], stack_product(shifted.swapaxes(0, 1), shrinker))
        return self._update(block, x, linalg.batch(middle))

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

    def _precisions(self) -> list[Array]:
        return [self._precision.sum(axis=2)]

    def _moments(
        self, here: Deviance, scores: list[Array], serial: list[Array]
    ) -> tuple[Array, Array]:
        directions, score = self.effects.terms[0].directions, np.ascontiguousarray(scores[0].T)
        flat = directions.reshape(len(directions), -1)
        inner = flat @ linalg.stack_paired(self._precision, score[:, None] * score) @ flat.T
        return inner, cast(_LevelProducts, here.mean.products).paired(self, directions, score)


class _LevelProducts(CrossProducts):
    """W'W and each Z_i'W_i, as in `EffectProducts`."""

    def __init__(self, covariance: OneFactor, columns: Columns) -> None:
        super().__init__(covariance.clusters, columns)
        z, width, alike = covariance.effects.z, columns.width, columns.matrix.patterns is not None
        count, self.q = len(self.clusters), z.shape[1]
        self.kept: Array | sparse.csr_matrix
        if columns.matrix.mostly_zero or count * self.q * width > _KEPT_CELLS:
            self.plain = columns.gram()
            self.kept = covariance.layout.matrix(z).T.tocsr() @ columns.whole()
            return
        kept = np.empty((count, self.q, width))
        self.plain = columns.gram() if alike else np.zeros((width, width))
        for block in self.clusters.blocks(width):
            np.matmul(transpose(block.take(z)), x := columns.rows(block), out=kept[block.clusters])
            if not alike:
                self.plain += (flat := x.reshape(-1, width)).T @ flat
        self.kept = kept.reshape(-1, width)

    def _parts(self) -> Iterator[tuple[slice, Array]]:
        """The (levels, q, columns) products of as many levels at once as fit in the cache."""
        q, width = self.q, self.columns.width
        for levels in linalg.runs(len(self.clusters), max(CACHE_CELLS // (3 * q * width), 512)):
            part = self.kept[levels.start * q : levels.stop * q]
            dense = part if isinstance(part, np.ndarray) else part.toarray()
            yield levels, dense.reshape(-1, q, width)

    def _gram(self, covariance: Covariance) -> Array:
        assert isinstance(covariance, OneFactor)
        total, shrinker = self.plain.copy(), covariance.shrinker
        for levels, part in self._parts():
            if self.q == 1 or len(total) == 1:
                flat = np.einsum("abm,mbp->amp", shrinker[:, :, levels], part)
            else:
                flat = linalg.batch(shrinker[:, :, levels]) @ part
            total -= (flat := flat.reshape(-1, len(total))).T @ flat
        return total

    def projected(self, covariance: OneFactor, weights: Array, cov: Array) -> Projections:
        rest, fitted = covariance.remainder, np.zeros((self.q, self.q))
        own = np.ascontiguousarray((self.kept @ weights).reshape(-1, self.q).T)
        if cov.any():
            squares = np.empty(rest.shape)
            for levels, part in self._parts():
                left = linalg.batch_product(part, cov)
                squares[:, :, levels] = np.einsum("map,mbp->abm", left, part)
            fitted = np.tensordot(stack_product(rest, squares), rest, ([1, 2], [1, 2]))
        return [np.einsum("abm,bm->am", rest, own).T], [fitted]

    def paired(self, covariance: OneFactor, directions: Array, scores: Array) -> Array:
        """For each direction D, the sum over levels of (D s_i)' Z_i'V_i^-1 W_i."""
        rest, total = covariance.remainder, np.zeros((len(directions), self.columns.width))
        for levels, part in self._parts():
            moved = (directions @ scores[:, levels]).swapaxes(0, 1)
            weights = stack_product(rest[:, :, levels].swapaxes(0, 1), moved).transpose(1, 2, 0)
            total += weights.reshape(len(total), -1) @ part.reshape(-1, part.shape[2])
        return total
