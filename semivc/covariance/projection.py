"""Weighted least squares on the levels of several factors, from their codes alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.csgraph import connected_components

from semivc.core import linalg
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import EstimationError

# Up to this many levels outside the largest factor, their equations are solved directly.
DIRECT_LEVELS = 2000
_MOST_STEPS = 20_000


def _table(first: Grouping, second: Grouping, weights: Array) -> sparse.csr_matrix:
    """The summed weight of each pair of levels."""
    shape = (len(first), len(second))
    if first.edges is not None:
        return sparse.csr_matrix((weights, second.codes, first.edges), shape)
    return sparse.csr_matrix((weights, (first.codes, second.codes)), shape)


def _connected_sets(first: Grouping, second: Grouping) -> int:
    links = _table(first, second, np.ones(len(first.codes)))
    return int(connected_components(sparse.bmat([[None, links], [links.T, None]]))[0])


class Projection:
    """The effects of several factors that best fit any columns.

    The factor with the most levels, `main`, is swept out by its means. The equations that this
    leaves for the others are solved directly if they are few, and else by conjugate gradients.
    """

    def __init__(self, factors: Sequence[Grouping], weights: Array) -> None:
        self.factors, self.weights = tuple(factors), weights
        self.main = max(range(len(factors)), key=lambda k: len(factors[k]))
        self.others = [f for k, f in enumerate(factors) if k != self.main]
        self.totals = factors[self.main].sum(weights)
        self.edges = np.cumsum([0, *map(len, self.others)])
        self.direct = self.edges[-1] <= DIRECT_LEVELS

    @cached_property
    def _links(self) -> sparse.csr_matrix:
        """Weights shared by the main factor's levels and the others', over the former's roots."""
        main = self.factors[self.main]
        scaled = self.weights / np.sqrt(self.totals)[main.codes]
        tables = [_table(main, factor, scaled) for factor in self.others]
        return sparse.hstack(tables, format="csr") if tables[1:] else tables[0]

    @cached_property
    def _among_others(self) -> sparse.csr_matrix:
        tables = [
            [
                sparse.diags(a.sum(self.weights)) if a is b else _table(a, b, self.weights)
                for b in self.others
            ]
            for a in self.others
        ]
        return sparse.bmat(tables, format="csr")

    @cached_property
    def _half(self) -> Array:
        """H, with a column for each free effect, such that H H' inverts the others' equations."""
        scale = self._among_others.diagonal() ** -0.5
        left = (self._among_others.toarray() - linalg.sparse_gram(self._links)) * np.outer(
            scale, scale
        )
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
        which is exact for two factors, and for more may be a little too high.
        """
        if self.direct:
            return len(self.totals) + (self._half.shape[1] if self.others else 0)
        ordered = sorted(self.factors, key=len, reverse=True)
        return sum(
            len(factor) - max((_connected_sets(factor, f) for f in ordered[:k]), default=0)
            for k, factor in enumerate(ordered)
        )

    def _iterate(self, right: Array, sizes: Array) -> Array:
        """Conjugate gradients for all columns at once, preconditioned by the diagonal."""
        among, links, back = self._among_others, self._links, self._links.T.tocsr()
        weights = among.diagonal()
        back.sum_duplicates()
        diagonal = weights - np.ravel(back.power(2).sum(axis=1))
        inverse = np.where(diagonal > 1e-10 * weights, 1 / np.maximum(diagonal, 1e-300), 0)[:, None]
        found, resid = np.zeros_like(right), right.copy()
        direction = inverse * resid
        size = (resid * direction).sum(axis=0)
        goal = np.maximum(1e-20 * size, 1e-26 * sizes)
        for _ in range(_MOST_STEPS):
            if not (live := size > goal).any():
                return found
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

    def effects(self, sums: Sequence[Array]) -> list[Array]:
        """Each factor's (levels, columns) effects, from the columns' weighted sums by level."""
        root = np.sqrt(self.totals)[:, None]
        own, found = sums[self.main] / root, []
        if self.others:
            rest = np.concatenate([s for k, s in enumerate(sums) if k != self.main])
            right = rest - self._links.T @ own
            if self.direct:
                solved = self._half @ (self._half.T @ right)
            else:
                solved = self._iterate(right, (rest**2).T @ (1 / self._among_others.diagonal()))
            own -= self._links @ solved
            found = np.split(solved, self.edges[1:-1])
        own /= root
        found.insert(self.main, own)
        return found

    def fit(self, x: Array) -> list[Array]:
        """`effects` for the columns of an unweighted (n, columns) array."""
        weighted = x * self.weights[:, None]
        return self.effects([factor.sum(weighted) for factor in self.factors])

    def at_rows(self, effects: Sequence[Array], rows: Array | slice = slice(None)) -> Array:
        """The summed effects of some rows."""
        total = effects[0].take(self.factors[0].codes[rows], axis=0)
        for own, factor in zip(effects[1:], self.factors[1:]):
            total += own.take(factor.codes[rows], axis=0)
        return total

    def beyond_main(self) -> list[Array]:
        """Effects whose rows, once weighted, are an orthonormal basis of what the other factors
        add to the main one. It needs the direct solution."""
        found = np.split(self._half, self.edges[1:-1])
        found.insert(self.main, -(self._links @ self._half) / np.sqrt(self.totals)[:, None])
        return found
