"""Eigenvalue and singular value decompositions that converge on every finite matrix.

NumPy's divide-and-conquer routines are the fastest, but now and then give up on a harmless matrix
whose values nearly coincide, as leverages of one do. Which matrix depends on the processor.
The slower QR iteration then takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray


def _each(decompose: Callable[..., Any], matrices: NDArray[Any]) -> list[NDArray[Any]]:
    """The factors of one matrix or of a batch; LinAlgError, as in NumPy, unless it is finite."""
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    batch = matrices.shape[:-2]
    factors = zip(*(decompose(matrices[at]) for at in np.ndindex(batch)))
    return [np.reshape(parts, batch + parts[0].shape) for parts in factors]


def eigh(matrices: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Ascending eigenvalues, and eigenvectors in columns, from the lower triangles."""
    if matrices.ndim == 2 and matrices.size:
        # NumPy's own routine, without a wrapper that takes longer than a small matrix does.
        values, vectors, failed = scipy.linalg.lapack.dsyevd(matrices, lower=True)
        if not failed:
            return values, vectors
    try:
        values, vectors = np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        values, vectors = _each(partial(scipy.linalg.eigh, driver="ev"), matrices)
    return values, vectors


def svd(matrices: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The thin U, the descending singular values, and V'."""
    try:
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
    except np.linalg.LinAlgError:
        slow = partial(scipy.linalg.svd, full_matrices=False, lapack_driver="gesvd")
        left, values, right = _each(slow, matrices)
    return left, values, right


def pinv(matrices: NDArray[Any], cutoff: float = 1e-15) -> NDArray[Any]:
    """Moore-Penrose inverses, less singular values under `cutoff` times the largest."""
    try:
        return np.linalg.pinv(matrices, cutoff)
    except np.linalg.LinAlgError:
        left, values, right = svd(matrices)
    kept = values > cutoff * values[..., :1]
    reciprocal = kept / np.where(kept, values, 1.0)
    return np.asarray((left * reciprocal[..., None, :] @ right).swapaxes(-1, -2))
