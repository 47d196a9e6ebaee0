"""Linear algebra for badly scaled matrices, and for long stacks of tiny ones.

A *stack* has shape (q, q, m). With the m matrices along the last axis, each step of a
factorisation is one contiguous vector operation, several times faster than m LAPACK calls.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from semivc.core import spectral

Array: TypeAlias = NDArray[Any]

# A direction whose share of a unit-diagonal cross-product matrix is below this is rounding error.
SINGULAR = 1e-11
# Matrices with more rows than this are worth a call to BLAS each.
FEW = 3
_CHUNK_CELLS = 500_000


def transpose(x: Array) -> Array:
    """Swap the last two axes."""
    return x.swapaxes(-1, -2)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Scale symmetric matrices to a unit diagonal; also return the scaling vectors."""
    diagonal = matrix.diagonal(axis1=-2, axis2=-1)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix * scale[..., :, None] * scale[..., None, :], scale


def inverse(matrix: Array) -> tuple[Array, float]:
    """Inverse and log-determinant of a positive definite matrix; LinAlgError otherwise."""
    scaled, scale = unit_diagonal(matrix)
    if not len(scaled):
        return scaled, 0.0
    low, failed = lapack.dpotrf(scaled, lower=True)
    if failed or not np.isfinite(pivots := low.diagonal()).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower = lapack.dpotri(low, lower=True)[0]
    result = lower + lower.T
    result.flat[:: len(result) + 1] /= 2
    return result * (scale[:, None] * scale), float(2 * np.log(pivots / scale).sum())


def generalized_inverse(matrices: Array) -> tuple[Array, Array]:
    """Invert a batch of semi-definite matrices; also return their ranks.

    A singular matrix gets a generalised inverse that does not depend on its columns' units.
    """
    scaled, scale = unit_diagonal(matrices)
    size = matrices.shape[-1]
    rank = np.full(len(matrices), size)
    ridge = np.eye(size) * 1e-15 * size
    try:
        large = len(matrices) == 1 and size > 200
        result = inverse(scaled[0] + ridge)[0][None] if large else np.linalg.inv(scaled + ridge)
        doubtful = ~(np.abs(result).max(axis=(1, 2), initial=0) < 1e8)
    except np.linalg.LinAlgError:
        result, doubtful = np.empty_like(scaled), np.ones(len(scaled), bool)
    if doubtful.any():
        values, vectors = spectral.eigh(scaled[doubtful])
        kept = values > SINGULAR
        reciprocal = kept / np.where(kept, values, 1.0)
        result[doubtful] = (vectors * reciprocal[:, None, :]) @ transpose(vectors)
        rank[doubtful] = kept.sum(axis=1)
    return result * scale[:, :, None] * scale[:, None, :], rank


def pseudo_inverse(matrix: Array) -> Array:
    """The `generalized_inverse` of one matrix, which may be empty."""
    return generalized_inverse(matrix[None])[0][0] if len(matrix) else matrix


