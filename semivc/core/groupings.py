"""Grouping factors, how they nest, and the order of rows that follows from them.

Three things are kept apart: the *factors* that have random or fixed effects; the independent
*blocks* of the working covariance; and the *clusters* of the robust errors. Blocks are made as
large as the errors' clusters, so one pass over the blocks serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core.clusters import Clusters, run_sums
from semivc.core.linalg import Array


def _ascending(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def first_rows(codes: Array, count: int) -> Array:
    """The first row that has each of `count` codes; -1 for one that no row has."""
    first = np.full(count, -1)
    # A few codes all turn up early.
    for rows in (codes[: 100 * count], codes):
        first[rows[::-1]] = np.arange(len(rows))[::-1]
        if len(rows) == len(codes) or first.min() >= 0:
            break
    return first


@dataclass(frozen=True)
class Grouping:
    """Each row's level of one factor, numbered from zero with none unused."""

    codes: Array
    counts: Array | None = field(default=None, repr=False)
    """The `sizes`, if they are known already."""

    @classmethod
    def of(cls, clusters: Clusters) -> Grouping:
        """The grouping whose levels are the clusters."""
        return cls(clusters.codes, clusters.sizes)

    def take(self, rows: Array | slice) -> Grouping:
        """The grouping of some rows, with the levels that they have."""
        return Grouping(np.unique(self.codes[rows], return_inverse=True)[1])

    @cached_property
    def sizes(self) -> Array:
        """The number of rows at each level."""
        return np.bincount(self.codes) if self.counts is None else self.counts

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def edges(self) -> Array | None:
        """Each level's first row and then the number of rows, if the rows are in level order."""
        return np.append(0, np.cumsum(self.sizes)) if _ascending(self.codes) else None

    def sum(self, x: Array) -> Array:
        """Sum the rows of a vector or matrix within levels."""
        if x.size == len(x) and self.edges is not None:
            return run_sums(x, self.edges, not np.ptp(self.sizes))
        if x.size == len(x):
            return np.bincount(self.codes, x.ravel(), len(self)).reshape(-1, *x.shape[1:])
        parts = (np.ones(len(x)), self.codes, np.arange(len(x) + 1))
        return sparse.csc_matrix(parts, (len(self), len(x))) @ x

    def table(self, other: Grouping, weights: Array) -> Array | sparse.csr_matrix:
        """The summed weight of each pair of levels: dense if many of the pairs can occur."""
        shape = (len(self), len(other))
        if self.edges is not None:
            table = sparse.csr_matrix((weights, other.codes, self.edges), shape)
        else:
            table = sparse.coo_matrix((weights, (self.codes, other.codes)), shape)
        return table.toarray() if shape[0] * shape[1] <= 3 * len(weights) else table.tocsr()

    def parents(self, outer: Grouping) -> Array:
        """For each level, the level of `outer` in one of its rows."""
        result = np.empty(len(self), outer.codes.dtype)
        result[self.codes] = outer.codes
        return result

    def within(self, outer: Grouping) -> bool:
        """Whether every level lies inside one level of `outer`."""
        if len(self) < len(outer):
            return False
        if self.codes is outer.codes:
            return True
        # The first rows nearly always show up a factor that is crossed.
        parents = np.empty(len(self), outer.codes.dtype)
        for rows in (slice(2000), slice(None)):
            parents[self.codes[rows]] = outer.codes[rows]
            if (parents[self.codes[rows]] != outer.codes[rows]).any():
                return False
        return True


def outermost(factors: Sequence[Grouping]) -> int | None:
    """The factor that contains all the others; None if they are crossed."""
    best = min(range(len(factors)), key=lambda k: len(factors[k]))
    others = (factor for k, factor in enumerate(factors) if k != best)
    return best if all(factor.within(factors[best]) for factor in others) else None


def only_blocks(factors: Sequence[Grouping], blocks: Clusters) -> bool:
    """Whether there is one factor, and its levels are the blocks."""
    alone = [len(factor) for factor in factors] == [len(blocks)]
    return alone and factors[0].within(Grouping.of(blocks))


def innermost(factors: Sequence[Grouping]) -> int:
    """The panel unit: the finest factor inside the first one, or that one itself."""
    inside = [0, *(k for k in range(1, len(factors)) if factors[k].within(factors[0]))]
    return max(inside, key=lambda k: len(factors[k]))


@dataclass(frozen=True)
class Arrangement:
    """Rows sorted by block, then by the factors that contain the panel unit, then by time.

    Attributes
    ----------
    order : (n,) array
        The input position of each sorted row.
    moved : bool
        Whether that differs from the input's order.
    factors : tuple of Grouping
        In the sorted order, with levels renumbered by their first row. So a factor that is the
        blocks has the blocks' numbers, and one inside them has a run of numbers in each.
    levels : tuple of arrays
        The input code of each renumbered level.
    block_levels : array
        The input code of each block.
    """

    clusters: Clusters
    order: Array
    factors: tuple[Grouping, ...]
    levels: tuple[Array, ...]
    block_levels: Array
    moved: bool = False

    def sorted(self, values: Array) -> Array:
        """An array's rows in this order. It is not copied if they are in order already."""
        return values.take(self.order, axis=0) if self.moved else values


def _relabelled(factor: Grouping, codes: Array, levels: Array) -> Grouping:
    """A factor's sorted `codes`, numbered by their places in `levels`."""
    numbers = codes if _ascending(levels) else np.argsort(levels)[codes]
    return Grouping(numbers, factor.sizes[levels])


def arrange(blocks: Grouping, factors: Sequence[Grouping], time: Array | None) -> Arrangement:
    """Sort rows so that blocks of one size are adjacent and nested levels are runs of rows."""
    by_size = np.argsort(blocks.sizes, kind="stable")
    keys = [_relabelled(blocks, blocks.codes, by_size).codes]
    if factors:
        unit = factors[innermost(factors)]
        chain = [f for f in factors if len(f) > len(blocks) and unit.within(f)]
        keys += [factor.codes for factor in sorted(chain, key=len)]
    keys += [] if time is None else [time]
    if not keys[1:] and _ascending(keys[0]):
        order = np.arange(len(keys[0]))
    else:
        order = np.lexsort(keys[::-1]) if keys[1:] else np.argsort(keys[0], kind="stable")
    clusters = Clusters(blocks.sizes[by_size])
    rows = Arrangement(clusters, order, (), (), by_size, not _ascending(order))
    renumbered, levels = [], []
    for factor in factors:
        if factor is blocks:
            levels.append(by_size)
            renumbered.append(Grouping.of(clusters))
            continue
        codes = rows.sorted(factor.codes)
        levels.append(np.argsort(first_rows(codes, len(factor))))
        renumbered.append(_relabelled(factor, codes, levels[-1]))
    return replace(rows, factors=tuple(renumbered), levels=tuple(levels))
