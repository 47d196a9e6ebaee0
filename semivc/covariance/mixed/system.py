"""The random effects' equations for any number of factors, by a blocked Cholesky factor.

With effects b = root u and spherical u, and U = Z root, the matrix is A = I + U'U. The factor
with the most levels is block diagonal in it, and so in turn is each factor that contains all
those before. They are eliminated level by level, which is linear in the rows. What is left,
the smaller crossed factors, is one dense matrix.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.covariance.mixed.layout import EffectLayout

# A product of two sparse entries takes as long as so many in BLAS. This changes no result.
_PAIR_COST = 100


def _block_diagonal(blocks: Array) -> sparse.csr_matrix:
    """An (m, q, q) array as a sparse matrix."""
    m, q = blocks.shape[:2]
    columns = np.repeat(np.arange(m * q, dtype=np.int32).reshape(m, q), q, axis=0)
    parts = (blocks.ravel(), columns.ravel(), np.arange(m * q + 1, dtype=np.int32) * q)
    return sparse.csr_matrix(parts, (m * q, m * q))


def _diagonal_blocks(matrix: sparse.csr_matrix, q: int) -> Array:
    """The (m, q, q) blocks of a block diagonal matrix."""
    if q == 1:
        return matrix.diagonal()[:, None, None]
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0], q))
    blocks[entries.row, entries.col % q] = entries.data
    return blocks.reshape(-1, q, q)


def _sample(matrix: sparse.csr_matrix, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0)


@dataclass(frozen=True)
class _Stage:
    """One factor's part of the Cholesky factor: a stack of its diagonal blocks, their inverses
    as a matrix, and the transpose of what lies below them."""

    low: Array
    inverse: sparse.csr_matrix
    across: sparse.csr_matrix

    @cached_property
    def shifted(self) -> sparse.csr_matrix:
        """The inverses of the diagonal blocks plus the identity."""
        stack = linalg.stack_lower_inverse(self.low + np.eye(len(self.low))[:, :, None])
        return _block_diagonal(stack.transpose(2, 0, 1))


@dataclass(frozen=True)
class _Inverse:
    """The entries of A^-1 that lie in the Cholesky factor's pattern, from one stage onwards."""

    blocks: Array
    across: sparse.csr_matrix
    rest: _Inverse | Array


def _entries(inverse: _Inverse | Array, rows: Array, columns: Array) -> Array:
    if not isinstance(inverse, _Inverse):
        return inverse[rows, columns]
    size, q = inverse.across.shape[0], inverse.blocks.shape[1]
    first, last = np.minimum(rows, columns), np.maximum(rows, columns)
    own, later, result = last < size, first >= size, np.empty(len(rows))
    mixed = ~(own | later)
    result[own] = inverse.blocks.reshape(size, q)[first[own], last[own] % q]
    result[mixed] = _sample(inverse.across, first[mixed], last[mixed] - size)
    result[later] = _entries(inverse.rest, first[later] - size, last[later] - size)
    return result


def _mostly_zero(matrix: sparse.csr_matrix) -> bool:
    """Whether products are quicker by the pairs of each row's entries than through BLAS."""
    counts = np.diff(matrix.indptr).astype(float)
    return bool(_PAIR_COST * counts @ counts < matrix.shape[0] * matrix.shape[1] ** 2)