def block_diagonal(*blocks: Array) -> Array:
    """SciPy's block_diag for square blocks, without checks that cost more than a step of REML."""
    result, start = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        result[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return result


def runs(count: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `count` items."""
    step = max(step, 1)
    return [slice(a, min(a + step, count)) for a in range(0, count, step)]


def chunks(count: int, width: int) -> list[slice]:
    """`runs` of items that each need `width` numbers. They bound memory, and change no result."""
    return runs(count, _CHUNK_CELLS // max(width, 1))


def ones(count: int) -> Array:
    """A vector of ones that takes no memory, cannot be changed, and that `times` skips."""
    return np.broadcast_to(1.0, count)


def all_ones(weights: Array) -> bool:
    """Whether a vector came from `ones`."""
    return weights.strides == (0,) and bool(weights[0] == 1)


def times(x: Array, weights: Array) -> Array:
    """The rows of a vector or matrix times their weights; `x` itself if those are `ones`."""
    if all_ones(weights):
        return x
    return weights if all_ones(x) else (x.T * weights).T


def batch_product(matrices: Array, matrix: Array) -> Array:
    """Each matrix of a batch times one matrix, as a single BLAS call."""
    rows = matrices.reshape(len(matrices) * matrices.shape[1], len(matrix))
    # A batch of a wide matrix touches few of its columns.
    if min(matrix.shape) > 200 and (live := rows.any(axis=0)).mean() < 0.6:
        rows, matrix = rows[:, live], matrix[live]
    return (rows @ matrix).reshape(*matrices.shape[:2], matrix.shape[1])


def sparse_gram(x: sparse.csr_matrix) -> Array:
    """X'X, through BLAS unless X is nearly all zeros."""
    n, width = x.shape
    total, step = np.zeros((width, width)), max(200_000 // width, 100)
    if n * width > 12 * x.nnz:
        # In batches, whose transposes stay in the cache.
        for part in (x[rows] for rows in runs(n, 50_000)):
            total += (part.T.tocsr() @ part).toarray()
        return total
    for rows in runs(n, step):
        part = x[rows].toarray()
        total += part.T @ part
    return total


def compress(rows: Array) -> Array:
    """A batch of tall matrices as square ones with the same cross-products."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def root(matrix: Array) -> Array:
    """A tall R with R R' equal to the positive part of a symmetric matrix."""
    scaled, scale = unit_diagonal(matrix)
    values, vectors = spectral.eigh(scaled)
    kept = values > 1e-14 * values.max(initial=0)
    return vectors[:, kept] * np.sqrt(values[kept]) / scale[:, None]


def dependent_columns(gram: Array) -> list[int]:
    """The first column that earlier ones span, followed by those; empty at full rank."""
    scaled, _ = unit_diagonal(gram)
    low, failed = lapack.dpotrf(scaled, lower=True)
    last = failed - 1 if failed else len(scaled)
    if (j := int(np.append(np.diag(low)[:last] ** 2 < SINGULAR, True).argmax())) == len(scaled):
        return []
    weights = np.linalg.solve(scaled[:j, :j], scaled[:j, j])
    return [j, *np.flatnonzero(np.abs(weights) > 1e-5).tolist()]


def centring(x: Array) -> Array:
    """T such that x @ T has its columns centred, if a constant column can take up their means.

    Columns with zeros are left alone, since an all-zero stretch must stay recognisable.
    """
    result = np.eye(x.shape[1])
    for base in np.flatnonzero(np.ptp(x, axis=0) == 0)[:1]:
        result[base] = -x.mean(axis=0) / x[0, base] * (x != 0).all(axis=0)
        result[base, base] = 1
    return result


def congruent(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix @ rows.T`` for a symmetric matrix, quickly if `rows` is nearly all zeros."""
    if len(matrix) > 200 and 20 * np.count_nonzero(rows) < rows.size:
        packed = sparse.csr_matrix(rows)
        return np.asarray(packed @ (packed @ matrix).T)
    return rows @ matrix @ rows.T


def quadratic_rows(rows: Array, matrix: Array) -> Array:
    """The diagonal of ``rows @ matrix @ rows.T``."""
    found = np.empty(len(rows))
    for part in chunks(*rows.shape):
        found[part] = np.einsum("ij,ij->i", rows[part] @ matrix, rows[part])
    return found


def batch(stack: Array) -> Array:
    """A stack as an (m, q, q) array."""
    return np.ascontiguousarray(stack.transpose(2, 0, 1))


def stack_product(a: Array, b: Array) -> Array:
    """Multiply two stacks."""
    if len(a) <= FEW:
        return np.einsum("abm,bcm->acm", a, b)
    return (batch(a) @ batch(b)).transpose(1, 2, 0)


def stack_left(matrix: Array, stack: Array) -> Array:
    """Multiply each matrix of a stack by one matrix on the left."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(len(matrix), *stack.shape[1:])


def stack_cholesky(stack: Array) -> Array:
    """Lower Cholesky factors of a positive definite stack."""
    low = np.zeros_like(stack)
    for j in range(len(stack)):
        column = stack[j:, j] - np.einsum("akm,km->am", low[j:, :j], low[j, :j])
        low[j:, j] = column / np.sqrt(column[0])
    return low


def stack_lower_inverse(low: Array) -> Array:
    """Inverses of a lower triangular stack."""
    result = np.zeros_like(low)
    for j in range(len(low)):
        result[j, j] = 1 / low[j, j]
        result[j, :j] = -np.einsum("km,kbm->bm", low[j, :j], result[:j, :j]) * result[j, j]
    return result


def stack_paired(a: Array, b: Array) -> Array:
    """The matrix of the bilinear form (D, E) -> sum_i tr(a_i D b_i E) on symmetric D, E."""
    q = len(a)
    moments = a.reshape(q * q, -1) @ b.reshape(q * q, -1).T
    return moments.reshape(q, q, q, q).transpose(1, 2, 0, 3).reshape(q * q, q * q)
