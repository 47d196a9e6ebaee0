"""A tall matrix with few non-zeros in each row, and the products that a fit needs from it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array

_CHUNK_CELLS = 250_000
_DENSE_CELLS = 1_000_000
# Columns for each non-zero of a row, beyond which sparse products beat BLAS.
_SPARSE_RATIO = 25
_MOST_PATTERNS = 400


class SparseRows:
    """Each row's non-zero `values` and their `columns`, both (n, filled).

    `patterns` gives rows with the same columns the same small number, where it is known.
    """

    def __init__(self, values: Array, columns: Array, width: int, patterns: Array | None) -> None:
        self.values, self.columns, self.width = values, columns, width
        usable = patterns is not None and not self.small and patterns.max() < _MOST_PATTERNS
        self.patterns = patterns.astype(np.uint16) if patterns is not None and usable else None
        n, filled = values.shape
        starts = np.arange(n + 1, dtype=np.int32 if n * filled < 2**31 else np.int64) * filled
        self.sparse = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (n, width))

    def __matmul__(self, coef: Array) -> Array:
        return self.sparse @ coef

    @property
    def small(self) -> bool:
        """Whether the whole matrix may as well be kept dense."""
        return len(self.values) * self.width <= _DENSE_CELLS

    @cached_property
    def _dense(self) -> Array:
        return self.sparse.toarray()

    @property
    def mostly_zero(self) -> bool:
        """Whether products are cheaper in sparse form."""
        return self.width > _SPARSE_RATIO * self.values.shape[1]

    def whole(self, scale: Array, last: Array | None = None) -> sparse.csr_matrix:
        """All rows times `scale`, with `last` as an extra column."""
        values, columns = self.values * scale[:, None], self.columns
        if last is not None:
            values = np.column_stack([values, last])
            columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=self.width)
        parts = (values.ravel(), columns.ravel(), np.arange(len(values) + 1) * values.shape[1])
        return sparse.csr_matrix(parts, (len(values), self.width + (last is not None)))

    def rows(self, block: Block, scale: Array, last: Array | None = None) -> Array:
        """A block's rows times `scale`, as (count, size, width), with `last` as an extra column."""
        rows = block.rows
        count, width = rows.stop - rows.start, self.width + (last is not None)
        if self.small:
            dense = np.empty((count, width))
            np.multiply(self._dense[rows], scale[rows, None], out=dense[:, : self.width])
        else:
            values = self.values[rows] * scale[rows, None]
            parts = (values.ravel(), self.columns[rows].ravel(), self.sparse.indptr[: count + 1])
            dense = sparse.csr_matrix(parts, (count, width)).toarray()
        if last is not None:
            dense[:, -1] = last[rows]
        return block.fold(dense)

    def _alike(self) -> Iterator[tuple[Array, Array, Array]]:
        """Sets of rows with one pattern: their numbers, their columns and their dense values."""
        assert self.patterns is not None
        step = max(_CHUNK_CELLS // max(self.values.shape[1], 1), 4096)
        for start in range(0, len(self.values), step):
            patterns = self.patterns[start : start + step]
            order = np.argsort(patterns, kind="stable") + start
            values, edges = self.values.take(order, axis=0), np.cumsum(np.bincount(patterns))
            for a, b in itertools.pairwise([0, *np.unique(edges[edges > 0]).tolist()]):
                yield order[a:b], self.columns[order[a]], values[a:b]

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X, for weights that are not negative."""
        if self.small:
            rows = self._dense * np.sqrt(weights)[:, None]
            return rows.T @ rows
        if self.patterns is None:
            return linalg.sparse_gram(self.whole(np.sqrt(weights)))
        total, equal = np.zeros((self.width, self.width)), not np.ptp(weights)
        for rows, columns, values in self._alike():
            weighted = values.copy() if equal else values * weights.take(rows)[:, None]
            np.add.at(total, np.ix_(columns, columns), values.T @ weighted)
        return total * (weights[0] if equal else 1)

    def quadratic(self, matrix: Array) -> Array:
        """The diagonal of X matrix X'. It needs `patterns`."""
        result = np.empty(len(self.values))
        for rows, columns, values in self._alike():
            result[rows] = linalg.quadratic_rows(values, matrix[np.ix_(columns, columns)])
        return result

    def quadratic_ceiling(self, matrix: Array) -> Array:
        """A quick upper bound on `quadratic` for a positive semi-definite matrix, by the
        Cauchy-Schwarz inequality. It needs `patterns`."""
        assert self.patterns is not None
        examples = np.zeros(_MOST_PATTERNS, np.intp)
        examples[self.patterns] = np.arange(len(self.patterns))
        largest = np.diag(matrix)[self.columns[examples]].max(axis=0) * self.values.shape[1]
        chunks = np.array_split(self.values, self.values.size // _CHUNK_CELLS + 1)
        return np.concatenate([chunk**2 @ largest for chunk in chunks])

    def sums(self, grouping: Grouping, weights: Array) -> Array:
        """The (levels, width) sums of the weighted rows."""
        values = self.values if (weights == 1).all() else self.values * weights[:, None]
        shape, filled = (len(grouping), self.width), self.values.shape[1]
        # SciPy adds up repeated entries as it makes a sparse matrix dense.
        if grouping.edges is not None:
            parts = (values.ravel(), self.columns.ravel(), self.sparse.indptr[grouping.edges])
            return np.asarray(sparse.csr_matrix(parts, shape).toarray())
        levels = np.repeat(grouping.codes.astype(np.int32), filled)
        return sparse.coo_matrix((values.ravel(), (levels, self.columns.ravel())), shape).toarray()


@dataclass(frozen=True)
class Columns:
    """A matrix with its rows times `scale`, and `last` as an extra column."""

    matrix: SparseRows
    scale: Array
    last: Array | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.matrix.width + (self.last is not None)

    def rows(self, block: Block) -> Array:
        """A block, as (count, size, width)."""
        return self.matrix.rows(block, self.scale, self.last)

    def whole(self) -> sparse.csr_matrix:
        """All of it, sparse."""
        return self.matrix.whole(self.scale, self.last)

    def gram(self) -> Array:
        """Its cross-products."""
        gram = self.matrix.gram(self.scale**2)
        if self.last is None:
            return gram
        edge = self.matrix.sparse.T @ (self.scale * self.last)
        return np.block([[gram, edge[:, None]], [edge, self.last @ self.last]])

    def sums(self, grouping: Grouping, weights: Array) -> Array:
        """The (levels, width) sums of its rows times `weights`."""
        sums = self.matrix.sums(grouping, weights * self.scale)
        if self.last is None:
            return sums
        return np.column_stack([sums, grouping.sum(weights * self.last)])
