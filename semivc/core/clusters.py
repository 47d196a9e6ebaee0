"""Rows arranged so that clusters of equal size form dense batches."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import progress
from semivc.core.linalg import Array

# Numbers in one batch: small enough to stay in cache, large enough to hide Python's overhead.
BATCH_CELLS = 200_000


def run_sums(x: Array, edges: Array, balanced: bool) -> Array:
    """The sums of the rows between `edges`, which are evenly spaced if `balanced`."""
    if balanced and x.size == len(x):
        return (x.reshape(-1, edges[1]) @ np.ones(edges[1])).reshape(-1, *x.shape[1:])
    return np.add.reduceat(x, edges[:-1], axis=0, dtype=float)


@dataclass(frozen=True)
class Block:
    """`count` consecutive clusters of `size` rows each."""

    rows: slice
    clusters: slice
    count: int
    size: int

    def fold(self, x: Array) -> Array:
        """View this block's own rows as (count, size, columns)."""
        return x.reshape(self.count, self.size, x.shape[1] if x.ndim > 1 else 1)

    def take(self, x: Array) -> Array:
        """This block's part of a whole-sample array, as (count, size, columns)."""
        return self.fold(x[self.rows])


@dataclass(frozen=True)
class Clusters:
    """Cluster sizes, ascending, of rows that are sorted by cluster."""

    sizes: Array

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def edges(self) -> Array:
        """Each cluster's first row, then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def codes(self) -> Array:
        """Each row's cluster."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _runs(self) -> list[tuple[int, int, int]]:
        cuts = [0, *(np.flatnonzero(np.diff(self.sizes)) + 1).tolist(), len(self)]
        return [(a, b, int(self.sizes[a])) for a, b in itertools.pairwise(cuts)]

    @cached_property
    def _balanced(self) -> bool:
        return not np.ptp(self.sizes)

    def blocks(self, width: int = 1, square: bool = False) -> Iterator[Block]:
        """Batches for work on `width` columns, and on size x size matrices if `square`."""
        for first, last, size in self._runs:
            step = max(1, BATCH_CELLS // (size * max(width, size if square else 1, 1)))
            for a in range(first, last, step):
                progress.tick()
                b = min(a + step, last)
                rows = slice(int(self.edges[a]), int(self.edges[b]))
                yield Block(rows, slice(a, b), b - a, size)

    def sum(self, x: Array) -> Array:
        """Sum rows within clusters."""
        return run_sums(x, self.edges, self._balanced)

    @property
    def whole(self) -> Block:
        """All the rows as one block, for operations that do not look at the clusters."""
        return Block(slice(0, int(self.edges[-1])), slice(0, len(self)), 1, int(self.edges[-1]))

    def apply(
        self,
        operation: Callable[[Block, Array], Array],
        x: Array,
        blocks: Iterable[Block] | None = None,
    ) -> Array:
        """Apply a blockwise operation to a whole-sample vector or matrix."""
        result = np.empty(x.shape)
        for block in blocks or self.blocks(x.size // len(x)):
            result[block.rows] = operation(block, block.take(x)).reshape(x[block.rows].shape)
        return result
