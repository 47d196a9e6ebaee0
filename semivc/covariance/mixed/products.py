"""Cross-products of some columns W with the random effects, from which W'V^-1 W follows."""

from __future__ import annotations

import numpy as np

from semivc.core import limits, linalg
from semivc.core.linalg import Array
from semivc.core.rows import Columns
from semivc.covariance.base import Covariance, CrossProducts
from semivc.covariance.mixed.factors import MixedCovariance

Projections = tuple[list[Array], list[Array]]


class EffectProducts(CrossProducts):
    """W'R^-1 W and Z'R^-1 W. Without serial errors R they are found once."""

    def __init__(self, covariance: MixedCovariance, columns: Columns) -> None:
        super().__init__(covariance.clusters, columns)
        self.kept = None if covariance.serial else self._moments(covariance)

    def _moments(self, covariance: MixedCovariance) -> tuple[Array, Array]:
        layout, z, width = covariance.layout, covariance.effects.z, self.columns.width
        limits.check(
            layout.size * width,
            limits.MAX_LEVEL_CELLS,
            "products of random effects and coefficients",
            "Use fewer terms, or fewer random effects.",
        )
        if (serial := covariance.serial) is None:
            crossed = layout.matrix(z).T.tocsr() @ self.columns.whole()
            return self.columns.gram(), crossed.toarray()
        plain, crossed, z = (
            np.zeros((width, width)),
            np.zeros((layout.size, width)),
            serial.whitened(z),
        )
        for block in serial.blocks(width):
            white = serial.whiten(block, self.columns.rows(block))[0]
            plain += white.T @ white
            crossed += layout.matrix(z[block.rows], block.rows).T @ white
        return plain, crossed

    def _reduced(self, covariance: MixedCovariance) -> tuple[Array, Array]:
        """W'R^-1 W, and L^-1 U'R^-1 W in the terms of `EffectSystem`."""
        plain, crossed = self.kept or self._moments(covariance)
        rooted = np.empty_like(crossed)
        parts = (covariance.layout.split(a) for a in (crossed, rooted))
        for root, source, target in zip(covariance.roots, *parts):
            np.matmul(root, source, out=target)
        return plain, covariance.system.forward(rooted)

    def _gram(self, covariance: Covariance) -> Array:
        assert isinstance(covariance, MixedCovariance)
        plain, half = self._reduced(covariance)
        return plain - half.T @ half

    def projected(self, covariance: MixedCovariance, weights: Array, cov: Array) -> Projections:
        """With K = Z_i'V^-1 W, each factor's (levels, q) array K weights, and sum of K cov K'."""
        solved = covariance.layout.split(covariance.system.backward(self._reduced(covariance)[1]))
        parts = [np.linalg.inv(root) @ part for root, part in zip(covariance.roots, solved)]
        fitted = [np.einsum("map,mbp->ab", linalg.batch_product(k, cov), k) for k in parts]
        return [k @ weights for k in parts], fitted
