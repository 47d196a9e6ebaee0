"""Absorbed fixed effects: the limit of random intercepts whose variance is infinite."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from semivc.core import limits
from semivc.core.clusters import Block
from semivc.core.groupings import Grouping, only_blocks
from semivc.core.linalg import Array, times, transpose
from semivc.core.rows import Columns, SparseRows
from semivc.covariance.base import (
    Covariance,
    CrossProducts,
    FixedProducts,
    Residuals,
    Rows,
    gram_of,
)
from semivc.covariance.components import Dependence
from semivc.covariance.projection import LevelFit, Projection, Slopes, loaded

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


@dataclass(frozen=True, eq=False)
class Absorbed(Covariance):
    """Whitening sweeps the effects out.

    The blockwise operations, which the kernel uses, need the blocks to be the only factor.

    Other weights change the effects little, and their number not at all. So a `reweighted`
    covariance is handed that `rank`, and effects that are `near` its own.
    """

    factors: tuple[Grouping, ...]
    root_weights: Array
    rank: int | None = None
    near: Array | None = None
    _solved: list[Array] = field(default_factory=list, init=False)
    _remembered: dict[SparseRows, LevelFit] = field(default_factory=dict, init=False)

    independent = False
    at_least_identity = True

    def reweighted(self, root_weights: Array) -> Absorbed:
        return replace(self, root_weights=root_weights, rank=self.absorbed_df, near=self._nearest)

    @property
    def _nearest(self) -> Array | None:
        """What the last fit of a model's columns solved. Residuals' effects are a combination."""
        return self._solved[0] if self._solved else self.near

    @cached_property
    def projection(self) -> Projection:
        """The regression on the effects."""
        return Projection(self.factors, times(self.root_weights, self.root_weights))

    @property
    def absorbed_df(self) -> int:
        return self.projection.rank if self.rank is None else self.rank

    @cached_property
    def _by_blocks(self) -> bool:
        return only_blocks(self.factors, self.clusters)

    @cached_property
    def unit(self) -> Array:
        """The main factor's weighted indicators, each of length one, laid end to end."""
        main = self.factors[self.projection.main]
        return self.root_weights / np.sqrt(self.projection.totals)[main.codes]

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
        return self.projection.fit(times(x.reshape(len(x), -1), self.root_weights), self._nearest)

    def whitened(self, x: Array) -> Array:
        fitted = times(self.projection.at_rows(self._effects(x)), self.root_weights)
        return np.subtract(x, fitted := fitted.reshape(x.shape), out=fitted)

    def _swept(self, columns: Rows, effects: list[Array], block: Block) -> Array:
        fitted = self.projection.at_rows(effects, block.rows)
        fitted *= self.root_weights[block.rows, None]
        return columns(block) - block.fold(fitted)

    def _fitted(self, columns: Columns) -> LevelFit:
        """The fit of the columns. That of the last model matrix is remembered, as the sandwich
        needs it again after the cross-products."""
        if columns.last is None and (found := self._remembered.get(columns.matrix)):
            return found
        limits.check(
            sum(map(len, self.factors)) * columns.width,
            limits.MAX_LEVEL_CELLS,
            "products of fixed effects and coefficients",
            "Use fewer terms, or only the factor that the errors are clustered on.",
        )
        self._remembered.clear()
        sums = [columns.sums(f, loaded(f, self.root_weights)) for f in self.factors]
        found = self.projection.solve(sums, self._nearest)
        self._solved[:] = [found.solved]
        own = (part[:, : columns.matrix.width] for part in (found.own, found.right, found.solved))
        self._remembered[columns.matrix] = LevelFit(*own)
        return found

    def _sweeper(self, columns: Columns, found: LevelFit) -> Rows:
        return partial(self._swept, columns.rows, self.projection.effects(found.own, found.solved))

    def _blockwise(self, columns: Columns) -> bool:
        """Whether the effects are too many to keep, and can be swept out a block at a time."""
        return len(self.clusters) * columns.width > limits.MAX_LEVEL_CELLS and self._by_blocks

    def whitener(self, columns: Columns) -> Rows:
        if self._blockwise(columns):
            return super().whitener(columns)
        return self._sweeper(columns, self._fitted(columns))

    def cross_products(self, columns: Columns) -> CrossProducts:
        if self._blockwise(columns):
            return super().cross_products(columns)
        found, plain = self._fitted(columns), columns.gram()
        gram = plain - found.explained()
        # The difference would lose digits if the effects explain nearly all of a column.
        if (np.diag(gram) < 1e-4 * np.diag(plain)).any():
            gram = gram_of(self._sweeper(columns, found), self.clusters.blocks(len(gram)))
        return FixedProducts(self.clusters, columns, (gram + gram.T) / 2)

    def cluster_scores(self, columns: Columns, residuals: Array, white: Array) -> Array:
        clusters, projection = Grouping.of(self.clusters), self.projection
        scores, found = columns.sums(clusters, white), self._fitted(columns)
        # The residuals sum to zero within a factor inside the clusters, so its effects drop out.
        if self.factors[projection.main].within(clusters):
            parts = zip(projection.others, np.split(found.solved, projection.edges[1:-1]))
        else:
            parts = zip(self.factors, projection.effects(found.own, found.solved))
        for factor, effects in parts:
            if not factor.within(clusters):
                weights = loaded(factor, times(white, self.root_weights))
                scores -= clusters.table(factor, weights) @ effects
        return scores

    def cluster_part(self, residuals: Array) -> Array:
        return self.projection.at_rows(self._effects(residuals))[:, 0]

    def describe(self, residuals: Residuals, scale: float, information: Array | None) -> Dependence:
        """A table for each factor: its levels' effects where any slopes' variables are zero, and
        then those slopes."""
        tables: list[Array] = []
        for factor, own in zip(self.factors, self._effects(residuals.values)):
            if not isinstance(factor, Slopes):
                tables.append(own)
                continue
            k = next(k for k, other in enumerate(self.factors) if other.codes is factor.codes)
            tables[k] = np.hstack([tables[k], own])
            tables[k][:, 0] -= own[:, 0] * factor.means
        return Dependence(effects=tuple(tables))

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
