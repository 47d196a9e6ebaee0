"""The most likely random effects, given the predictor and the covariance.

The effects are spherical, u ~ N(0, I), and add A u to the predictor. With row weights W, minus
the second derivative of the log density, their posterior has the curvature H = I + A'WA.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.clusters import Clusters
from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.system import EffectSystem

FEW_EFFECTS = 3
_ITERATIONS, _CUTS = 60, 20


class Infeasible(Exception):
    """The likelihood cannot be evaluated at these parameters."""


class OneFactor:
    """H for one factor with few effects, as a stack. It is several times quicker than `Factors`."""

    def __init__(self, levels: Clusters, a: Array, weights: Array) -> None:
        self.levels, self.a, q = levels, a, a.shape[1]
        stack = np.empty((q, q, len(levels)))
        for i, j in zip(*np.tril_indices(q)):
            stack[i, j] = stack[j, i] = levels.sum(weights * a[:, i] * a[:, j]) + (i == j)
        low = linalg.stack_cholesky(stack)
        self.logdet = 2 * float(np.log(np.einsum("aam->am", low)).sum())
        half = linalg.stack_lower_inverse(low)
        self.inverse = linalg.stack_product(half.swapaxes(0, 1), half)

    def solve(self, b: Array) -> Array:
        """H^-1 b."""
        parts = b.reshape(len(self.levels), len(self.inverse), -1)
        return np.einsum("abm,mbk->mak", self.inverse, parts).reshape(b.shape)

    def blocks(self) -> list[Array]:
        """For each factor, the stack of its levels' blocks of H^-1."""
        return [self.inverse]

    def times_rows(self, stack: Array) -> Array:
        """Each row of A times its level's matrix."""
        return np.einsum("abn,nb->na", np.repeat(stack, self.levels.sizes, axis=2), self.a)

    def solved_rows(self) -> Array:
        """A H^-1 at each row's own effects."""
        return self.times_rows(self.inverse)


class WideFactor:
    """H for one factor with many effects, whose products are worth a call to BLAS."""

    def __init__(self, matrix: sparse.csr_matrix, a: Array, weights: Array) -> None:
        self.matrix, q = matrix, a.shape[1]
        blocks = (matrix.T @ (a * weights[:, None])).reshape(-1, q, q) + np.eye(q)
        low = np.ascontiguousarray(np.linalg.cholesky(blocks).transpose(1, 2, 0))
        self.logdet = 2 * float(np.log(np.einsum("aam->am", low)).sum())
        half = linalg.stack_lower_inverse(low)
        self.inverse = half.T.copy() @ half.transpose(2, 0, 1).copy()

    def solve(self, b: Array) -> Array:
        return (self.inverse @ b.reshape(*self.inverse.shape[:2], -1)).reshape(b.shape)

    def blocks(self) -> list[Array]:
        return [self.inverse.transpose(1, 2, 0)]

    def solved_rows(self) -> Array:
        return np.asarray(self.matrix @ self.inverse.reshape(-1, self.inverse.shape[2]))


class Factors:
    """The same for any factors."""

    def __init__(self, layout: EffectLayout, a: Array, weights: Array) -> None:
        self.root = np.sqrt(np.maximum(weights, 1e-100))[:, None]
        self.system = EffectSystem(layout, a * self.root)
        self.logdet, self.solve = self.system.logdet, self.system.solve

    def blocks(self) -> list[Array]:
        return [blocks.transpose(1, 2, 0) for blocks in self.system.level_blocks()]

    def solved_rows(self) -> Array:
        return self.system.solved_rows() / self.root


System = OneFactor | WideFactor | Factors


@dataclass(frozen=True)
class Mode:
    """The posterior mode `u`, the predictor `eta` there, and the family's `derivatives` at it.

    `a` holds each row's entries of A, which is `matrix`. Where a log density is convex, its
    row gets no weight in `system`, which so stays positive definite.
    """

    u: Array
    eta: Array
    a: Array
    matrix: sparse.csr_matrix
    derivatives: list[Array]
    system: System

    @cached_property
    def concave(self) -> Array | bool:
        """The rows that have weight in `system`."""
        curvature = self.derivatives[2]
        return True if curvature.max() <= 0 else curvature <= 0

    def solve(self, b: Array) -> Array:
        """H^-1 b with every row's own weight, by a series if some are negative."""
        found = term = self.system.solve(b)
        if self.concave is not True:
            lacking = sparse.diags(np.maximum(self.derivatives[2], 0)) @ self.matrix
            pull, last = b, np.inf
            for _ in range(40):
                # Far from the mode the series may diverge, but each partial sum points uphill.
                size = float(np.vdot(term, pull))
                if not 1e-20 * np.vdot(found, b) < size < last:
                    break
                pull, last = self.matrix.T @ (lacking @ term), size
                term = self.system.solve(pull)
                found = found + term
        return found


class ModeFinder:
    """Newton's method, in which each independent set of rows has its own length of step."""

    def __init__(self, layout: EffectLayout, clusters: Clusters, response: Response) -> None:
        self.layout, self.response = layout, response
        self.simple = len(layout.factors) == 1 and layout.widths[0] <= FEW_EFFECTS
        self.sets = Clusters(layout.factors[0].sizes) if len(layout.factors) == 1 else clusters
        self.owner = np.empty(layout.size, int)
        self.owner[layout.places] = self.sets.codes[:, None]

    def _system(self, matrix: sparse.csr_matrix, a: Array, weights: Array) -> System:
        try:
            if self.simple:
                return OneFactor(self.sets, a, weights)
            if len(self.layout.factors) == 1:
                return WideFactor(matrix, a, weights)
            return Factors(self.layout, a, weights)
        except np.linalg.LinAlgError:
            raise Infeasible from None

    def __call__(
        self, family: Family, eta: Array, a: Array, near: Mode | None, close: bool = False
    ) -> Mode:
        """The mode, starting from that of other parameters. If those are very `close`, their
        factorisation serves until the last step."""
        matrix, unit = self.layout.matrix(a), family.unit(eta)
        across = matrix.T

        def visit(u: Array) -> tuple[Array, list[Array], Array]:
            at = eta + matrix @ u
            found = family.derivatives(self.response, at, 3)
            return at, found, self.sets.sum(found[0]) - np.bincount(self.owner, u**2) / 2

        u = np.zeros(self.layout.size) if near is None else near.u
        at, found, height = visit(u)
        if near is not None and not np.isfinite(height).all():
            at, found, height = visit(u := u * np.isfinite(height)[self.owner])
        if not np.isfinite(height).all():
            raise Infeasible
        if close and near is not None:
            at, found, height = visit(u := u + near.solve(across @ found[1] - u))
        previous = np.inf
        for _ in range(_ITERATIONS):
            mode = Mode(u, at, a, matrix, found, self._system(matrix, a, np.maximum(-found[2], 0)))
            # Convergence is quadratic, so after a step this small there is nothing left.
            if previous < 1e-5:
                return mode
            step = mode.solve(across @ found[1] - u)
            previous = max(np.abs(step).max(), np.abs(matrix @ step).max() / unit)
            if previous < (1e-8 if close else 1e-10):
                return mode
            floor = height - 1e-9 * (1 + np.abs(height))
            for _ in range(_CUTS):
                at, found, height = visit(u + step)
                if (risen := height >= floor).all():
                    break
                step = step * np.where(risen, 1, 0.3)[self.owner]
            else:
                raise Infeasible
            u = u + step
        raise Infeasible
