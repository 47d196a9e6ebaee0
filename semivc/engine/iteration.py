"""Iterated least squares: a working linear model, its smoother and its covariance, in turn.

With random effects the response is linearised at the cluster-level predictor, which is penalised
quasi-likelihood. With a working correlation it is a GEE.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semivc.core import maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Step
from semivc.core.options import Options
from semivc.covariance.base import CrossProducts, Residuals, Update
from semivc.engine import failures
from semivc.engine.working import (
    Solver,
    WorkingFit,
    WorkingModel,
    cross_products,
    known_scale,
    linearise,
    normal_equations,
)
from semivc.smoothing.matrix import ModelMatrix

# Moment estimates of a working covariance can cycle for ever, and need not settle: any V is valid.
MOMENT_UPDATES = 30


@dataclass(frozen=True)
class _Iterate:
    """A working model, with the cross-products of its matrix and its response less ``matrix @
    base``."""

    matrix: ModelMatrix
    solver: Solver
    linear: WorkingModel
    products: CrossProducts
    base: Array

    @classmethod
    def at(cls, matrix: ModelMatrix, solver: Solver, linear: WorkingModel) -> _Iterate:
        """The base is the parametric fit, if that is so close that sums of squares would cancel."""
        products = cross_products(matrix, linear)
        normal = normal_equations(products, linear.covariance, None)
        base = normal.within(solver.lines)
        if not base @ normal.score > (1 - 1e-4) * normal.total:
            return cls(matrix, solver, linear, products, np.zeros(matrix.width))
        return cls(matrix, solver, linear, cross_products(matrix, linear, base), base)

    def solved(self, design: Design, options: Options) -> WorkingFit:
        """The smoother's solution."""
        linear, base = self.linear, self.base
        normal = normal_equations(self.products, linear.covariance, known_scale(design, options))
        try:
            solution = self.solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(design, linear.eta) from None
        solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
        fitted = self.matrix @ solution.coef
        # A curve's wiggles are random effects, so maximum likelihood still integrates them out.
        held = normal.cov_within(self.solver.lines) if options.reml is False else None
        return WorkingFit(
            self.matrix, linear, normal, solution, fitted, maximiser.SOLVED, linear, held=held
        )


def _propose(design: Design, options: Options, here: _Iterate) -> Step[_Iterate, WorkingFit]:
    work, linear = here.solved(design, options), here.linear
    update, solution = Update(linear.covariance, 0.0), work.solution
    spent = linear.covariance.by_moments and linear.updates >= MOMENT_UPDATES
    if linear.covariance.n_params and not spent:
        coef, (edf, cov) = solution.coef - here.base, work.restriction
        residuals = Residuals(work.resid, edf, work.normal.scale, coef, cov)
        update = linear.covariance.improved(residuals, here.products)
    covariance, decrement = update.covariance, update.decrement
    work = replace(work, information=update.information)
    solver, updates = solution.solver or here.solver, linear.updates + 1
    if design.family.linear:
        moved = replace(linear, covariance=covariance, updates=updates)
        there = replace(here, solver=solver, linear=moved)
        return Step(
            work, decrement, 0.0, lambda _: None if covariance is linear.covariance else there
        )

    change = design.x.offset + work.fitted + covariance.cluster_part(work.resid) - linear.eta

    def take(length: float) -> _Iterate | None:
        following = linearise(design, covariance, linear.eta + length * change)
        if not np.isfinite(following.root_weights * following.response).all():
            return None
        return _Iterate.at(here.matrix, solver, replace(following, updates=updates))

    weighted = change * linear.root_weights
    largest = float(np.abs(change).max()) / design.family.unit(linear.eta)
    return Step(work, decrement + float(weighted @ weighted) / work.noise, largest, take, weighted)


def solve(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver, linear: WorkingModel
) -> WorkingFit:
    """Solve one working model as it stands."""
    return _Iterate.at(matrix, solver, linear).solved(design, options)


def advance(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver, start: WorkingModel
) -> WorkingFit:
    """Take one step. Its end is the result's `following`."""
    propose = partial(_propose, design, options)
    found = maximiser.maximise(propose, _Iterate.at(matrix, solver, start), 1, 0.0)
    return replace(found.step.state, convergence=found.convergence, following=found.point.linear)


def iterate(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
) -> WorkingFit:
    """Take steps until the coefficients and the covariance have settled."""
    family = design.family
    point = _Iterate.at(matrix, solver, replace(start, updates=0) if start else linearise(design))
    if family.linear and not point.linear.covariance.n_params:
        return point.solved(design, options)
    propose = partial(_propose, design, options)
    tolerance = maximiser.NEWTON if family.linear else maximiser.LINEAR
    found = maximiser.maximise(propose, point, options.maxiter, tolerance)
    work = replace(found.step.state, following=found.point.linear)
    negligible = family.linear and found.step.decrement < maximiser.LINEAR
    if found.convergence.converged and not negligible and (last := found.step.take(1.0)):
        work = replace(last.solved(design, options), information=work.information)
    work = replace(work, convergence=found.convergence)
    if (weighted := found.step.direction) is not None:
        failures.check(design, work, weighted / found.step.state.linear.root_weights)
    return work
