"""Penalised normal equations, with each term's smoothness chosen by REML."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.penalty.coordinates import Coordinates
from semivc.engine.working import NormalEquations, Solution, WorkingFit, WorkingModel
from semivc.smoothing.evidence import Rivals
from semivc.smoothing.penalty import RidgeProblem


@dataclass(frozen=True)
class Doubt:
    """The priors that a curve might have, for its `wiggles`, which are columns of coefficients."""

    curve: int
    wiggles: Array
    rivals: Rivals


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
    fixed : dict
        The same for some of the curves, by position. REML chooses the rest.
    log_penalty : array, optional
        Where REML starts from.
    noise : float, optional
        The dispersion by which smoothness is judged, if that exceeds the model's.
    doubts : tuple of Doubt
        The evidence on each curve's prior, once that has been weighed.
    """

    space: Coordinates
    penalty: float | None = None
    fixed: Mapping[int, float] = field(default_factory=dict)
    log_penalty: Array | None = None
    noise: float | None = None
    doubts: tuple[Doubt, ...] = ()

    @property
    def lines(self) -> Array:
        return self.space.lines

    def chooses(self, curve: int) -> bool:
        """Whether a curve's penalty is REML's."""
        return self.penalty is None and curve not in self.fixed

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> PenalisedSolution:
        space, to = self.space, self.space.matrix
        problem = ridge_problem(replace(normal, scale=self.noise or normal.scale), space)
        if self.penalty is None:
            held = np.log([self.fixed.get(j, np.nan) for j in space.group_owner])
            log_penalty = problem.tune(self.log_penalty, held)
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
            # A centred curve can be left with no coordinates at all.
            curve_edf=np.bincount(space.owner + 1, shares, max(space.masses, default=-1) + 2)[1:],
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


def penalised(work: WorkingFit) -> PenalisedSolution:
    """The solution of a spline fit."""
    assert isinstance(work.solution, PenalisedSolution)
    return work.solution
