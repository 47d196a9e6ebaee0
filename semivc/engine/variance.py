"""A linear model whose errors' variance has a formula.

Given the variances it is a weighted model, which `iteration` fits. Each of Newton's steps in their
coefficients is followed by such a fit, so REML is maximised in everything together.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from semivc.core import maximiser, memory
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Step
from semivc.core.options import Options
from semivc.core.rows import Columns
from semivc.covariance.variance import VarianceSlopes
from semivc.engine import failures, iteration
from semivc.engine.parts import OF_SQUARES, Part, Quadratic
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import Solver, WorkingFit, WorkingModel, linearise
from semivc.smoothing.matrix import ModelMatrix

# Where a variance is far too large the likelihood is nearly linear in its logarithm, and Newton's
# step overshoots. After a step no longer than this, it returns without overshooting again.
_LONGEST = 2.0


@dataclass(frozen=True)
class VarianceModel(WorkingModel):
    """A weighted working model, with the part and the log variances that gave its weights."""

    part: Part = field(kw_only=True)
    log_variance: Array = field(kw_only=True)


def weighted(design: Design, log_variance: Array) -> Design:
    """The design with precisions such that the scale is the average variance."""
    relative = np.exp(log_variance - log_variance.max())
    return replace(design, weights=design.weights * relative.mean() / relative)


@dataclass(frozen=True)
class _Point:
    """The weighted fit at some coefficients of the variance."""

    work: WorkingFit
    part: Part
    coef: Array


def _fitted(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel,
    part: Part,
    coef: Array,
) -> _Point:
    """The fit at these coefficients, whose level then follows its scale."""
    eta = part.eta(coef)
    failures.check_collapse(part.design, eta)
    own = weighted(design, eta)
    linear = linearise(own, start.covariance.reweighted(own.root_weights))
    work = iteration.iterate(own, options, matrix, solver, linear)
    rise = np.log(work.scale / np.exp(eta - eta.max()).mean()) - eta.max()
    return _Point(work, part, coef + rise * part.level)


def slopes_at(work: WorkingFit, matrix: ModelMatrix) -> VarianceSlopes:
    """REML's derivatives at a weighted fit, in a log variance with these columns."""
    columns, cov = Columns(work.matrix, work.linear.root_weights), work.restriction[1]
    return VarianceSlopes(work.linear.covariance, columns, work.resid, cov, work.scale, matrix)


def _propose(design: Design, options: Options, here: _Point) -> Step[_Point, WorkingFit]:
    work, matrix, linear = here.work, here.part.matrix, here.work.linear
    slopes = slopes_at(work, matrix)

    def others() -> tuple[Array, Array]:
        return slopes.parameter_scores(), slopes.regression

    scores, weights = slopes.scores, np.maximum(slopes.shares, 0) / 2
    gradient = matrix.sparse.T @ scores
    # Residuals of exactly zero have no average information, and their variance must still fall.
    information = slopes.information + 1e-8 * matrix.gram(weights)
    quadratic = Quadratic(
        here.coef, gradient, information, scores, weights, others, kurtosis=OF_SQUARES
    )
    found = quadratic.solved(here.part)
    step, change = found.step, matrix @ found.step
    share = _LONGEST / max(largest := float(np.abs(change).max()), _LONGEST)

    def take(length: float) -> _Point:
        coef, solver = here.coef + length * share * step, penalised(work).solver
        return _fitted(design, options, work.matrix, solver, linear, found.part, coef)

    state = replace(work, parts={"dispersion": found.unmoved()})
    return Step(state, float(step @ quadratic.information @ step), largest, take, share * change)


def alternate(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None,
    parts: dict[str, Part],
) -> WorkingFit:
    """Take steps until the variances have settled."""
    if isinstance(start, VarianceModel):
        part = parts.get("dispersion", start.part)
        coef = part.nearest(start.log_variance)
    else:
        # Measured on millions of rows. Several random effects take more than this.
        memory.require(design.nobs * (25 + 10 * len(design.terms.random)), "its variances")
        start, part = linearise(design), parts["dispersion"]
        coef = np.zeros(part.matrix.width)
    point = _fitted(design, options, matrix, solver, start, part, coef)
    propose = partial(_propose, design, options)
    found = maximiser.maximise(propose, point, options.maxiter, maximiser.NEWTON)
    work = found.step.state
    own = work.parts["dispersion"]
    following = VarianceModel(**vars(work.following), part=own.part, log_variance=own.linear.eta)
    convergence = found.convergence if work.convergence.converged else work.convergence
    return replace(work, convergence=convergence, following=following)
