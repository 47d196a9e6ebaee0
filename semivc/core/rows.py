"""A tall matrix with few non-zeros in each row, and the products that a fit needs from it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.groupings import Grouping, first_rows
from semivc.core.linalg import Array

# These set only the speed: the numbers that stay in the cache, and in a matrix worth keeping dense.
CACHE_CELLS, _DENSE_CELLS = 100_000, 1_000_000
# Columns for each non-zero of a row, beyond which sparse products beat BLAS.
_SPARSE_RATIO = 25
# The same for cross-products term by term, and the rows that those take at a time.
_TERM_RATIO, _TERM_ROWS = 4, 12_500
_MOST_PATTERNS = 400


@dataclass(frozen=True)
class _Term:
    """One term's (n, filled) values, and their columns within its `span` of the matrix. A row's
    first column fixes the others, and so serves as the number of its pattern."""

    values: Array
    columns: Array
    span: slice

    @classmethod
    def of(cls, values: Array, columns: Array) -> _Term:
        columns = _compact(columns)
        span = slice(int(columns.min()), int(columns.max()) + 1)
        return cls(_compact(values), columns - span.start, span)

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    def weighted(self, weights: Array) -> Array:
        if linalg.all_ones(weights):
            return self.values
        return self.values * weights.repeat(self.values.shape[1]).reshape(self.values.shape)

    def by_pattern(self, other: _Term) -> sparse.csc_matrix:
        """Its transpose, with a copy of its columns for each of another term's patterns."""
        n, filled = self.values.shape
        places = (other.columns[:, 0] * self.size).repeat(filled)
        places += self.columns.ravel()
        starts = np.arange(0, (n + 1) * filled, filled, dtype=places.dtype)
        return sparse.csc_matrix((self.values.ravel(), places, starts), (other.size * self.size, n))

    @cached_property
    def _pattern_columns(self) -> Array:
        return self.columns[first_rows(self.columns[:, 0], self.size)]

    def spread(self, sums: Array) -> Array:
        """From (patterns, k, filled) sums of its values to the (size, k) sums of its columns."""
        total = np.zeros((self.size, sums.shape[1]))
        np.add.at(total, self._pattern_columns, linalg.transpose(sums))
        return total


def _compact(x: Array) -> Array:
    """A contiguous copy of some adjacent columns. NumPy is quickest moving each row as one item."""
    row = np.dtype((np.void, x.shape[1] * x.itemsize))
    return x.view(row).copy().view(x.dtype)


