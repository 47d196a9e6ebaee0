"""Penalised normal equations, with each term's smoothness chosen by REML."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.engine.penalty.coordinates import Coordinates
from semivc.engine.working import NormalEquations, Solution, WorkingFit, WorkingModel
from semivc.smoothing.penalty import RidgeProblem


@dataclass(frozen=True)
class Spectrum:
    """A curve's wiggles as uncorrelated components, roughest first, net of the unpenalised terms.

    `sizes` is each one's information, `squares` its squared score, and `shapes` its column of
    basis coefficients.
    """

    curve: int
    sizes: Array
    squares: Array
    shapes: Array


def ridge_problem(normal: NormalEquations, space: Coordinates) -> RidgeProblem:
    """The normal equations in coordinates where the penalty is a ridge."""
    gram, score = linalg.congruent(space.matrix.T, normal.gram), space.matrix.T @ normal.score
    return RidgeProblem(gram, score, normal.total, normal.df, space.groups, normal.scale)


@dataclass(frozen=True)
class PenalisedSolver:
    """Solves the penalised normal equations.

    Attributes
    ----------
    penalty : float, optional
        A fixed penalty relative to each term's information, in place of REML's.
    log_penalty : array, optional
        Where REML starts from.
    noise : float, optional
        The dispersion by which smoothness is judged, if that exceeds the model's.
    """

    space: Coordinates
    penalty: float | None = None
    log_penalty: Array | None = None
    noise: float | None = None

    @property
    def lines(self) -> Array:
        return self.space.lines

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> PenalisedSolution:
        space, to = self.space, self.space.matrix
        problem = ridge_problem(replace(normal, scale=self.noise or normal.scale), space)
        if self.penalty is None:
            log_penalty = problem.tune(self.log_penalty)
        else:
            log_penalty = np.full(len(space.groups), np.log(max(self.penalty, 1e-300)))
        ridge = problem.diagonal(log_penalty)
        inner = linalg.inverse(problem.gram + np.diag(ridge))[0]
        shares, bread = 1 - ridge * np.diag(inner), linalg.congruent(to, inner)
        coef = inner @ problem.score
        # A step of refinement, for covariates whose mean dwarfs their spread.
        coef += inner @ (problem.score - problem.gram @ coef - ridge * coef)
        return PenalisedSolution(
            coef=to @ coef,
            bread=bread,
            fitted_cov=bread,
            edf=float(shares.sum()),
            curve_edf=np.bincount(space.owner + 1, shares)[1:],
            solver=replace(self, log_penalty=log_penalty),
            problem=problem,
            ridge=ridge,
            inner=inner,
            shares=shares,
        )


@dataclass(frozen=True, kw_only=True)
class PenalisedSolution(Solution):
    """Adds, in the solver's coordinates, the penalty's diagonal `ridge`, the inverse `inner` of
    the penalised equations, and each coordinate's `shares` of a degree of freedom."""

    solver: PenalisedSolver = field()
    problem: RidgeProblem
    ridge: Array
    inner: Array
    shares: Array

    @property
    def space(self) -> Coordinates:
        """The solver's coordinates."""
        return self.solver.space

    def bias_cov(self) -> Array:
        """The variance of the smoothing bias, were the curves drawn from the penalty's prior."""
        half = self.space.matrix @ self.inner
        return (half * self.ridge) @ half.T

    def spectra(self, baselines: Container[int] = ()) -> list[Spectrum]:
        """The components of each penalised curve. The shapes of `baselines` are net of their own
        lines alone, or they would depend on the other covariates' origins."""
        space, gram, score = self.space, self.problem.gram, self.problem.score
        free, found = space.order < 2, []
        lines = linalg.inverse(gram[np.ix_(free, free)])[0]
        rest = score - gram @ self.inner @ score
        for j in space.penalised:
            own = space.wiggles(j)
            across = gram[np.ix_(free, own)]
            block = gram[np.ix_(own, own)] - across.T @ lines @ across
            sizes, axes = spectral.eigh(block)
            squares = (axes.T @ (rest[own] + block @ (self.inner[own] @ score))) ** 2
            net, slopes = free, lines @ across
            if j in baselines:
                net = free & (space.owner == j)
                slopes = np.linalg.solve(gram[np.ix_(net, net)], gram[np.ix_(net, own)])
            shapes = (space.matrix[:, own] - space.matrix[:, net] @ slopes) @ axes
            found.append(Spectrum(j, np.maximum(sizes, 1e-14 * sizes[-1]), squares, shapes))
        return found


def penalised(work: WorkingFit) -> PenalisedSolution:
    """The solution of a spline fit."""
    assert isinstance(work.solution, PenalisedSolution)
    return work.solution
