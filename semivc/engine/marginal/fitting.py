"""The maximum of a true likelihood, in the form of a solved working model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from semivc.core import maximiser
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.maximiser import NEWTON, SOLVED, Step
from semivc.core.options import Options
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance
from semivc.covariance.components import Component, Dependence
from semivc.covariance.mixed.terms import SINGULAR_NOTE
from semivc.engine import failures
from semivc.engine.marginal import starting
from semivc.engine.marginal.ascent import Increment, Iterate
from semivc.engine.marginal.integrators import Laplace
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import refined
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.working import Solver, WorkingFit, WorkingModel, known_scale
from semivc.smoothing.matrix import ModelMatrix


@dataclass(frozen=True)
class MarginalModel(WorkingModel):
    """A working model that has the likelihood's score, and the iterate to go on from."""

    iterate: Iterate


@dataclass(frozen=True)
class MarginalFit(WorkingFit):
    """`normal` is the likelihood's own quadratic approximation at `iterate`, and `step` the last
    of Newton's steps."""

    iterate: Iterate
    step: Increment

    @property
    def level(self) -> float:
        """What the predictor and the thresholds lack while the columns are centred."""
        return float(self.iterate.x.centre @ self.solution.coef)

    @cached_property
    def parameters(self) -> Array:
        """The family's parameters, then the roots'."""
        found = self.iterate.point.parameters + self.step.parameters
        found[: self.iterate.integrator.own] += self.level
        return found

    @property
    def family(self) -> Family:
        """The fitted family."""
        return self.iterate.point.family.at(self.parameters[: self.iterate.integrator.own])

    @property
    def regression(self) -> Array:
        """How far the `parameters` fall as each coefficient rises."""
        regression = self.iterate.hessian.regression.copy()
        regression[: self.iterate.integrator.own] -= self.iterate.x.centre
        return regression

    @cached_property
    def moves(self) -> Array:
        """The derivative of the random effects' covariance in each parameter."""
        integrator = self.iterate.integrator
        width = sum(map(len, integrator.columns))
        found, roots = [np.zeros((integrator.own, width, width))], integrator.roots(self.parameters)
        for term, own, root in zip(integrator.terms, integrator.columns, roots):
            found.append(np.zeros((len(term.pairs), width, width)))
            part = slice(own[0], own[-1] + 1)
            found[-1][:, part, part] = term.units @ term.moves(root) @ term.units.T * term.mask
        return np.concatenate(found)

    def dependence(self, scale: float) -> Dependence:
        iterate, integrator = self.iterate, self.iterate.integrator
        curvature, mode = iterate.hessian, iterate.point.mode
        if not isinstance(integrator, Laplace):
            return Dependence()
        assert mode is not None
        cov = curvature.cov + scale * self.regression @ self.solution.fitted_cov @ self.regression.T
        variance = np.einsum("jab,jab->ab", self.moves, np.tensordot(cov, self.moves, 1))
        errors, named = np.sqrt(np.maximum(variance, 0)), len(integrator.terms) > 1
        rows: list[Component] = []
        sigmas, effects, notes = [], [], []
        roots, modes = integrator.roots(self.parameters), integrator.layout.split(mode.u)
        for term, own, root, u in zip(integrator.terms, integrator.columns, roots, modes):
            sigmas.append(term.sigma(root))
            effects.append(u @ (term.units @ root).T)
            se = errors[np.ix_(own, own)]
            information = curvature.weights @ (term.plain**2).mean(axis=1) / len(u)
            if term.singular(root, information):
                notes.append(SINGULAR_NOTE.format(term.group))
                sigmas[-1] *= len(own) > 1
                # At zero the root has no slope, so this is a linear model's error there.
                floor = np.sqrt(2 / len(u)) / information * np.diag(term.units @ term.units.T)
                se = np.maximum(se, np.diag(floor))
            rows += term.table(sigmas[-1], se, named)
        if iterate.error > 0.05:
            notes.append(
                "The quadrature had not settled at the most nodes that it can afford here: more "
                f"would move an estimate by up to {iterate.error:.1g} standard errors."
            )
        return Dependence(tuple(rows), None, block_diag(*sigmas), tuple(effects), (), tuple(notes))

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        point, step = self.iterate.point, self.step
        gap = np.abs(eta - self.level - point.eta - step.eta).max()
        if gap < 1e-7 * self.iterate.unit:
            return point.value + step.slope - step.decrement / 2
        with np.errstate(all="ignore"):
            try:
                return self.iterate.integrator(eta, self.parameters, point).value
            except Infeasible:
                return point.value

    def white_rows(self, block: Block) -> Array:
        rows = self.iterate.x.rows(block.rows) * self.linear.root_weights[block.rows, None]
        return self.linear.covariance.whiten(block, block.fold(rows))


