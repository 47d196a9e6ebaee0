"""Penalised normal equations, with each term's smoothness chosen by REML."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.engine.penalty.coordinates import Coordinates
from semivc.engine.working import NormalEquations, Solution, WorkingModel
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

    def __call__(self, normal: NormalEquations, linear: WorkingModel | None = None) -> Solution:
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
        self.shares = shares = 1 - self.ridge * np.diag(self.inner)
        bread = linalg.congruent(to, self.inner)
        curve_edf = np.bincount(space.owner + 1, shares)[1:]
        coef = self.inner @ self.problem.score
        # A step of refinement, for covariates whose mean dwarfs their spread.
        coef += self.inner @ (self.problem.score - gram @ coef - self.ridge * coef)
        return Solution(to @ coef, bread, bread, float(shares.sum()), curve_edf)

    def bias_cov(self) -> Array:
        """The variance of the smoothing bias, were the curves drawn from the penalty's prior."""
        half = self.space.matrix @ self.inner
        return (half * self.ridge) @ half.T

    def spectra(self) -> list[Spectrum]:
        """The components of each penalised curve, in the last problem solved."""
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
            shapes = (space.matrix[:, own] - space.matrix[:, free] @ (lines @ across)) @ axes
            found.append(Spectrum(j, np.maximum(sizes, 1e-14 * sizes[-1]), squares, shapes))
        return found
