"""Grouping factors, how they nest, and the order of rows that follows from them.

Three things are kept apart: the *factors* that have random or fixed effects; the independent
*blocks* of the working covariance; and the *clusters* of the robust errors. Blocks are made as
large as the errors' clusters, so one pass over the blocks serves both.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core.clusters import Clusters
from semivc.core.linalg import Array


def _ascending(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all())


@dataclass(frozen=True)
class Grouping:
    """Each row's level of one factor, numbered from zero with none unused."""

    codes: Array

    @cached_property
    def sizes(self) -> Array:
        """The number of rows at each level."""
        return np.bincount(self.codes)

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def edges(self) -> Array | None:
        """Each level's first row and then the number of rows, if the rows are in level order."""
        return np.append(0, np.cumsum(self.sizes)) if _ascending(self.codes) else None

    def sum(self, x: Array) -> Array:
        """Sum the rows of a vector or matrix within levels."""
        if x.size == len(x):
            return np.bincount(self.codes, x.ravel(), len(self)).reshape(-1, *x.shape[1:])
        parts = (np.ones(len(x)), self.codes, np.arange(len(x) + 1))
        return sparse.csc_matrix(parts, (len(self), len(x))) @ x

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
        return bool((self.parents(outer)[self.codes] == outer.codes).all())


def outermost(factors: Sequence[Grouping]) -> int | None:
    """The factor that contains all the others; None if they are crossed."""
    best = min(range(len(factors)), key=lambda k: len(factors[k]))
    others = (factor for k, factor in enumerate(factors) if k != best)
    return best if all(factor.within(factors[best]) for factor in others) else None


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


def arrange(blocks: Grouping, factors: Sequence[Grouping], time: Array | None) -> Arrangement:
    """Sort rows so that blocks of one size are adjacent and nested levels are runs of rows."""
    by_size = np.argsort(blocks.sizes, kind="stable")
    keys = [np.argsort(by_size)[blocks.codes]]
    if factors:
        unit = factors[innermost(factors)]
        chain = [f for f in factors if len(f) > len(blocks) and unit.within(f)]
        keys += [factor.codes for factor in sorted(chain, key=len)]
    keys += [] if time is None else [time]
    order = np.lexsort(keys[::-1]) if keys[1:] else np.argsort(keys[0], kind="stable")
    renumbered, levels = [], []
    for factor in factors:
        codes, first = factor.codes[order], np.empty(len(factor), int)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        levels.append(np.argsort(first))
        renumbered.append(Grouping(np.argsort(levels[-1])[codes]))
    clusters = Clusters(blocks.sizes[by_size])
    return Arrangement(clusters, order, tuple(renumbered), tuple(levels), by_size)
