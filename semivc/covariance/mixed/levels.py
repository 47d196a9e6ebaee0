"""The random effects' equations for one factor, where they fall apart level by level."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.linalg import Array


class LevelSystem:
    """An `EffectSystem` that is several times quicker, from the stack of the levels' U_i'U_i.

    `low` is the stack of Cholesky factors of I + U_i'U_i, and `half` that of their inverses.
    """

    def __init__(self, squares: Array) -> None:
        self.low = linalg.stack_cholesky(squares + np.eye(len(squares))[:, :, None])
        self.logdet = 2 * float(np.log(np.einsum("aam->am", self.low)).sum())
        self.half = linalg.stack_lower_inverse(self.low)

    @cached_property
    def inverse(self) -> Array:
        """The stack of (I + U_i'U_i)^-1."""
        return linalg.stack_product(self.half.swapaxes(0, 1), self.half)

    def solve(self, b: Array) -> Array:
        q, _, count = self.inverse.shape
        parts = b.reshape(count, q, -1)
        if q <= linalg.FEW:
            return np.einsum("abm,mbk->mak", self.inverse, parts).reshape(b.shape)
        return (linalg.batch(self.inverse) @ parts).reshape(b.shape)

    def blocks(self) -> list[Array]:
        return [self.inverse]

    def solved_rows(self, matrix: sparse.csr_matrix) -> Array:
        return times_levels(matrix, self.inverse)


def times_levels(matrix: sparse.csr_matrix, stack: Array) -> Array:
    """Each row's own entries of an `EffectLayout.matrix`, times its level's matrix."""
    return np.asarray(matrix @ linalg.batch(stack).reshape(-1, len(stack)))
