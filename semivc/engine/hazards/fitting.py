"""The search for the penalised maximum of a partial likelihood."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from semivc.core import linalg, maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import SOLVED, Step
from semivc.core.options import Options
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance
from semivc.engine import failures
from semivc.engine.hazards.frailty import Frailties
from semivc.engine.hazards.likelihood import PartialLikelihood
from semivc.engine.hazards.point import Point
from semivc.engine.hazards.record import HazardFit, HazardModel
from semivc.engine.parts import Prior
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import NormalEquations, Solver, WorkingModel
from semivc.errors import DataError, EstimationError, listing
from semivc.smoothing.matrix import ModelMatrix

# Where risks are interpolated, the value and its gradient disagree by a little. So a step may lose
# this much, which is the loss at 0.05 standard errors from the top.
_SLACK = 1e-3


def point_at(design: Design, matrix: ModelMatrix, coef: Array, cov_re: Array | None) -> Point:
    """The likelihood at some coefficients, and at a covariance of the frailties or a first
    guess."""
    model, frailties, theta = PartialLikelihood(design, matrix).refined(coef), None, np.zeros(0)
    if design.terms.random:
        frailties = Frailties(design)
        roots = [np.eye(len(term.names)) / 2 for term in frailties.terms]
        for k, term in enumerate(frailties.terms if cov_re is not None else ()):
            own = design.terms.random_columns(k)
            roots[k] = term.root_of(np.asarray(cov_re)[np.ix_(own, own)])
        theta = frailties.parameters(roots)
    return Point.of(model, coef, frailties, theta)


def _uninformed(point: Point, lines: Array) -> list[int]:
    """The `lines` that do not differ, or not but with others, among those at risk together."""
    hazards = point.hazards
    information, squares = (lines.T @ a @ lines for a in (hazards.information, hazards.squares))
    lost = np.flatnonzero(~(np.diag(information) > linalg.SINGULAR * np.diag(squares))).tolist()
    return lost or (linalg.dependent_columns(information) if len(squares) else [])


def _names(design: Design, matrix: ModelMatrix, lines: Array) -> str:
    terms = design.terms
    names = [*terms.constant, *np.repeat(terms.varying, [b.size for b in matrix.bases]).tolist()]
    return listing(list(dict.fromkeys(names[j] for j in np.abs(lines).argmax(axis=0))))


def _check_information(design: Design, point: Point, lines: Array) -> None:
    if lost := _uninformed(point, lines):
        raise DataError(
            f"The events say nothing of {_names(design, point.model.matrix, lines[:, lost])}: "
            "among the rows that are at risk together, it does not vary, or varies only with other "
            "terms. The baseline hazard holds whatever depends on time alone. Drop the term, or "
            "make it constant."
        )


def _overflow(design: Design, point: Point, lines: Array) -> EstimationError:
    """The error for hazards so far apart that their sums have lost the smaller ones. One step can
    go that far towards an infinite estimate."""
    matrix = point.model.matrix
    own = lines * np.linalg.lstsq(lines, point.coef, rcond=None)[0]
    worst = own[:, [np.argmax([point.model.largest(column) for column in own.T])]]
    error = failures.Separation(
        f"Separation: {_names(design, matrix, worst)} puts some events in order perfectly, so its "
        "coefficient is infinite, or else it has a value so extreme that the hazards overflow. "
        "Look for a code that means missing. Otherwise drop the term, or merge rare levels."
    )
    error.rows = failures.separation(design, matrix @ worst[:, 0]).rows
    return error


def _working(design: Design, point: Point, covariance: Covariance) -> HazardModel:
    root = np.sqrt(np.maximum(point.hazards.expected, 1e-100))
    eta = design.x.offset + point.model.matrix @ point.coef
    if mode := point.mode:
        pairs = zip(mode.frailties.terms, mode.frailties.roots(mode.theta))
        covariance = covariance.restored(tuple(t.sigma(r) for t, r in pairs)).reweighted(root)
    return HazardModel(eta, root, root**2, eta, covariance, point=point)


def _solved(design: Design, covariance: Covariance, point: Point, solver: Solver) -> HazardFit:
    """The smoother's solution of the likelihood's quadratic approximation."""
    linear, matrix = _working(design, point, covariance), point.model.matrix
    try:
        normal, base = NormalEquations.about(
            point.coef, point.gradient, point.information, solver.lines, design.nobs
        )
        solution = solver(normal, linear)
    except np.linalg.LinAlgError:
        if point.model.largest(point.coef) > -np.log(linalg.SINGULAR):
            raise _overflow(design, point, solver.lines) from None
        raise failures.singular(design, linear.eta) from None
    solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
    return HazardFit(
        matrix, linear, normal, solution, matrix @ solution.coef, SOLVED, linear, point
    )


def _propose(
    design: Design, covariance: Covariance, state: tuple[Point, Solver]
) -> Step[tuple[Point, Solver], HazardFit]:
    here, solver = state
    if (finer := here.model.refined(here.coef)) is not here.model:
        here = here.moved(finer, here.coef, here.theta)
    if _uninformed(here, solver.lines):
        raise _overflow(design, here, solver.lines)
    work = _solved(design, covariance, here, solver)
    precision, step = Prior.of(penalised(work)).precision, work.solution.coef - here.coef
    turn, decrement = here.following(step)
    decrement += float(step @ (here.information + precision) @ step)
    # A quadratic is not to be trusted over more than one unit of a frailty's deviation.
    share = 1 / max(reach := float(np.abs(turn).max(initial=0)), 1.0)

    def height(point: Point) -> float:
        return point.value - float(point.coef @ precision @ point.coef) / 2

    def take(length: float) -> tuple[Point, Solver] | None:
        length *= share
        try:
            there = here.moved(here.model, here.coef + length * step, here.theta + length * turn)
            better = height(here) - _SLACK <= height(there) < np.inf
        except np.linalg.LinAlgError:
            return None
        return (there, penalised(work).solver) if better else None

    direction = here.model.own @ step if here.model.matrix.bases else None
    return Step(work, decrement, max(here.model.largest(step), reach), take, direction)


def climb(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None,
) -> HazardFit:
    """Take Newton's steps from no effects, or from the `start` if that has the same columns."""
    with np.errstate(all="ignore"):
        if isinstance(start, HazardModel) and start.point.model.matrix is matrix:
            point = start.point
        else:
            point = point_at(design, matrix, np.zeros(matrix.width), None)
            _check_information(design, point, solver.lines)
        propose = partial(_propose, design, initial_covariance(design))
        tolerance = maximiser.NEWTON if matrix.bases else maximiser.LINEAR
        found = maximiser.maximise(propose, (point, solver), options.maxiter, tolerance)
    work = replace(found.step.state, convergence=found.convergence)
    if found.convergence.reason == maximiser.DIVERGING:
        raise failures.separation(design, matrix @ (work.solution.coef - work.point.coef))
    if found.convergence.converged:
        return work
    # What is reported is then the last point evaluated, not a step into the unknown.
    coef = work.point.coef
    return replace(work, solution=replace(work.solution, coef=coef), fitted=matrix @ coef)