def _working(design: Design, iterate: Iterate, covariance: Covariance) -> MarginalModel:
    """The working model whose residuals are V times the likelihood's gradient."""
    point, integrator = iterate.point, iterate.integrator
    scale, weights = point.family.scale, iterate.hessian.weights
    level = iterate.x.centre @ iterate.coef
    response = point.eta + level - design.x.offset + point.gradient / weights
    root_weights, eta = np.sqrt(scale * weights), point.eta
    if (mode := point.mode) is not None:
        response += mode.matrix @ (mode.matrix.T @ point.gradient)
        roots, eta = integrator.roots(point.parameters), mode.eta
        sigmas = tuple(t.sigma(root) / scale for t, root in zip(integrator.terms, roots))
        covariance = covariance.restored(sigmas).reweighted(root_weights)
    slope = np.ones(len(eta))
    return MarginalModel(response, root_weights, slope, eta + level, covariance, iterate)


def _begin(
    design: Design, options: Options, matrix: ModelMatrix, start: WorkingModel | None
) -> Iterate:
    if isinstance(start, MarginalModel) and start.iterate.x.matrix is matrix:
        return start.iterate
    starting.check_size(design, matrix.width)
    x = Predictors(matrix, design.family.carries_level)
    if isinstance(start, MarginalModel):
        try:
            return starting.warm(design, x, start.iterate)
        except Infeasible:
            pass
    failures.check_variation(design)
    return starting.cold(design, options, x, known_scale(design, options))


def _propose(
    design: Design,
    options: Options,
    covariance: Covariance,
    exactly: bool,
    point: tuple[Iterate, Solver],
) -> Step[tuple[Iterate, Solver], MarginalFit]:
    """Newton's step, to the smoother's solution of the likelihood's quadratic approximation."""
    here, solver = point[0].measured(exactly), point[1]
    linear = _working(design, here, covariance)

    def solved(here: Iterate, solver: Solver) -> MarginalFit:
        normal, matrix = here.normal_equations(), here.x.matrix
        try:
            solution = solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(design, linear.eta) from None
        fitted, step = matrix @ solution.coef, here.towards(solution.coef)
        return MarginalFit(matrix, linear, normal, solution, fitted, SOLVED, linear, here, step)

    work = solved(here, solver)
    solver, finer = work.solution.solver or solver, refined(design, options, here, work.step)
    work = replace(work, iterate=finer) if finer.point is here.point else solved(finer, solver)

    def take(length: float) -> tuple[Iterate, Solver] | None:
        moved = finer.moved(work.step, length)
        return None if moved is None else (moved, solver)

    largest = float(np.abs(work.step.eta).max()) / here.unit
    return Step(work, work.step.decrement, largest, take, work.step.eta * linear.root_weights)


@contextmanager
def _feasible(design: Design) -> Iterator[None]:
    """Trial steps may overflow, and are then turned down. A start may not."""
    with np.errstate(all="ignore"):
        try:
            yield
        except Infeasible:
            raise failures.out_of_range(design) from None


def advance(
    design: Design, options: Options, matrix: ModelMatrix, solver: Solver, start: WorkingModel
) -> MarginalFit:
    """Take one step. Its end is the result's `following`."""
    propose = partial(_propose, design, options, start.covariance, True)
    with _feasible(design):
        found = maximiser.maximise(propose, (_begin(design, options, matrix, start), solver), 1, 0)
    work = found.step.state
    assert isinstance(work.linear, MarginalModel)
    following = replace(work.linear, iterate=found.point[0])
    return replace(work, convergence=found.convergence, following=following)


def climb(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
) -> MarginalFit:
    """Climb to the penalised maximum: by a cheap Hessian first, and then by the exact one."""
    covariance, spent = start.covariance if start else initial_covariance(design), 0
    with _feasible(design):
        here = _begin(design, options, matrix, start)
        for exactly, budget in ((False, (options.maxiter + 1) // 2), (True, options.maxiter)):
            propose = partial(_propose, design, options, covariance, exactly)
            found = maximiser.maximise(propose, (here, solver), max(budget - spent, 1), NEWTON)
            work, spent = found.step.state, spent + (found.convergence.iterations or 0)
            here, solver = work.iterate, work.solution.solver or solver
            if found.convergence.reason == maximiser.DIVERGING:
                raise failures.separation(design, work.step.eta)
            if found.convergence.converged and here.holds(here.hessian, exactly=True):
                break
    if found.convergence.reason == maximiser.STALLED and design.family.bounded:
        raise failures.out_of_range(design)
    if not found.convergence.converged:
        # What is reported is then the last point evaluated, not a step into the unknown.
        solution = replace(work.solution, coef=here.coef)
        still = Increment(0 * here.coef, 0 * work.step.eta, 0 * work.step.parameters, 0, 0)
        work = replace(work, solution=solution, fitted=matrix @ here.coef, step=still)
    following = replace(cast(MarginalModel, work.linear), iterate=here)
    convergence = replace(found.convergence, iterations=spent)
    return replace(work, convergence=convergence, following=following)
