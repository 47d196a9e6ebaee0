"""Weighted least squares on the levels of several factors, from their codes alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.csgraph import connected_components

from semivc.core import linalg, progress
from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import EstimationError

# Up to this many levels outside the largest factor, their equations are solved directly.
DIRECT_LEVELS = 2000
_MOST_STEPS = 20_000


@dataclass(frozen=True)
class Slopes(Grouping):
    """A factor whose effects multiply `values`, which are a variable less its level's `means`."""

    values: Array = field(kw_only=True)
    means: Array = field(kw_only=True)

    @classmethod
    def along(cls, factor: Grouping, x: Array) -> Slopes:
        """Those of a variable. Where it does not change within a level, that has no slope."""
        means = factor.sum(x) / factor.sizes
        values = x - means[factor.codes]
        varies = factor.sum(values**2) > 1e-24 * factor.sum(x**2)
        return cls(factor.codes, factor.sizes, values=values * varies[factor.codes], means=means)


def loaded(factor: Grouping, x: Array, rows: Array | slice = slice(None)) -> Array:
    """Some rows of a vector or matrix, times whatever a factor's effects multiply."""
    return (x.T * factor.values[rows]).T if isinstance(factor, Slopes) else x


def absorbed_factors(design: Design) -> tuple[Grouping, ...]:
    """A design's factors, and then their slopes."""
    pairs = zip(design.terms.slopes, design.x.random.T)
    return (*design.factors, *(Slopes.along(design.factors[k], x) for (k, _), x in pairs))


def _table(first: Grouping, second: Grouping, weights: Array) -> sparse.csr_matrix:
    return sparse.csr_matrix(first.table(second, loaded(first, loaded(second, weights))))


def _connected_sets(first: Grouping, second: Grouping) -> int:
    links = sparse.csr_matrix(first.table(second, np.ones(len(first.codes))))
    return int(connected_components(sparse.bmat([[None, links], [links.T, None]]))[0])


@dataclass(frozen=True)
class LevelFit:
    """The fit of some columns, short of the main factor's effects, which are seldom needed.

    Attributes
    ----------
    own : (main levels, columns) array
        The sums by the main factor's levels, over the roots of their weights.
    right, solved : (other levels, columns) arrays
        The right-hand side of the other factors' equations, and their effects.
    """

    own: Array
    right: Array
    solved: Array

    def explained(self) -> Array:
        """The cross-products of the fitted values."""
        return self.own.T @ self.own + self.right.T @ self.solved


