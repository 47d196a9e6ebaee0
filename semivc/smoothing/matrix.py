"""The model matrix [constants, x * basis(u), ...], kept sparse and expanded a block at a time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from semivc.core import limits, linalg, memory
from semivc.core.linalg import Array
from semivc.core.rows import SparseRows
from semivc.smoothing.bases import Bins
from semivc.smoothing.smooth import Smooth

# Speed only: rows that are filled in at a time, which then stay in the cache.
_CHUNK_ROWS = 16384


def curve_slices(n_constant: int, bases: Sequence[Smooth | Bins]) -> list[slice]:
    """Where each curve's coefficients lie in the joint vector."""
    ends = np.cumsum([n_constant, *(basis.size for basis in bases)]).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(ends)]


def _packed(constant: Array) -> tuple[Array, Array]:
    """The constants' values and columns; of a large factor's dummies, only the non-zeros."""
    n, k = constant.shape
    if k < 40 or 4 * (counts := np.count_nonzero(constant, axis=1)).max() > k:
        return constant, np.broadcast_to(np.arange(k, dtype=np.int32), (n, k))
    filled, found = np.arange(counts.max()) < counts[:, None], np.nonzero(constant)
    values, columns = np.zeros(filled.shape), np.zeros(filled.shape, np.int32)
    values[filled], columns[filled] = constant[found], found[1]
    return values, columns


class ModelMatrix(SparseRows):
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
        packed, places = _packed(constant)
        held, filled = packed.shape[1], packed.shape[1] + sum(b.filled for b in self.bases)
        # The rows and one weighted copy, and the square matrices that a fit keeps.
        memory.require(2.6 * n * filled + 30 * self.width**2, "its model matrix")
        values, columns = np.empty((n, filled)), np.empty((n, filled), np.int32)
        patterns = np.empty(n, np.uint16)
        ends = np.cumsum([basis.dimension for basis in index_bases])
        points = [
            index[:, end - 1] if basis.dimension == 1 else index[:, end - basis.dimension : end]
            for basis, end in zip(index_bases, ends)
        ]
        for rows in linalg.runs(n, _CHUNK_ROWS):
            values[rows, :held], columns[rows, :held] = packed[rows], places[rows]
            local = {i: index_bases[i].entries(points[i][rows]) for i in set(curve_index)}
            pattern: Array | int = 0
            for i, (active, _) in local.items():
                pattern = np.minimum(pattern * index_bases[i].size + active[:, 0], 2**16 - 1)
            patterns[rows] = pattern
            place = held
            for j, i in enumerate(curve_index):
                for active, height in zip(local[i][0].T, local[i][1].T):
                    np.multiply(height, varying[rows, j], out=values[rows, place])
                    np.add(active, self.slices[j].start, out=columns[rows, place])
                    place += 1
        if held < k:  # Packed dummies can be in any columns.
            super().__init__(values, columns, self.width, None)
            return
        edges = np.unique(np.cumsum([0, held, *(basis.filled for basis in self.bases)])).tolist()
        terms = [slice(a, b) for a, b in itertools.pairwise(edges)]
        super().__init__(values, columns, self.width, patterns, terms)
