"""Adaptive Gauss-Hermite quadrature over the effects of one factor.

Each level's nodes are u = mode + C t, for standard nodes t and C C' = H^-1. With one node this
is Laplace's approximation, and the gradient allows for the moving nodes in the same way.
"""

from __future__ import annotations

import copy
import itertools
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from semivc.core import linalg, progress
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array, transpose
from semivc.core.rows import CACHE_CELLS
from semivc.covariance.mixed.levels import LevelSystem, times_levels
from semivc.engine.marginal.integrators import Laplace, Point, Posterior
from semivc.engine.marginal.modes import Mode
from semivc.engine.marginal.predictors import Predictors

# The nodes for each effect that are tried in turn, by the number of effects: 1.6 times the last.
LADDERS = {1: (7, 11, 17, 27, 43, 69, 111, 179), 2: (7, 11, 17, 27, 43), 3: (5, 7, 11, 17)}


@lru_cache(maxsize=32)
def product_rule(count: int, effects: int) -> tuple[Array, Array]:
    """The (K, q) standard nodes, and the logs of their weights over the normal density."""
    nodes, weights = special.roots_hermitenorm(count)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    index = np.array(list(itertools.product(range(count), repeat=effects)))
    return nodes[index], log_weights[index].sum(axis=1)


class _Nodes:
    """The nodes of some levels, and their posterior probabilities."""

    def __init__(
        self,
        rule: Quadrature,
        family: Family,
        mode: Mode,
        factor: Array,
        rows: Array | slice,
        levels: Array | slice,
        order: int,
    ) -> None:
        progress.tick()
        nodes, log_weights = rule.grid
        self.sizes, self.factor = rule.find.sets.sizes[levels], factor[:, :, levels]
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.centre = mode.u.reshape(-1, len(factor))[levels].T
        spread = np.einsum("abn,na->bn", np.repeat(self.factor, self.sizes, axis=2), mode.a[rows])
        self.eta, self.response = mode.eta[rows] + np.dot(nodes, spread), rule.response.take(rows)
        self.family = family.take(rows)
        self.derivatives = self.family.derivatives(self.response, self.eta, order)
        u = self.centre[:, None] + np.einsum("abm,kb->akm", self.factor, nodes)
        height = self.sum(self.derivatives[0]) + log_weights[:, None] - (u**2).sum(axis=0) / 2
        if not np.isfinite(height).all():
            # Nodes where the link gives no valid mean have no likelihood.
            height[np.isnan(height)] = -np.inf
            self.derivatives = [np.nan_to_num(d, posinf=0, neginf=0) for d in self.derivatives]
        top = height.max(axis=0)
        self.probability = np.exp(height - top)
        total = self.probability.sum(axis=0)
        self.probability /= total
        self.log_integral = float((top + np.log(total)).sum())
        self.by_row = np.repeat(self.probability, self.sizes, axis=1)

    def mean(self, values: Array) -> Array:
        """The posterior means of some (..., nodes, rows) values."""
        return np.einsum("...kn,kn->...n", np.nan_to_num(values, copy=False), self.by_row)

    def sum(self, values: Array) -> Array:
        """Sum the last axis within levels."""
        return np.add.reduceat(values, self.starts, axis=-1)


