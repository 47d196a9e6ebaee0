"""Penalised splines by GLS, GEE or PQL, with a smoothness for each term chosen by REML."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.estimators import failures
from semivc.estimators.assemble import assemble
from semivc.estimators.coordinates import Coordinates, coordinates, covariate_means
from semivc.estimators.uncertainty import Influence
from semivc.estimators.working import Linear, Normal, Solution, Working, iterate, join
from semivc.inference.record import Fit, Smoothness
from semivc.smoothing.bases import Basis, spline_basis
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.penalty import RidgeProblem

_START_SIZE, _LARGEST_SIZE = 20, 160
_FULL = 0.5
# A band's centre has this many times the wiggles' degrees of freedom, and this many more.
_BAND_FACTOR, _BAND_EXTRA = 1.4, 2.5


def ridge_problem(normal: Normal, space: Coordinates) -> RidgeProblem:
    """The normal equations in coordinates where the penalty is a ridge."""
    to = space.matrix
    gram, score = to.T @ normal.gram @ to, to.T @ normal.score
    return RidgeProblem(gram, score, normal.total, normal.df, space.groups, normal.scale)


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
        self.problem = ridge_problem(
            replace(normal, scale=self.inflated_scale or normal.scale), space
        )
        gram = self.problem.gram
        if self.penalty is None:
            self.log_penalty = self.problem.tune(self.log_penalty)
        else:
            self.log_penalty = np.full(len(space.groups), np.log(max(self.penalty, 1e-300)))
        self.ridge = self.problem.diagonal(self.log_penalty)
        self.inner = linalg.inverse(gram + np.diag(self.ridge))[0]
        shares = 1 - self.ridge * np.diag(self.inner)
        bread = to @ self.inner @ to.T
        curve_edf = np.bincount(space.owner + 1, shares)[1:]
        coef = self.inner @ self.problem.score
        # A step of refinement, for covariates whose mean dwarfs their spread.
        coef += self.inner @ (self.problem.score - gram @ coef - self.ridge * coef)
        return Solution(to @ coef, bread, bread, float(shares.sum()), curve_edf)

    def bias_cov(self) -> Array:
        """The variance of the smoothing bias, were the curves drawn from the penalty's prior."""
        half = self.space.matrix @ self.inner
        return (half * self.ridge) @ half.T

    def spectra(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each penalised curve: its coordinates, and the information and squared score of
        its components, roughest first, net of the unpenalised terms."""
        gram, score, free = self.problem.gram, self.problem.score, self.space.order < 2
        lines = linalg.inverse(gram[np.ix_(free, free)])[0]
        rest = score - gram @ self.inner @ score
        for own in self.space.groups.astype(bool):
            across = gram[np.ix_(own, free)]
            block = gram[np.ix_(own, own)] - across @ lines @ across.T
            sizes, axes = np.linalg.eigh(block)
            own_score = rest[own] + block @ (self.inner[own] @ score)
            yield own, np.maximum(sizes, 1e-14 * sizes[-1]), (axes.T @ own_score) ** 2

    def undersmoothed(self) -> Array:
        """The map from the curves' scores to curves flexible enough to have little bias.

        REML trades bias against variance, and may flatten a curve altogether, so a band
        around its estimate would miss. The band's centre gets more degrees of freedom.
        """
        space, ridge = self.space, self.ridge.copy()
        for own, sizes, _ in self.spectra():
            current, trial = ridge[own][0], np.geomspace(1e-11, 1, 200) * sizes[-1]
            edf = (sizes / (sizes + trial[:, None])).sum(axis=1)
            wanted = _BAND_FACTOR * (sizes / (sizes + current)).sum() + _BAND_EXTRA
            found = np.interp(-min(wanted, edf[0] - 0.25), -edf, np.log(trial))
            ridge[own] = min(current, np.exp(found))
        curves = space.owner >= 0
        to = space.matrix[(~curves).sum() :, curves]
        penalised = (self.problem.gram + np.diag(ridge))[np.ix_(curves, curves)]
        return to @ linalg.inverse(penalised)[0] @ to.T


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
    space = coordinates(design, matrix).centred(covariate_means(design), matrix.slices)
    return matrix, PenalisedSolver(space, options.penalty)


def outgrown(design: Design, work: Working, solver: PenalisedSolver, size: int) -> bool:
    """Whether some curve needs, and the data allow, a basis of twice the size.

    It does if it uses much of its basis and the roughest third still carries signal.
    """
    if size >= _LARGEST_SIZE or 2 * work.matrix.width > min(design.nobs / 3, 1500):
        return False
    problem = solver.problem
    scale = (
        problem.scale or (problem.total - problem.score @ solver.inner @ problem.score) / problem.df
    )
    for j, (_, sizes, squares) in zip(solver.space.penalised, solver.spectra()):
        full = work.matrix.bases[j].size == size and work.solution.curve_edf[j] > _FULL * size
        if full and (squares / sizes)[: len(sizes) // 3].mean() > 2 * scale:
            return True
    return False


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
    return observed / expected if observed > work.scale * expected else None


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
        fixed = options.knots is not None or options.penalty is not None
        if fixed or not outgrown(design, work, solver, size):
            return work, solver
        size, start = 2 * size, work.following


def finish(
    design: Design, options: Options, work: Working, solver: PenalisedSolver, **details: Any
) -> Fit:
    """The fit record of a converged spline model."""
    solution, bandwidth = work.solution, None
    k, normal = work.matrix.n_constant, work.normal
    try:
        curves = solver.undersmoothed()
    except np.linalg.LinAlgError:
        raise failures.singular(design, work.linear.eta) from None
    centre = curves @ (normal.score[k:] - normal.gram[k:, :k] @ solution.coef[:k])
    shift = np.pad(centre - solution.coef[k:], (k, 0))
    influence = Influence(join(normal.gram, solution.bread[:k], curves), shift)
    description = "Penalised splines, REML" if options.penalty is None else "Splines, fixed penalty"
    if design.terms.varying:
        # The Epanechnikov half-width at which a local line would be as flexible.
        first = np.equal(design.terms.curve_index, 0)
        spare = max(float(solution.curve_edf[first].mean()) - 1, 0.5)
        bandwidth = float(0.75 * np.ptp(design.x.index[:, 0]) / spare)
    else:
        description = "Parametric"
    assert solver.log_penalty is not None
    defaults: dict[str, Any] = {
        "method": "spline",
        "description": description,
        "bandwidth": bandwidth,
        "pilot_bandwidth": bandwidth,
        "tuning": Smoothness(solver.problem, solver.log_penalty, solver.space.penalised),
    }
    return assemble(design, options, work, influence, **(defaults | details))
