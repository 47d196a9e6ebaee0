"""A model's further predictors, each of which can be seen as a regression of its own.

Around the joint estimate the log-likelihood is nearly quadratic. With all the other parameters
profiled out of that, under their penalties, what is left for one predictor is a set of normal
equations. So it is smoothed, and gets its sandwich, as a mean does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg, spectral
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import SOLVED
from semivc.covariance.base import Independence
from semivc.engine import failures
from semivc.engine.linearisation import Coupling, Linearisation
from semivc.engine.penalty.penalised import PenalisedSolution, PenalisedSolver
from semivc.engine.working import NormalEquations, Solver, WorkingFit, WorkingModel
from semivc.likelihoods.part_scale import PartScale
from semivc.smoothing.matrix import ModelMatrix

# A continuous response's scores for its dispersion are about the squares of normal errors, and
# chi-square on 1 df has this excess kurtosis.
OF_SQUARES = 12.0


def part_design(design: Design, name: str) -> Design:
    """A further predictor's terms on the same rows and clusters. For zeros, the response marks
    them."""
    whole, family = design.terms, PartScale(design.family, name)
    return Design(
        replace(whole.parts[name], group=whole.group, second_group=whole.second_group),
        design.x.parts[name],
        1.0 * (design.endog == 0) if family.support.discrete else design.endog,
        design.weights,
        Clusters(np.ones(design.nobs, int)) if whole.one_block else design.clusters,
        family,
        time=design.time,
        second_way=design.second_way,
        sampling=design.sampling,
        strata=design.strata,
        sampled=design.sampled,
    )


@dataclass(frozen=True)
class Prior:
    """Coefficients lie in the span of `axes`, and have the penalty b' precision b / 2."""

    axes: Array
    precision: Array

    @classmethod
    def flat(cls, axes: Array) -> Prior:
        return cls(axes, np.zeros((len(axes), len(axes))))

    @classmethod
    def of(cls, solution: PenalisedSolution) -> Prior:
        """The one that a solver chose."""
        axes = solution.space.matrix
        back = spectral.pinv(axes / (sizes := np.linalg.norm(axes, axis=0))) / sizes[:, None]
        return cls(axes, (back.T * solution.ridge) @ back)

    @classmethod
    def joint(cls, *priors: Prior) -> Prior:
        """That of several sets of coefficients, one after another."""
        pairs = zip(*((prior.axes, prior.precision) for prior in priors))
        return cls(*(block_diag(*blocks) for blocks in pairs))

    def cov(self, information: Array) -> Array:
        """The posterior covariance."""
        inner = linalg.congruent(self.axes.T, information + self.precision)
        return linalg.congruent(self.axes, linalg.pseudo_inverse(inner))


@dataclass(frozen=True)
class Part:
    """A further predictor as a search holds it, with its present `prior`."""

    design: Design
    matrix: ModelMatrix
    solver: PenalisedSolver
    prior: Prior

    @classmethod
    def starting(cls, design: Design, matrix: ModelMatrix, solver: PenalisedSolver) -> Part:
        """Its curves are straight until their smoothness has been chosen."""
        return cls(design, matrix, solver, Prior.flat(solver.lines))

    def on(self, matrix: ModelMatrix, solver: PenalisedSolver) -> Part:
        """The same with another solver, and perhaps another matrix."""
        if matrix is self.matrix:
            return replace(self, solver=solver)
        return Part.starting(self.design, matrix, solver)

    @property
    def units(self) -> Array:
        """The change in each coefficient that moves some row's predictor by one."""
        return 1 / np.maximum(self.matrix.largest, 1e-8 * self.matrix.largest.max())

    @property
    def level(self) -> Array:
        """The coefficients that add one to every row."""
        unit, lines = linalg.ones(self.design.nobs), Prior.flat(self.solver.lines)
        return lines.cov(self.matrix.gram(unit)) @ (self.matrix.sparse.T @ unit)

    def eta(self, coef: Array) -> Array:
        return self.design.x.offset + self.matrix @ coef

    def nearest(self, eta: Array) -> Array:
        """The coefficients that come closest to a predictor."""
        gram = self.matrix.gram(linalg.ones(len(eta)))
        prior = Prior(self.solver.space.matrix, 1e-13 * np.diag(np.diag(gram)))
        return prior.cov(gram) @ (self.matrix.sparse.T @ (eta - self.design.x.offset))


@dataclass(frozen=True)
class Quadratic:
    """A predictor's log-likelihood near its coefficients, with all else profiled out.

    Attributes
    ----------
    gradient, information : (P,) and (P, P) arrays
    scores, weights : (n,) arrays
        Each row's derivative in its own predictor, and roughly its expected information.
    others : callable, optional
        The rows' scores for the other parameters, and how those enter this predictor's.
    leak : (P, P) array, optional
        The variance that the others' smoothing bias adds to the gradient.
    kurtosis : float
        That of the scores, beyond the normal's.
    """

    coef: Array
    gradient: Array
    information: Array
    scores: Array
    weights: Array
    others: Callable[[], tuple[Array, Array]] | None = None
    leak: Array | None = None
    kurtosis: float = 0.0

    def solved(self, part: Part) -> PartFit:
        """Its maximum, with the smoothness chosen."""
        gram, nobs, eta = self.information, len(self.scores), part.eta(self.coef)
        weights = np.maximum(self.weights, 1e-12 * self.weights.mean() + 1e-300)
        response = eta - part.design.x.offset + self.scores / weights
        covariance = Independence(part.design.clusters)
        linear = WorkingModel(response, np.sqrt(weights), linalg.ones(nobs), eta, covariance)
        lines = part.solver.lines
        normal, base = NormalEquations.about(self.coef, self.gradient, gram, lines, nobs)
        try:
            solution = part.solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.unidentified(part.design.family.name.lower()) from None
        solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
        part = replace(part, solver=solution.solver, prior=Prior.of(solution))
        fitted = part.matrix @ solution.coef
        return PartFit(part.matrix, linear, normal, solution, fitted, SOLVED, linear, part, self)


@dataclass(frozen=True)
class PartModel(WorkingModel):
    """Where a part's next fit starts: `again` fits the `whole` with another matrix and solver for
    it."""

    whole: WorkingFit = field(kw_only=True)
    again: Callable[[ModelMatrix, Solver], PartFit] = field(kw_only=True)


@dataclass(frozen=True)
class PartFit(WorkingFit):
    """A part as a solved working model, whose `normal` equations are those of its `quadratic`."""

    part: Part
    quadratic: Quadratic

    @property
    def step(self) -> Array:
        """From the coefficients at which it was approximated."""
        return self.solution.coef - self.quadratic.coef

    def unmoved(self) -> PartFit:
        """The same without that step."""
        coef = self.quadratic.coef
        return replace(self, solution=replace(self.solution, coef=coef), fitted=self.matrix @ coef)

    @cached_property
    def coupling(self) -> Coupling:
        others = self.quadratic.others
        return Coupling(others() if others else None, self.quadratic.leak)

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        return np.nan

    def linearisation(self, design: Design) -> Linearisation:
        """Leverages are those of the rows' own regression, under the fit's penalty."""
        gram = self.matrix.gram(self.linear.root_weights**2)
        model = design.clusters, self.white_rows, self.resid, gram, self.part.prior.cov(gram)
        return Linearisation(
            *model, nuisance=self.coupling.scores, kurtosis=self.quadratic.kurtosis
        )