class SparseRows:
    """Each row's non-zero `values` and their `columns`, both (n, filled).

    `patterns` gives rows with the same columns the same small number, where it is known. `terms`
    may divide the non-zeros into runs, within each of which the first column fixes the others.
    """

    def __init__(
        self,
        values: Array,
        columns: Array,
        width: int,
        patterns: Array | None,
        terms: Sequence[slice] = (),
    ) -> None:
        self.values, self.columns, self.width, self.terms = values, columns, width, terms
        usable = patterns is not None and not self.small and patterns.max() < _MOST_PATTERNS
        self.patterns = patterns if usable else None
        n, filled = values.shape
        starts = np.arange(n + 1, dtype=np.int32 if n * filled < 2**31 else np.int64)
        starts *= filled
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

    @cached_property
    def largest(self) -> Array:
        """Each column's largest size."""
        return np.ravel(abs(self.sparse.copy()).max(axis=0).toarray())

    @property
    def mostly_zero(self) -> bool:
        """Whether products are cheaper in sparse form."""
        return self.width > _SPARSE_RATIO * self.values.shape[1]

    def whole(self, scale: Array, last: Array | None = None) -> sparse.csr_matrix:
        """All rows times `scale`, with `last` as an extra column."""
        values, columns, width = self.values * scale[:, None], self.columns, self.width
        if last is not None:
            width += 1
            values = np.column_stack([values, last])
            columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=self.width)
        parts = (values.ravel(), columns.ravel(), np.arange(len(values) + 1) * values.shape[1])
        return sparse.csr_matrix(parts, (len(values), width))

    def rows(self, block: Block, scale: Array, last: Array | None = None) -> Array:
        """A block's rows times `scale`, as (count, size, width), with `last` as an extra column."""
        rows = block.rows
        count, width = rows.stop - rows.start, self.width if last is None else self.width + 1
        if self.small:
            dense = np.empty((count, width))
            np.multiply(self._dense[rows], scale[rows, None], out=dense[:, : self.width])
        else:
            values = self.values[rows]
            values = values if linalg.all_ones(scale) else values * scale[rows, None]
            dense = self._like(rows, values, width).toarray()
        if last is not None:
            dense[:, -1] = last[rows]
        return block.fold(dense)

    def _like(self, rows: slice, values: Array, width: int) -> sparse.csr_matrix:
        """Some rows, with other values."""
        parts = (values.ravel(), self.columns[rows].ravel(), self.sparse.indptr[: len(values) + 1])
        return sparse.csr_matrix(parts, (len(values), width))

    def take(self, rows: Array | slice) -> SparseRows:
        """Some of the rows."""
        patterns = None if self.patterns is None else self.patterns[rows]
        values, columns = (np.ascontiguousarray(part[rows]) for part in (self.values, self.columns))
        return SparseRows(values, columns, self.width, patterns, self.terms)

    def _alike(self) -> Iterator[tuple[Array, Array, Array]]:
        """Sets of rows with one pattern: their numbers, their columns and their dense values."""
        assert self.patterns is not None
        n, filled = self.values.shape
        for rows in linalg.runs(n, max(CACHE_CELLS // max(filled, 1), 4096)):
            patterns = self.patterns[rows]
            order = np.argsort(patterns, kind="stable") + rows.start
            values, edges = self.values.take(order, axis=0), np.cumsum(np.bincount(patterns))
            for a, b in itertools.pairwise([0, *np.unique(edges[edges > 0]).tolist()]):
                yield order[a:b], self.columns[order[a]], values[a:b]

    def gram(self, weights: Array) -> Array:
        """X' diag(weights) X, for weights that are not negative."""
        if self.small:
            rows = self._dense * np.sqrt(weights)[:, None]
            return rows.T @ rows
        if self.patterns is None:
            if self.terms and self.width > _TERM_RATIO * self.values.shape[1]:
                runs = linalg.runs(len(weights), _TERM_ROWS)
                return np.asarray(sum(self._gram_by_terms(run, weights[run]) for run in runs))
            return linalg.sparse_gram(self.whole(np.sqrt(weights)))
        total, plain = np.zeros(self.width**2), linalg.all_ones(weights)
        for rows, columns, values in self._alike():
            weighted = values if plain else values * weights.take(rows)[:, None]
            # NumPy would call a symmetric routine, which is slower on so few columns.
            products = blas.dgemm(1.0, values.T, weighted.T, trans_b=True)
            np.add.at(total, columns[:, None] * self.width + columns, products)
        return total.reshape(self.width, self.width)

    def _gram_by_terms(self, rows: slice, weights: Array) -> Array:
        """Curves on several indices have too many patterns together, but each has few. Among the
        rows of one pattern a term is dense, so its products with another are sums of vectors."""
        terms = [_Term.of(self.values[rows, t], self.columns[rows, t]) for t in self.terms]
        total = np.zeros((self.width, self.width))
        for j, right in enumerate(terms):
            weighted = right.weighted(weights)
            for left in terms[: j + 1]:
                products = left.by_pattern(right) @ weighted
                block = right.spread(products.reshape(right.size, left.size, -1))
                total[right.span, left.span], total[left.span, right.span] = block, block.T
        return total

    def quadratic(self, matrix: Array) -> Array:
        """The diagonal of X matrix X'."""
        result = np.empty(len(self.values))
        if self.patterns is None:
            for run in linalg.chunks(len(result), self.width):
                values, columns = self.values[run], self.columns[run]
                product = self._like(run, values, self.width) @ matrix
                result[run] = (values * np.take_along_axis(product, columns, 1)).sum(axis=1)
            return result
        for rows, columns, values in self._alike():
            result[rows] = linalg.quadratic_rows(values, matrix[np.ix_(columns, columns)])
        return result

    @cached_property
    def _pattern_columns(self) -> Array:
        """Each pattern's columns. One that does not occur gets some other's."""
        assert self.patterns is not None
        return self.columns[first_rows(self.patterns, int(self.patterns.max()) + 1)]

    def quadratic_ceiling(self, matrix: Array) -> Array:
        """A quick upper bound on `quadratic` for a positive semi-definite matrix, by the
        Cauchy-Schwarz inequality."""
        roots, result = np.sqrt(np.abs(np.diag(matrix))), np.empty(len(self.values))
        for rows in linalg.chunks(len(result), self.values.shape[1]):
            result[rows] = self._like(rows, np.abs(self.values[rows]), self.width) @ roots
        return np.square(result, out=result)

    def sums(self, grouping: Grouping, weights: Array, spare: int = 0) -> Array:
        """The (levels, width) sums of the weighted rows, and `spare` columns of zeros."""
        (n, filled), shape = self.values.shape, (len(grouping), self.width + spare)
        # SciPy adds up repeated entries as it makes a sparse matrix dense.
        if (edges := grouping.edges) is not None:
            total, plain = np.empty(shape), linalg.all_ones(weights)
            for levels in linalg.runs(len(total), CACHE_CELLS * len(total) // (n * filled + 1)):
                starts = edges[levels.start : levels.stop + 1]
                rows, out = slice(starts[0], starts[-1]), total[levels]
                values = self.values[rows].ravel()
                values = values if plain else values * weights[rows].repeat(filled)
                starts = ((starts - starts[0]) * filled).astype(self.sparse.indptr.dtype)
                parts = (values, self.columns[rows].ravel(), starts)
                sparse.csr_matrix(parts, out.shape).toarray(out=out)
            return total
        if self.patterns is not None and len(grouping) * len(self._pattern_columns) < n / 10:
            return self._sums_by_pattern(grouping, weights, np.zeros(shape))
        if self.small and self.width == filled > 0:
            parts = (weights, grouping.codes, self.sparse.indptr // filled)
            sums = sparse.csc_matrix(parts, (len(grouping), n)) @ self._dense
            return np.pad(sums, ((0, 0), (0, spare)))
        values, codes = self.values * weights[:, None], grouping.codes.astype(np.int32)
        places = (np.repeat(codes, filled), self.columns.ravel())
        return np.asarray(sparse.coo_matrix((values.ravel(), places), shape).toarray())

    def _sums_by_pattern(self, grouping: Grouping, weights: Array, total: Array) -> Array:
        """Rows of one level and one pattern add up as dense vectors."""
        columns, n = self._pattern_columns, len(weights)
        cells = np.multiply(grouping.codes, len(columns), dtype=np.int32, casting="unsafe")
        cells += self.patterns
        parts = (weights, cells, np.arange(n + 1, dtype=np.int32))
        sums = sparse.csc_matrix(parts, (len(total) * len(columns), n)) @ self.values
        places = np.arange(len(total))[:, None], columns.ravel()
        np.add.at(total, places, sums.reshape(len(total), -1))
        return total


@dataclass(frozen=True)
class Columns:
    """A matrix with its rows times `scale`, and `last` as an extra column."""

    matrix: SparseRows
    scale: Array
    last: Array | None = None

    @classmethod
    def of_vector(cls, values: Array) -> Columns:
        """One column."""
        matrix = SparseRows(values[:, None], np.zeros((len(values), 1), np.int32), 1, None)
        return cls(matrix, linalg.ones(len(values)))

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: slice) -> Columns:
        """Some of its rows."""
        last = None if self.last is None else self.last[rows]
        return Columns(self.matrix.take(rows), self.scale[rows], last)

    def __matmul__(self, weights: Array) -> Array:
        product = linalg.times(self.matrix @ weights[: self.matrix.width], self.scale)
        return product if self.last is None else product + np.multiply.outer(self.last, weights[-1])

    def project(self, values: Array) -> Array:
        """Its transpose times an (n, k) array."""
        product = self.matrix.sparse.T @ linalg.times(values, self.scale)
        return product if self.last is None else np.vstack([product, self.last @ values])

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.matrix.width if self.last is None else self.matrix.width + 1

    def rows(self, block: Block) -> Array:
        """A block, as (count, size, width)."""
        return self.matrix.rows(block, self.scale, self.last)

    def whole(self) -> sparse.csr_matrix:
        """All of it, sparse."""
        return self.matrix.whole(self.scale, self.last)

    def gram(self) -> Array:
        """Its cross-products."""
        gram = self.matrix.gram(linalg.times(self.scale, self.scale))
        if self.last is None:
            return gram
        edge = self.matrix.sparse.T @ linalg.times(self.last, self.scale)
        return np.block([[gram, edge[:, None]], [edge, self.last @ self.last]])

    def sums(self, grouping: Grouping, weights: Array) -> Array:
        """The (levels, width) sums of its rows times `weights`."""
        spare = self.width - self.matrix.width
        sums = self.matrix.sums(grouping, linalg.times(weights, self.scale), spare)
        if self.last is not None:
            sums[:, -1] = grouping.sum(linalg.times(self.last, weights))
        return sums