def _by_columns(
    matrix: sparse.csr_matrix,
) -> Iterator[tuple[slice, Array, Array, sparse.csr_matrix]]:
    """Runs of columns, with the edges of each column's entries, those entries' places in `matrix`,
    and for each a copy of its row. A column's pairs then all meet one row of a square matrix,
    which stays in the cache."""
    numbered = (np.arange(matrix.nnz), matrix.indices, matrix.indptr)
    turned, width = sparse.csr_matrix(numbered, matrix.shape).tocsc(), matrix.shape[1]
    pairs = int(np.diff(matrix.indptr)[turned.indices].sum())
    for run in linalg.chunks(width, 3 * pairs // width):
        edges = turned.indptr[run.start : run.stop + 1]
        own = slice(edges[0], edges[-1])
        yield run, edges - edges[0], turned.data[own], matrix[turned.indices[own]]


def _less_gram(square: sparse.csr_matrix, matrix: sparse.csr_matrix) -> Array:
    """``square - matrix.T @ matrix``, which is too full to be built as a sparse matrix."""
    found = square.toarray(order="C")
    if _mostly_zero(matrix):
        for run, edges, places, rows in _by_columns(matrix):
            rows.data *= np.repeat(matrix.data[places], np.diff(rows.indptr))
            parts = (rows.data, rows.indices, rows.indptr[edges])
            found[run] -= sparse.csr_matrix(parts, found[run].shape).toarray()  # sums the repeats
    elif matrix.nnz:
        for run in linalg.runs(matrix.shape[0], max(len(found), 1000)):
            found -= (part := matrix[run].toarray()).T @ part
    return found


def _sampled_product(left: sparse.csr_matrix, right: _Inverse | Array) -> Array:
    """``left @ right`` at the stored entries of `left`, for a symmetric `right`."""
    counts = np.diff(left.indptr)
    rows, result = np.repeat(np.arange(len(counts)), counts), np.zeros(left.nnz)
    if isinstance(right, _Inverse):
        for step in range(counts.max(initial=0)):
            live = np.flatnonzero(counts[rows] > step)
            other = left.indptr[rows[live]] + step
            result[live] += left.data[other] * _entries(
                right, left.indices[other], left.indices[live]
            )
        return result
    if _mostly_zero(left):
        for run, edges, places, own in _by_columns(left):
            flat = right[run].ravel()
            starts = np.arange(0, len(flat), len(right), dtype=own.indices.dtype)
            own.indices += np.repeat(starts, np.diff(own.indptr[edges]))
            parts = (own.data, own.indices, own.indptr)
            result[places] = sparse.csr_matrix(parts, (len(places), len(flat))) @ flat
        return result
    for run in linalg.chunks(len(counts), len(right)) if left.nnz else ():
        part = slice(left.indptr[run.start], left.indptr[run.stop])
        result[part] = (left[run].toarray() @ right)[rows[part] - run.start, left.indices[part]]
    return result


class EffectSystem:
    """A = I + U'U = L L', factorised.

    Parameters
    ----------
    layout : EffectLayout
    u : (n, sum(widths)) array
        Each factor's columns times its root, and the rows times their root weights.
    signs : (n,) array, optional
        Those of the weights, if some are negative.

    Attributes
    ----------
    matrix : sparse matrix
        U itself.
    logdet : float
        log |A|, which is log |I + U U'|.
    """

    def __init__(self, layout: EffectLayout, u: Array, signs: Array | None = None) -> None:
        self.layout, self.u, self.matrix = layout, u, layout.matrix(u)
        self.stages: list[_Stage] = []
        right = self.matrix if signs is None else layout.matrix(u * signs[:, None])
        self.logdet, rest = 0.0, self.matrix.T.tocsr() @ right
        for k in layout.chain:
            q = layout.widths[k]
            size = len(layout.factors[k]) * q
            blocks = _diagonal_blocks(rest[:size, :size], q) + np.eye(q)
            low = linalg.stack_cholesky(np.ascontiguousarray(blocks.transpose(1, 2, 0)))
            inverse = _block_diagonal(linalg.stack_lower_inverse(low).transpose(2, 0, 1))
            across = inverse @ rest[:size, size:]
            rest = rest[size:, size:]
            if k != layout.chain[-1]:
                rest = rest - across.T.tocsr() @ across
            self.stages.append(_Stage(low, inverse, across))
            self.logdet += 2 * float(np.log(np.einsum("aam->am", low)).sum())
        self.dense = _less_gram(rest, across).T
        if len(self.dense):
            self.dense[np.diag_indices_from(self.dense)] += 1
            self.dense, failed = lapack.dpotrf(self.dense, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("The random effects' equations are singular.")
            self.logdet += 2 * float(np.log(np.diag(self.dense)).sum())

    @property
    def pivots(self) -> Array:
        """The diagonal of L."""
        own = (np.einsum("aam->ma", stage.low).ravel() for stage in self.stages)
        return np.concatenate([*own, np.diag(self.dense)])

    def _dense_solve(self, b: Array, trans: int, shifted: bool = False) -> Array:
        if not len(b):
            return b
        low = self.dense + np.eye(len(b)) if shifted else self.dense
        return solve_triangular(low, b, trans, lower=True, check_finite=False)

    def forward(self, b: Array) -> Array:
        """L^-1 b."""
        parts = []
        for stage in self.stages:
            size = stage.across.shape[0]
            parts.append(stage.inverse @ b[:size])
            b = b[size:] - stage.across.T @ parts[-1]
        return np.concatenate([*parts, self._dense_solve(b, 0)])

    def backward(self, b: Array, shifted: bool = False) -> Array:
        """L^-T b, or (L + I)^-T b if `shifted`."""
        end = len(b) - len(self.dense)
        result = np.empty(b.shape)
        result[end:] = self._dense_solve(b[end:], 1, shifted)
        for stage in reversed(self.stages):
            start, inverse = (
                end - stage.across.shape[0],
                stage.shifted if shifted else stage.inverse,
            )
            result[start:end] = inverse.T @ (b[start:end] - stage.across @ result[end:])
            end = start
        return result

    def solve(self, b: Array) -> Array:
        """A^-1 b."""
        return self.backward(self.forward(b))

    def quadratic(self, rows: sparse.csr_matrix) -> Array:
        """The diagonal of ``rows @ A^-1 @ rows.T``, for rows with any pattern of levels."""
        found, rest = np.zeros(rows.shape[0]), rows.T.tocsr()
        for stage in self.stages:
            size = stage.across.shape[0]
            part = stage.inverse @ rest[:size]
            found += np.ravel(part.multiply(part).sum(axis=0))
            rest = rest[size:] - stage.across.T.tocsr() @ part
        rest = rest.tocsc()
        for run in linalg.chunks(len(found), max(len(self.dense), 1)):
            found[run] += (self._dense_solve(rest[:, run].toarray(), 0) ** 2).sum(axis=0)
        return found

    @cached_property
    def _inverse(self) -> _Inverse | Array:
        """Takahashi's recursion, from the dense part back to the first factor."""
        found: _Inverse | Array = self.dense
        if len(self.dense):
            lower = lapack.dpotri(self.dense, lower=True)[0]
            found = np.add(lower, lower.T, order="C")
            np.fill_diagonal(found, lower.diagonal())
        for stage, fill in zip(self.stages[::-1], self.layout.fill[::-1]):
            q, rows = len(stage.low), np.repeat(np.arange(fill.shape[0]), np.diff(fill.indptr))
            pull, across = fill.copy(), fill.copy()
            pull.data = _sample(
                (stage.inverse.T.tocsr() @ stage.across).sorted_indices(), rows, fill.indices
            )
            across.data = -_sampled_product(pull, found)
            blocks = _diagonal_blocks(stage.inverse.T @ stage.inverse, q)
            # The rows of one level share a pattern, so their entries pair off in order.
            counts = np.diff(fill.indptr)[rows]
            for other in range(q):
                partner = np.arange(fill.nnz) + (other - rows % q) * counts
                products = np.bincount(rows, across.data * pull.data[partner], fill.shape[0])
                blocks[:, :, other] -= products.reshape(-1, q)
            found = _Inverse(blocks, across, found)
        return found

    def blocks(self) -> list[Array]:
        """For each factor, the stack of its levels' diagonal blocks of A^-1."""
        found, inverse, layout = {}, self._inverse, self.layout
        for k in layout.chain:
            assert isinstance(inverse, _Inverse)
            found[k], inverse = inverse.blocks, inverse.rest
        assert not isinstance(inverse, _Inverse)
        for k, at in enumerate(layout.split(np.arange(layout.size) - layout.size + len(inverse))):
            if k not in found:
                found[k] = inverse[at[:, :, None], at[:, None, :]]
        return [found[k].transpose(1, 2, 0) for k in range(len(found))]

    def solved_rows(self, matrix: sparse.csr_matrix) -> Array:
        """An `EffectLayout.matrix` times A^-1, at each row's own effects, as an array like `u`."""
        places, result = self.layout.places, np.zeros(self.u.shape)
        own = matrix.data.reshape(result.shape)
        for a, b in itertools.combinations_with_replacement(range(places.shape[1]), 2):
            entry = _entries(self._inverse, places[:, a], places[:, b])
            result[:, a] += entry * own[:, b]
            if a != b:
                result[:, b] += entry * own[:, a]
        return result