class Projection:
    """The effects of several factors that best fit any columns.

    The factor with the most levels, `main`, is swept out by its means. The equations that this
    leaves for the others are solved directly if they are few, and else by conjugate gradients.
    """

    def __init__(self, factors: Sequence[Grouping], weights: Array) -> None:
        self.factors, self.weights = tuple(factors), weights
        # Slopes come after their own factor, and so are never the first of the largest.
        self.main = max(range(len(factors)), key=lambda k: len(factors[k]))
        self.others = [f for k, f in enumerate(factors) if k != self.main]
        self.totals = factors[self.main].sum(weights)
        self.edges = np.cumsum([0, *map(len, self.others)])
        self.direct = self.edges[-1] <= DIRECT_LEVELS

    @cached_property
    def _links(self) -> Array | sparse.csr_matrix:
        """Weights shared by the main factor's levels and the others', over the former's roots."""
        main, scale = self.factors[self.main], self.totals**-0.5
        tables = [main.table(factor, loaded(factor, self.weights)) for factor in self.others]
        if self.direct and not any(map(sparse.issparse, tables)):
            links = np.hstack(tables) if tables[1:] else tables[0]
            links *= scale[:, None]
            return links
        return sparse.diags(scale) @ sparse.hstack(list(map(sparse.csr_matrix, tables)), "csr")

    @cached_property
    def _among_others(self) -> sparse.csr_matrix:
        def own(factor: Grouping) -> Array:
            squares = factor.sum(loaded(factor, loaded(factor, self.weights)))
            return np.maximum(squares, 1e-200)  # A level may have no slope.

        tables = [
            [sparse.diags(own(a)) if a is b else _table(a, b, self.weights) for b in self.others]
            for a in self.others
        ]
        return sparse.bmat(tables, format="csr")

    @cached_property
    def _half(self) -> Array:
        """H, with a column for each free effect, such that H H' inverts the others' equations."""
        scale = self._among_others.diagonal() ** -0.5
        links = self._links
        shared = links.T @ links if isinstance(links, np.ndarray) else linalg.sparse_gram(links)
        scale[scale > 1e99] = 0
        left = (self._among_others.toarray() - shared) * np.outer(scale, scale)
        low, pivots, rank, _ = lapack.dpstrf(left, tol=1e-10, lower=True)
        # LAPACK does not hold its first pivot to the tolerance.
        rank *= left.max() > 1e-10
        half = np.zeros((len(left), rank))
        if rank:
            half[pivots[:rank] - 1] = solve_triangular(
                low[:rank, :rank], np.eye(rank), lower=True
            ).T
        return half * scale[:, None]

    @cached_property
    def rank(self) -> int:
        """The number of free effects.

        Without a direct solution it is counted from the connected sets of each pair of factors,
        which is exact for two factors, and for more or with slopes may be a little too high.
        """
        if self.direct:
            return len(self.totals) + (self._half.shape[1] if self.others else 0)
        slopes = [f for f in self.factors if isinstance(f, Slopes)]
        plain = (f for f in self.factors if not isinstance(f, Slopes))
        ordered = sorted(plain, key=len, reverse=True)
        return sum(int(np.count_nonzero(f.sum(f.values**2))) for f in slopes) + sum(
            len(factor) - max((_connected_sets(factor, f) for f in ordered[:k]), default=0)
            for k, factor in enumerate(ordered)
        )

    def _iterate(self, right: Array, sizes: Array) -> Array:
        """Conjugate gradients for all columns at once, preconditioned by the diagonal."""
        among, links = self._among_others, sparse.csr_matrix(self._links)
        back = links.T.tocsr()
        weights = among.diagonal()
        diagonal = weights - np.ravel(back.power(2).sum(axis=1))
        free = (diagonal > 1e-10 * weights) & (weights > 1e-200)
        inverse = np.where(free, 1 / np.maximum(diagonal, 1e-300), 0)[:, None]
        found, resid = np.zeros_like(right), right.copy()
        direction = inverse * resid
        size = (resid * direction).sum(axis=0)
        goal = np.maximum(1e-20 * size, 1e-26 * sizes)
        for _ in range(_MOST_STEPS):
            if not (live := size > goal).any():
                return found
            progress.tick()
            image = among @ direction - back @ (links @ direction)
            step = live * size / np.where(live, (direction * image).sum(axis=0), 1)
            found += step * direction
            resid -= step * image
            size, previous = (resid**2 * inverse).sum(axis=0), size
            direction = inverse * resid + direction * live * size / np.where(live, previous, 1)
        raise EstimationError(
            "The fixed effects could not be swept out: their factors are barely connected. Drop "
            "one of them, or keep only the well connected part of the data."
        )

    def solve(self, sums: Sequence[Array]) -> LevelFit:
        """The fit of some columns, from their weighted `sums` by level, which are used up."""
        own = sums[self.main]
        own *= self.totals[:, None] ** -0.5
        right = solved = np.zeros((0, own.shape[1]))
        if self.others:
            rest = np.concatenate([s for k, s in enumerate(sums) if k != self.main])
            right = rest - self._links.T @ own
            if self.direct:
                solved = self._half @ (self._half.T @ right)
            else:
                solved = self._iterate(right, (rest**2).T @ (1 / self._among_others.diagonal()))
        return LevelFit(own, right, solved)

    def effects(self, own: Array, solved: Array) -> list[Array]:
        """Each factor's (levels, columns) effects, from the parts of a `LevelFit`."""
        found = np.split(solved, self.edges[1:-1]) if self.others else []
        net = own - self._links @ solved if self.others else own
        found.insert(self.main, net / np.sqrt(self.totals)[:, None])
        return found

    def fit(self, x: Array) -> list[Array]:
        """The `effects` of some (n, columns), which are given times the weights."""
        found = self.solve([factor.sum(loaded(factor, x)) for factor in self.factors])
        return self.effects(found.own, found.solved)

    def at_rows(self, effects: Sequence[Array], rows: Array | slice = slice(None)) -> Array:
        """The summed effects of some rows."""
        total = effects[0].take(self.factors[0].codes[rows], axis=0)
        for own, factor in zip(effects[1:], self.factors[1:]):
            total += loaded(factor, own.take(factor.codes[rows], axis=0), rows)
        return total

    def beyond_main(self) -> list[Array]:
        """Effects whose rows, once weighted, are an orthonormal basis of what the other factors
        add to the main one. It needs the direct solution."""
        return self.effects(np.zeros((1, 1)), self._half)
