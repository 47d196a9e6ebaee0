"""The most likely random effects, given the predictor and the covariance.

The effects are spherical, u ~ N(0, I), and add A u to the predictor. With row weights W, minus
the second derivative of the log density, their posterior has the curvature H = I + A'WA.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core.clusters import Clusters
from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.levels import LevelSystem
from semivc.covariance.mixed.system import EffectSystem

# A mode that takes more steps, or more cuts of one step, marks a trial point as infeasible.
_ITERATIONS, _CUTS = 60, 20
# An old curvature steers while each step is under this share of the last. This changes no result.
_SHRINKAGE = 0.25


class Infeasible(Exception):
    """The likelihood cannot be evaluated at these parameters."""


@dataclass(frozen=True)
class Mode:
    """The posterior mode `u`, the predictor `eta` there, and the family's `derivatives` at it.

    `a` holds each row's entries of A, which is `matrix`. Where a log density is convex, its
    row gets no weight in `system`, which so stays positive definite, unless that is `signed`.
    """

    u: Array
    eta: Array
    a: Array
    matrix: sparse.csr_matrix
    derivatives: list[Array]
    system: LevelSystem | EffectSystem
    signed: bool = False

    @cached_property
    def concave(self) -> Array | bool:
        """The rows that have weight in `system`."""
        curvature = self.derivatives[2]
        return True if self.signed or curvature.max() <= 0 else curvature <= 0

    @cached_property
    def _lacking(self) -> sparse.csr_matrix:
        """What the other rows take away from it."""
        convex = np.flatnonzero(self.derivatives[2] > 0)
        rows = self.matrix[convex]
        return rows.T.tocsr() @ (sparse.diags(self.derivatives[2][convex]) @ rows)

    def solve(self, b: Array) -> Array:
        """H^-1 b with every row's own weight, by a series if some are negative."""
        found = term = self.system.solve(b)
        if self.concave is not True:
            pull, last = b, np.inf
            for _ in range(40):
                # Far from the mode the series may diverge, but each partial sum points uphill.
                size = float(np.vdot(term, pull))
                if not 1e-20 * np.vdot(found, b) < size < last:
                    break
                pull, last = self._lacking @ term, size
                term = self.system.solve(pull)
                found = found + term
        return found


class ModeFinder:
    """Newton's method, in which each independent set of rows has its own length of step."""

    def __init__(self, layout: EffectLayout, clusters: Clusters, response: Response) -> None:
        self.layout, self.response = layout, response
        self.sets = Clusters(layout.factors[0].sizes) if len(layout.factors) == 1 else clusters
        self.crossed = len(layout.chain) < len(layout.factors)
        self.owner = np.empty(layout.size, int)
        self.owner[layout.places] = self.sets.codes[:, None]

    def _system(self, a: Array, weights: Array) -> LevelSystem | EffectSystem:
        if len(self.layout.factors) == 1:
            return LevelSystem(self.layout.level_products(a, a * weights[:, None]))
        try:
            signs = np.sign(weights) if weights.min() < 0 else None
            return EffectSystem(self.layout, a * np.sqrt(np.abs(weights))[:, None], signs)
        except np.linalg.LinAlgError:
            raise Infeasible from None

    def signed(self, mode: Mode) -> Mode:
        """The mode with its true curvature, if that is positive, as at a strict maximum it is."""
        if mode.concave is True:
            return mode
        try:
            system = self._system(mode.a, -mode.derivatives[2])
        except (Infeasible, np.linalg.LinAlgError):
            return mode
        return replace(mode, system=system, signed=True) if np.isfinite(system.logdet) else mode

    def __call__(
        self, family: Family, eta: Array, a: Array, near: Mode | None, close: bool = False
    ) -> Mode:
        """The mode, starting from that of other parameters, which may be very `close`.

        A factorisation with a dense part costs as much as many steps, so the last one steers for
        as long as its steps shrink quickly. The mode that is returned always has its own.
        """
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
        previous, enough = np.inf, 1e-8 if close else 1e-10
        old = near if self.crossed else None

        def towards(curvature: Mode) -> tuple[Array, float]:
            step = curvature.solve(across @ found[1] - u)
            return step, max(np.abs(step).max(), np.abs(matrix @ step).max() / unit)

        settled = False
        for _ in range(_ITERATIONS):
            if old is not None and not settled:
                step, size = towards(old)
            if old is None or settled or not enough <= size < _SHRINKAGE * previous:
                mode = Mode(u, at, a, matrix, found, self._system(a, np.maximum(-found[2], 0)))
                if settled:
                    return mode
                step, size = towards(mode)
                if size < enough:
                    return mode
                # Convergence is quadratic, so after a step this small there is nothing left.
                old, settled = mode if self.crossed else None, size < 1e-5
            previous = size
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