class Quadrature(Laplace):
    """The product rule with `count` nodes for each effect."""

    def __init__(self, design: Design, family: Family, count: int) -> None:
        super().__init__(design, family)
        self.count, self.effects = count, self.layout.widths[0]

    def with_nodes(self, count: int) -> Quadrature:
        """The same with another number of nodes."""
        other = copy.copy(self)
        other.count = count
        return other

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"quadrature, {' x '.join([str(self.count)] * self.effects)} nodes"

    @property
    def grid(self) -> tuple[Array, Array]:
        """The `product_rule`."""
        return product_rule(self.count, self.effects)

    def _chunks(self) -> list[tuple[slice, slice]]:
        """Runs of whole levels that fit in the cache: their rows, and their numbers."""
        edges, step = self.find.sets.edges, max(CACHE_CELLS // (3 * len(self.grid[0])), 50)
        cuts = np.unique([*np.searchsorted(edges, np.arange(0, edges[-1], step)), len(edges) - 1])
        return [(slice(edges[a], edges[b]), slice(a, b)) for a, b in itertools.pairwise(cuts)]

    def _posterior(self, family: Family, mode: Mode, in_family: Array) -> Posterior:
        system, nodes, q = mode.system, self.grid[0], self.effects
        assert isinstance(system, LevelSystem)
        factor, sets = linalg.stack_cholesky(system.inverse), self.find.sets
        # Posterior means of g and g t for each row, and of t and t t' for each level.
        first = np.vstack([np.ones(len(nodes)), nodes.T])
        both = np.vstack([nodes.T, (nodes.T[:, None] * nodes.T).reshape(q * q, -1)])
        scores, moments = np.empty((1 + q, len(mode.eta))), np.empty((len(both), len(sets)))
        kernel, in_family = -system.logdet / 2, np.empty(in_family.shape)
        for rows, levels in self._chunks():
            at = _Nodes(self, family, mode, factor, rows, levels, 1)
            kernel += at.log_integral
            scores[:, rows] = first @ (at.by_row * at.derivatives[1])
            moments[:, levels] = both @ at.probability
            if self.varies:
                in_family[:, rows] = at.mean(at.family.in_parameters(at.response, at.eta, 0)[0])

        centre, mean, square = mode.u.reshape(-1, q).T, moments[:q], moments[q:].reshape(q, q, -1)
        pulls = np.add.reduceat(mode.a.T[:, None] * scores, sets.edges[:-1], axis=2)
        drift = pulls[:, 0] - centre - np.einsum("abm,bm->am", factor, mean)
        stretch = pulls[:, 1:] - centre[:, None] * mean - linalg.stack_product(factor, square)
        # A Cholesky factor moves by a lower triangle, so only that half counts.
        inner = linalg.stack_product(factor.swapaxes(0, 1), stretch) + np.eye(q)[:, :, None]
        inner = np.where(np.tri(q, dtype=bool)[:, :, None], inner, inner.swapaxes(0, 1))
        weight = linalg.stack_product(linalg.stack_product(factor, inner), factor.swapaxes(0, 1))
        in_effects = scores[0][:, None] * mode.u[self.layout.places]
        in_effects += np.einsum("abn,bn->na", np.repeat(factor, sets.sizes, axis=2), scores[1:])
        solved = times_levels(mode.matrix, weight)
        return Posterior(kernel, scores[0], in_family, in_effects, drift.T.ravel(), solved)

    @cached_property
    def _by_size(self) -> tuple[Clusters, Array, Array]:
        """The levels sorted by size, and the order of the levels and of the rows."""
        sets = self.find.sets
        levels = np.argsort(sets.sizes, kind="stable")
        return (
            Clusters(sets.sizes[levels]),
            levels,
            np.argsort(sets.sizes[sets.codes], kind="stable"),
        )

    def information(self, point: Point, x: Predictors) -> tuple[Array, Array]:
        """Louis's (1982) formula: the mean of the information less the variance of the score."""
        if self.count < LADDERS[self.effects][0]:
            return self.with_nodes(LADDERS[self.effects][0]).information(point, x)
        mode, count = point.mode, len(self.grid[0])
        assert mode is not None and isinstance(mode.system, LevelSystem)
        factor = linalg.stack_cholesky(mode.system.inverse)
        gram, weights = np.zeros((x.width, x.width)), np.empty(len(point.eta))
        clusters, level_order, row_order = self._by_size
        for block in clusters.blocks(2 * max(count, x.width // 2)):
            rows, levels = row_order[block.rows], level_order[block.clusters]
            at = _Nodes(self, point.family, mode, factor, rows, levels, 2)
            _, score, second = at.derivatives
            weights[rows] = own = -np.einsum("kn,kn->n", at.by_row, second)
            score = (score - np.einsum("kn,kn->n", at.by_row, score)) * np.sqrt(at.by_row)
            spread = np.ascontiguousarray(block.fold(np.ascontiguousarray(score.T)))
            flat = x.rows(rows)
            if block.size <= count:
                within = -np.matmul(spread, transpose(spread).copy())
                np.einsum("mii->mi", within)[:] += own.reshape(block.count, -1)
                gram += flat.T @ (within @ block.fold(flat)).reshape(flat.shape)
            else:
                shared = (transpose(spread) @ block.fold(flat)).reshape(
                    block.count * count, x.width
                )
                gram += flat.T @ (own[:, None] * flat) - shared.T @ shared
        return gram, weights

    exact_parts = True

    def part_information(self, point: Point, x: Predictors) -> Array:
        """By Louis's formula too."""
        if self.count < LADDERS[self.effects][0]:
            return self.with_nodes(LADDERS[self.effects][0]).part_information(point, x)
        mode, count, parts = point.mode, len(self.grid[0]), list(self.parts.values())
        assert mode is not None and isinstance(mode.system, LevelSystem)
        factor = linalg.stack_cholesky(mode.system.inverse)
        weights, spread = np.empty((len(parts), 1 + len(parts), len(mode.eta))), 0.0
        clusters, level_order, row_order = self._by_size
        for block in clusters.blocks(max(count, x.width + sum(p.matrix.width for p in parts))):
            rows, levels = row_order[block.rows], level_order[block.clusters]
            at = _Nodes(self, point.family, mode, factor, rows, levels, 1)
            scores, own = self.part_curvatures(at.family, at.response, at.eta)
            weights[..., rows] = at.mean(own)
            columns, sums = [x.rows(rows), *(p.matrix.sparse[rows].toarray() for p in parts)], []
            for score, flat in zip([at.derivatives[1], *scores], columns):
                centred = np.ascontiguousarray(((score - at.mean(score)) * np.sqrt(at.by_row)).T)
                sums.append(transpose(block.fold(centred)) @ block.fold(flat))
            shared = np.concatenate(sums, axis=2).reshape(block.count * count, -1)
            spread += shared[:, x.width :].T @ shared
        return self._weighted_products(x, weights) - spread

    def posterior_draw(self, point: Point, rng: np.random.Generator) -> Array:
        mode, drawn = point.mode, np.empty(len(point.eta))
        assert mode is not None and isinstance(mode.system, LevelSystem)
        factor = linalg.stack_cholesky(mode.system.inverse)
        for rows, levels in self._chunks():
            at = _Nodes(self, point.family, mode, factor, rows, levels, 0)
            chosen = (at.probability.cumsum(axis=0)[:-1] < rng.random(len(at.sizes))).sum(axis=0)
            drawn[rows] = np.take_along_axis(at.eta, np.repeat(chosen, at.sizes)[None], 0)[0]
        return drawn - point.eta
