"""Absorbed fixed effects: the limit of random intercepts whose variance is infinite."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from semivc.core import limits
from semivc.core.clusters import Block, Clusters
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array, transpose
from semivc.core.rows import Columns, SparseRows
from semivc.covariance.base import Covariance, CrossProducts, FixedProducts, Rows
from semivc.covariance.components import Dependence
from semivc.covariance.projection import Projection

# The most effects that cut across clusters for which the leverage is computed row by row.
_EXACT_EFFECTS = 300


@dataclass(frozen=True)
class EffectLeverage:
    """The fixed effects' part in the hat matrix, as a cluster sandwich needs it.

    Attributes
    ----------
    width : int
        The number of `columns`.
    columns : callable
        For some rows, an orthonormal basis of the effects that `within` leaves out.
    within : callable, optional
        For (count, size, 1) row numbers, the projections on a factor inside the clusters.
    inflation : float
        A factor on the meat that stands in for columns that would be too many.
    """

    width: int
    columns: Callable[[Array], Array]
    within: Callable[[Array], Array] | None
    inflation: float


class Absorbed(Covariance):
    """Whitening sweeps the effects out.

    The blockwise operations, which the kernel uses, need the blocks to be the only factor.
    """

    independent, at_least_identity = False, True
    _latest: tuple[SparseRows, list[Array]] | None = None

    def __init__(self, clusters: Clusters, factors: tuple[Grouping, ...], weights: Array) -> None:
        super().__init__(clusters)
        self.factors, self.root_weights = factors, np.sqrt(weights)
        self.projection = Projection(factors, weights)
        self.absorbed_df = self.projection.rank

    def reweighted(self, root_weights: Array) -> Absorbed:
        other = copy.copy(self)
        other.__dict__.pop("unit", None)
        other._latest = None
        other.root_weights, other.projection = (
            root_weights,
            Projection(self.factors, root_weights**2),
        )
        return other

    @cached_property
    def unit(self) -> Array:
        """The main factor's weighted indicators, each of length one, laid end to end."""
        main = self.factors[self.projection.main]
        return self.root_weights / np.sqrt(self.projection.totals)[main.codes]

    @cached_property
    def _by_blocks(self) -> bool:
        """Whether the blocks are the only factor."""
        alone = [len(factor) for factor in self.factors] == [len(self.clusters)]
        return alone and self.factors[0].within(Grouping(self.clusters.codes))

    def whiten(self, block: Block, x: Array) -> Array:
        assert self._by_blocks
        unit = block.take(self.unit)
        return x - unit * (transpose(unit) @ x)

    solve = whiten

    def color(self, block: Block, x: Array) -> Array:
        return x

    def inverse_diagonal(self) -> Array:
        return 1 - self.unit**2

    def _effects(self, x: Array) -> list[Array]:
        return self.projection.fit(x.reshape(len(x), -1) / self.root_weights[:, None])

    def whitened(self, x: Array) -> Array:
        fitted = self.projection.at_rows(self._effects(x)) * self.root_weights[:, None]
        return x - fitted.reshape(x.shape)

    def _swept(self, columns: Rows, effects: list[Array], block: Block) -> Array:
        fitted = self.projection.at_rows(effects, block.rows)
        fitted *= self.root_weights[block.rows, None]
        return columns(block) - block.fold(fitted)

    def _fitted(self, columns: Columns) -> tuple[list[Array], list[Array]]:
        """The columns' weighted sums by each factor's levels, and their effects."""
        limits.check(
            sum(map(len, self.factors)) * columns.width,
            limits.MAX_LEVEL_CELLS,
            "products of fixed effects and coefficients",
            "Use fewer terms, or only the factor that the errors are clustered on.",
        )
        sums = [columns.sums(factor, self.root_weights) for factor in self.factors]
        effects = self.projection.effects(sums)
        self._latest = columns.matrix, [own[:, : columns.matrix.width] for own in effects]
        return sums, effects

    def _matrix_effects(self, columns: Columns) -> list[Array]:
        """The effects of the columns, which the cross-products have usually found already."""
        if self._latest and self._latest[0] is columns.matrix and columns.last is None:
            return self._latest[1]
        return self._fitted(columns)[1]

    def _blockwise(self, columns: Columns) -> bool:
        """Whether the effects are too many to keep, and can be swept out a block at a time."""
        return len(self.clusters) * columns.width > limits.MAX_LEVEL_CELLS and self._by_blocks

    def whitener(self, columns: Columns) -> Rows:
        if self._blockwise(columns):
            return super().whitener(columns)
        return partial(self._swept, columns.rows, self._matrix_effects(columns))

    def cross_products(self, columns: Columns) -> CrossProducts:
        if self._blockwise(columns):
            return super().cross_products(columns)
        sums, effects = self._fitted(columns)
        plain = columns.gram()
        gram = plain - sum(a.T @ b for a, b in zip(sums, effects))
        # The difference would lose digits if the effects explain nearly all of a column.
        if not self.projection.direct or (np.diag(gram) < 1e-4 * np.diag(plain)).any():
            swept = CrossProducts(
                self.clusters, partial(self._swept, columns.rows, effects), len(gram)
            )
            gram = swept.gram(Covariance(self.clusters))
        return FixedProducts(self.clusters, columns, (gram + gram.T) / 2)

    def cluster_scores(self, columns: Columns, residuals: Array) -> Array:
        clusters, white = Grouping(self.clusters.codes), self.whitened(residuals)
        scores, pulls = columns.sums(clusters, white), white * self.root_weights
        for factor, effects in zip(self.factors, self._matrix_effects(columns)):
            if not factor.within(clusters):
                shape = (len(clusters), len(factor))
                scores -= (
                    sparse.csr_matrix((pulls, factor.codes, self.clusters.edges), shape) @ effects
                )
        return scores

    def cluster_part(self, residuals: Array) -> Array:
        return self.projection.at_rows(self._effects(residuals))[:, 0]

    def describe(self, residuals: Array, scale: float, free_scale: bool) -> Dependence:
        return Dependence(effects=tuple(self._effects(residuals)))

    def _within(self, rows: Array) -> Array:
        codes, unit = self.factors[self.projection.main].codes[rows], self.unit[rows]
        return (codes == transpose(codes)) * unit * transpose(unit)

    def leverage(self, clusters: Grouping, exact: bool) -> EffectLeverage:
        """What the effects take from the residuals of these clusters.

        Effects inside the clusters take only directions in which the covariates are zero, so
        without weights they can be ignored (Pustejovsky and Tipton 2018, and its corrigendum).
        """
        projection, nobs = self.projection, len(self.root_weights)
        inside = [factor for factor in self.factors if factor.within(clusters)]
        main = self.factors[projection.main]
        own = 0 if any(factor is main for factor in inside) else len(main)
        weighted = np.ptp(self.root_weights) > 0
        within = self._within if weighted and not own else None
        width = self.absorbed_df - len(main) + own
        needless = len(inside) == len(self.factors) and not weighted
        affordable = projection.direct and width <= min(_EXACT_EFFECTS, 50_000_000 // nobs)
        if needless or not (exact and affordable and width):
            nested = self.absorbed_df
            if len(inside) < len(self.factors):
                nested = Projection(inside, projection.weights).rank if inside else 0
            inflation = (nobs - nested) / max(nobs - self.absorbed_df, 1)
            return EffectLeverage(0, lambda rows: np.zeros((len(rows), 0)), within, inflation)
        rest = projection.beyond_main() if projection.others else [np.zeros((len(main), 0))]

        def columns(rows: Array) -> Array:
            levels = (main.codes[rows, None] == np.arange(own)) * self.unit[rows, None]
            return np.hstack(
                [levels, projection.at_rows(rest, rows) * self.root_weights[rows, None]]
            )

        return EffectLeverage(own + rest[0].shape[1], columns, within, 1.0)
