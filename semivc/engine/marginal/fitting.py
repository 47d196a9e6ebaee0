"""The search for the penalised maximum of a true likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from semivc.core import linalg, maximiser
from semivc.core.design import Design
from semivc.core.maximiser import NEWTON, SOLVED, Step
from semivc.core.options import Options
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance
from semivc.engine import failures
from semivc.engine.marginal import starting
from semivc.engine.marginal.ascent import Increment, Iterate
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import refined
from semivc.engine.marginal.parts import retuned
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.marginal.record import MarginalFit, MarginalModel
from semivc.engine.parts import Part, Prior
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import Solver, WorkingModel, known_scale
from semivc.smoothing.matrix import ModelMatrix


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
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    start: WorkingModel | None,
    parts: dict[str, Part],
) -> Iterate:
    if isinstance(start, MarginalModel) and start.iterate.x.matrix is matrix:
        held = start.iterate.integrator.parts
        if all(part is held[name] for name, part in parts.items()):
            return start.iterate
    starting.check_size(design, matrix.width, sum(part.matrix.width for part in parts.values()))
    x = Predictors(matrix, design.family.carries_level)
    if isinstance(start, MarginalModel):
        try:
            return starting.warm(design, x, start.iterate, **parts)
        except Infeasible:
            parts = start.iterate.integrator.parts | parts
    failures.check_variation(design)
    return starting.cold(design, options, x, known_scale(design, options), **parts)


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
        # The straight lines are set aside, or a far origin would cancel in the solver's sums.
        lines, matrix = solver.lines, here.x.matrix
        weighted = lines.T @ here.hessian.gram
        base = lines @ (linalg.pseudo_inverse(weighted @ lines) @ (weighted @ here.coef))
        normal = here.normal_equations(base)
        try:
            solution = solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(design, linear.eta) from None
        solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
        fitted, step = matrix @ solution.coef, here.towards(solution.coef)
        return MarginalFit(matrix, linear, normal, solution, fitted, SOLVED, linear, here, step)

    def with_parts(here: Iterate, solver: Solver) -> MarginalFit:
        work = solved(here, solver)
        if not here.integrator.parts:
            return work
        here, parts = retuned(here, Prior.of(penalised(work)))
        return replace(solved(here, penalised(work).solver), parts=parts)

    work = with_parts(here, solver)
    solver, finer = (
        work.solution.solver or solver,
        refined(design, options, work.iterate, work.step),
    )
    work = replace(work, iterate=finer) if finer.point is here.point else with_parts(finer, solver)

    def take(length: float) -> tuple[Iterate, Solver] | None:
        moved = work.iterate.moved(work.step, length)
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
        here = _begin(design, options, matrix, start, {})
        found = maximiser.maximise(propose, (here, solver), 1, 0)
    work = found.step.state
    assert isinstance(work.linear, MarginalModel)
    following = replace(work.linear, iterate=found.point[0])
    return replace(work, convergence=found.convergence, following=following)


def climb(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None,
    parts: dict[str, Part],
) -> MarginalFit:
    """Climb to the penalised maximum: by a cheap Hessian first, and then by the exact one."""
    covariance, spent = start.covariance if start else initial_covariance(design), 0
    with _feasible(design):
        here = _begin(design, options, matrix, start, parts)
        for exactly, budget in ((False, (options.maxiter + 1) // 2), (True, options.maxiter)):
            propose = partial(_propose, design, options, covariance, exactly)
            found = maximiser.maximise(propose, (here, solver), max(budget - spent, 1), NEWTON)
            work, spent = found.step.state, spent + (found.convergence.iterations or 0)
            here, solver = work.iterate, work.solution.solver or solver
            if found.convergence.reason == maximiser.DIVERGING:
                raise failures.separation(design, work.step.eta)
            if found.convergence.converged and here.holds(here.hessian, exactly=True):
                break
    if found.convergence.reason == maximiser.STALLED and design.family.safer_link():
        raise failures.out_of_range(design)
    if not found.convergence.converged:
        # What is reported is then the last point evaluated, not a step into the unknown.
        solution = replace(work.solution, coef=here.coef)
        still = Increment(0 * here.coef, 0 * work.step.eta, 0 * work.step.parameters, 0, 0)
        work = replace(work, solution=solution, fitted=matrix @ here.coef, step=still)
        work = replace(work, parts={name: own.unmoved() for name, own in work.parts.items()})
    following = replace(cast(MarginalModel, work.linear), iterate=here)
    convergence = replace(found.convergence, iterations=spent)
    return replace(work, convergence=convergence, following=following)
