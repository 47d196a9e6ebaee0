"""Penalised splines by GLS, GEE or PQL, with a smoothness for each term chosen by REML."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.estimators.assemble import Influence, assemble
from semivc.estimators.coordinates import Coordinates, coordinates
from semivc.estimators.working import Linear, Normal, Solution, Working, iterate
from semivc.inference.record import Fit, Smoothness
from semivc.smoothing.bases import Basis, spline_basis
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.penalty import RidgeProblem

_START_SIZE, _LARGEST_SIZE = 20, 160
# A basis is doubled when a curve uses more than this share of it.
_FULL = 0.6


class PenalisedSolver:
    """Solves the penalised normal equations, keeping the penalties as the next start.

    Parameters
    ----------
    penalty : float or None
        A fixed penalty relative to each term's information, or None for REML.
    """

    def __init__(self, space: Coordinates, penalty: float | None = None) -> None:
        self.space = space.subset(space.order < 2) if penalty == np.inf else space
        self.lines, self.penalty = space.lines, penalty
        self.log_penalty: Array | None = None
        self.inflated_scale: float | None = None

    def __call__(self, normal: Normal, linear: Linear | None = None) -> Solution:
        space, to = self.space, self.space.matrix
        scale = self.inflated_scale or normal.scale
        gram = to.T @ normal.gram @ to
        self.problem = RidgeProblem(
            gram, to.T @ normal.score, normal.total, normal.df, space.groups, scale
        )
        if self.penalty is None:
            self.log_penalty = self.problem.tune(self.log_penalty)
        else:
            self.log_penalty = np.full(len(space.groups), np.log(max(self.penalty, 1e-300)))
        self.ridge = self.problem.diagonal(self.log_penalty)
        self.inner = linalg.inverse(gram + np.diag(self.ridge))[0]
        shares = 1 - self.ridge * np.diag(self.inner)
        bread = to @ self.inner @ to.T
        curve_edf = np.bincount(space.owner + 1, shares)[1:]
        coef = to @ (self.inner @ self.problem.score)
        return Solution(coef, bread, bread, float(shares.sum()), curve_edf)

    def bias_cov(self) -> Array:
        """The variance of the smoothing bias, were the curves drawn from the penalty's prior."""
        half = self.space.matrix @ self.inner
        return (half * self.ridge) @ half.T


def starting_size(design: Design, options: Options) -> int:
    """Basis functions for each curve: fewer if there are many curves or few rows."""
    if options.knots is not None:
        return options.knots + 4
    p = max(len(design.terms.varying), 1)
    return int(np.clip(min(240 // p, design.nobs // (3 * p)), 5 if p < 8 else 10, _START_SIZE))


def spline_bases(design: Design, options: Options, size: int) -> list[Basis]:
    """A basis for each index. Knots given by the user are equally spaced."""
    if options.knots is not None:
        return [Basis(np.linspace(u.min(), u.max(), size - 2), 3) for u in design.x.index.T]
    return [spline_basis(np.unique(u), size) for u in design.x.index.T]


def prepare(design: Design, options: Options, size: int) -> tuple[ModelMatrix, PenalisedSolver]:
    """The model matrix and its solver."""
    x, bases = design.x, spline_bases(design, options, size)
    matrix = ModelMatrix(x.constant, x.varying, x.index, design.terms.curve_index, bases)
    space = coordinates(design, matrix).centred_covariates(design, matrix)
    return matrix, PenalisedSolver(space, options.penalty)


def outgrown(design: Design, options: Options, work: Working, size: int) -> bool:
    """Whether some curve needs, and the data allow, a basis of twice the size."""
    if options.knots is not None or options.penalty is not None or size >= _LARGEST_SIZE:
        return False
    if 2 * work.matrix.width > min(design.nobs / 3, 1500):
        return False
    pairs = zip(work.solution.curve_edf, work.matrix.bases)
    return any(edf > _FULL * size and basis.size == size for edf, basis in pairs)


def clustered_scale(design: Design, work: Working, solver: PenalisedSolver) -> float | None:
    """The noise in the penalised directions, if clustering makes it exceed the dispersion.

    REML that took correlated rows for independent ones would mistake clusters for wiggles.
    """
    clusters, linear = design.clusters, work.linear
    if not linear.covariance.independent or clusters.sizes[-1] == 1 or solver.penalty is not None:
        return None
    weight, resid = solver.bias_cov(), work.resid
    expected = float((weight * work.normal.gram).sum())
    if not expected > 0:
        return None
    observed = 0.0
    for block in clusters.blocks(work.matrix.width):
        scores = (linalg.transpose(block.take(resid)) @ work.white_rows(block))[:, 0]
        observed += linalg.quadratic_rows(scores, weight).sum()
    scale = work.normal.scale or resid @ resid / (design.nobs - work.solution.edf)
    return observed / expected if observed > scale * expected else None


def solve(design: Design, options: Options) -> tuple[Working, PenalisedSolver]:
    """The converged working model."""
    size, start = starting_size(design, options), None
    while True:
        matrix, solver = prepare(design, options, size)
        work = iterate(design, options, matrix, solver, start)
        for _ in range(2):
            if (noise := clustered_scale(design, work, solver)) is None:
                break
            solver.inflated_scale = noise
            work = iterate(design, options, matrix, solver, work.following)
        if not outgrown(design, options, work, size):
            return work, solver
        size, start = 2 * size, work.following


def finish(
    design: Design, options: Options, work: Working, solver: PenalisedSolver, **details: Any
) -> Fit:
    """The fit record of a converged spline model."""
    solution, bandwidth = work.solution, None
    influence = Influence(solution.bread, bias_cov=solver.bias_cov())
    import os

    if os.environ.get("MODE") == "twice":
        A, G = solution.bread, work.normal.gram
        Ab = 2 * A - A @ G @ A
        influence = Influence(Ab, shift=A @ (work.normal.score - G @ solution.coef))
    description = "Penalised splines, REML" if options.penalty is None else "Splines, fixed penalty"
    if design.terms.varying:
        # The Epanechnikov half-width at which a local line would be as flexible.
        first = np.equal(design.terms.curve_index, 0)
        spare = max(float(solution.curve_edf[first].mean()) - 1, 0.5)
        bandwidth = float(0.75 * np.ptp(design.x.index[:, 0]) / spare)
    else:
        description = "Parametric"
    assert solver.log_penalty is not None
    defaults = {
        "method": "spline",
        "description": description,
        "bandwidth": bandwidth,
        "pilot_bandwidth": bandwidth,
        "tuning": Smoothness(solver.problem, solver.log_penalty, solver.space.penalised),
    }
    return assemble(design, options, work, influence, **(defaults | details))
