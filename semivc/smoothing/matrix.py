"""The model matrix [constants, x * basis(u), ...], kept sparse and expanded a block at a time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import limits
from semivc.core.clusters import Block
from semivc.core.linalg import Array
from semivc.smoothing.bases import Bins
from semivc.smoothing.smooth import Smooth

_CHUNK = 16384
_DENSE_CELLS = 1_000_000
# Columns for each non-zero of a row, beyond which sparse products beat BLAS.
_SPARSE_RATIO = 25


def curve_slices(n_constant: int, bases: Sequence[Smooth | Bins]) -> list[slice]:
    """Where each curve's coefficients lie in the joint vector."""
    ends = np.cumsum([n_constant, *(basis.size for basis in bases)]).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(ends)]


class ModelMatrix:
    """Constant columns, then for each varying column its product with a basis.

    Parameters
    ----------
    constant, varying, index : (n, k), (n, p) and (n, r) arrays
    curve_index : sequence of int
        The domain of each varying column.
    index_bases : sequence
        A basis for each domain. They take the columns of `index` in turn.
    """

    def __init__(
        self,
        constant: Array,
        varying: Array,
        index: Array,
        curve_index: Sequence[int],
        index_bases: Sequence[Smooth | Bins],
    ) -> None:
        n, k = constant.shape
        self.n_constant = k
        self.bases = [index_bases[i] for i in curve_index]
        self.slices = curve_slices(k, self.bases)
        self.width = k + sum(basis.size for basis in self.bases)
        limits.check(
            self.width,
            2 * limits.MAX_COLUMNS,
            "coefficients (constants and basis functions)",
            "Use fewer knots, a larger bandwidth or fewer varying terms.",
        )
        filled = k + sum(basis.filled for basis in self.bases)
        values, columns = np.empty((n, filled)), np.empty((n, filled), np.int32)
        ends = np.cumsum([basis.dimension for basis in index_bases])
        points = [
            index[:, end - 1] if basis.dimension == 1 else index[:, end - basis.dimension : end]
            for basis, end in zip(index_bases, ends)
        ]
        for start in range(0, n, _CHUNK):
            rows = slice(start, start + _CHUNK)
            values[rows, :k], columns[rows, :k] = constant[rows], np.arange(k)
            local = {i: index_bases[i].entries(points[i][rows]) for i in set(curve_index)}
            place = k
            for j, i in enumerate(curve_index):
                for active, height in zip(local[i][0].T, local[i][1].T):
                    values[rows, place] = height * varying[rows, j]
                    columns[rows, place] = active + self.slices[j].start
                    place += 1
        self._values, self._columns = values, columns
        starts = np.arange(n + 1, dtype=np.int32 if n * filled < 2**31 else np.int64) * filled
        self.sparse = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (n, self.width))

    def __matmul__(self, coef: Array) -> Array:
        return self.sparse @ coef

    @cached_property
    def _dense(self) -> Array:
        return self.sparse.toarray()

    @property
    def mostly_zero(self) -> bool:
        """Whether products are cheaper in sparse form."""
        return self.width > _SPARSE_RATIO * self._values.shape[1]

    def whole(self, scale: Array, last: Array | None = None) -> sparse.csr_matrix:
        """All rows times `scale`, with `last` as an extra column."""
        if last is None:
            parts = (
                (self._values * scale[:, None]).ravel(),
                self._columns.ravel(),
                self.sparse.indptr,
            )
            return sparse.csr_matrix(parts, self.sparse.shape)
        values = np.column_stack([self._values * scale[:, None], last])
        columns = np.pad(self._columns, ((0, 0), (0, 1)), constant_values=self.width)
        starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_matrix((values.ravel(), columns.ravel(), starts))

    def rows(self, block: Block, scale: Array, last: Array | None = None) -> Array:
        """A block's rows times `scale`, as (count, size, width), with `last` as an extra column."""
        rows = block.rows
        count, width = rows.stop - rows.start, self.width + (last is not None)
        if len(scale) * self.width <= _DENSE_CELLS:
            dense = np.empty((count, width))
            np.multiply(self._dense[rows], scale[rows, None], out=dense[:, : self.width])
        else:
            values = self._values[rows] * scale[rows, None]
            parts = (values.ravel(), self._columns[rows].ravel(), self.sparse.indptr[: count + 1])
            dense = sparse.csr_matrix(parts, (count, width)).toarray()
        if last is not None:
            dense[:, -1] = last[rows]
        return block.fold(dense)
