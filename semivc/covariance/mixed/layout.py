"""Where the random effects of several factors lie in one vector."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import limits, linalg, memory
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array


class EffectLayout:
    """Where each level's effects lie in the joint vector, and the order of elimination.

    Parameters
    ----------
    factors : sequence of Grouping
    widths : sequence of int
        The number of effects that each level of a factor has.

    Attributes
    ----------
    chain : list of int
        The factors that are eliminated level by level, in order. They lead the joint vector.
    slices : list of slice
        Each factor's part of the joint vector, level after level.
    """

    def __init__(self, factors: Sequence[Grouping], widths: Sequence[int]) -> None:
        self.factors, self.widths = tuple(factors), tuple(widths)
        self.chain: list[int] = []
        for k in sorted(range(len(factors)), key=lambda k: -len(factors[k])):
            if not self.chain or factors[self.chain[-1]].within(factors[k]):
                self.chain.append(k)
        self.order = self.chain + [k for k in range(len(factors)) if k not in self.chain]
        sizes = [len(factors[k]) * widths[k] for k in self.order]
        limits.check(
            dense := sum(sizes[len(self.chain) :]),
            limits.MAX_CROSSED,
            "crossed random effects outside the largest factor",
            "Drop slopes or rare levels of the smaller factors, or absorb the factors with fe().",
        )
        cells = len(factors[0].codes) * sum(widths)
        blocks = sum(len(factor) * q**2 for factor, q in zip(factors, widths))
        by_row = 12 * cells if len(factors) > 1 else 2 * cells
        memory.require(8 * dense**2 + by_row + 12 * blocks, "its random effects")
        edges = dict(zip(self.order, itertools.pairwise(np.cumsum([0, *sizes]).tolist())))
        self.slices, self.size = [slice(*edges[k]) for k in range(len(factors))], sum(sizes)

    @cached_property
    def places(self) -> Array:
        """The (n, sum(widths)) positions in the joint vector of each row's effects."""
        parts = zip(self.slices, self.factors, self.widths)
        found = [part.start + factor.codes[:, None] * q + np.arange(q) for part, factor, q in parts]
        return np.column_stack(found).astype(np.int32)

    def level_products(self, z: Array, other: Array) -> Array:
        """For one factor, the stack of Z_i' times each level's rows of an (n, k) array."""
        if z.shape[1] > linalg.FEW:
            sums = self.matrix(z).T @ other
            return np.ascontiguousarray(
                sums.reshape(-1, *z.shape[1:], other.shape[1]).transpose(1, 2, 0)
            )
        return np.array([[self.factors[0].sum(a * b) for b in other.T] for a in z.T])

    def matrix(self, z: Array, rows: slice = slice(None)) -> sparse.csr_matrix:
        """Z for some rows, from their (n, sum(widths)) columns."""
        starts = np.arange(len(z) + 1) * z.shape[1]
        return sparse.csr_matrix(
            (z.ravel(), self.places[rows].ravel(), starts), (len(z), self.size)
        )

    def split(self, joint: Array) -> list[Array]:
        """A joint vector, or matrix, as a (levels, width, ...) array for each factor."""
        return [joint[s].reshape(-1, q, *joint.shape[1:]) for s, q in zip(self.slices, self.widths)]

    @cached_property
    def fill(self) -> list[sparse.csr_matrix]:
        """For each factor of the chain, the later effects that its levels share a row with.

        This is taken from the levels alone, as products of values can cancel to zero.
        """
        ones = self.matrix(np.ones(self.places.shape)).tocsc()
        found = [ones[:, self.slices[k]].T @ ones[:, self.slices[k].stop :] for k in self.chain]
        return [pattern.tocsr().sorted_indices() for pattern in found]
