"""The maximum of a true likelihood, in the form of a solved working model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance
from semivc.covariance.components import Component, Dependence
from semivc.covariance.mixed.terms import SINGULAR_NOTE
from semivc.engine import failures
from semivc.engine.marginal import starting
from semivc.engine.marginal.ascent import Position, Step
from semivc.engine.marginal.integrators import Laplace
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import NodeCheck
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.working import Solver, WorkingFit, WorkingModel, known_scale
from semivc.smoothing.matrix import ModelMatrix

# The squared length of a last step, in standard errors, and of one that cannot be taken.
_SETTLED, _KINK = 1e-5, 1e-2
# From here on steps are halved, in case the smoothness and the coefficients chase each other.
_DAMPED = 30
# With up to this many coefficients, an approximate information is made exact at the end.
_DIFFERENCED = 16


@dataclass(frozen=True)
class MarginalModel(WorkingModel):
    """A working model that has the likelihood's score, and the position to go on from."""

    position: Position


@dataclass(frozen=True)
class MarginalFit(WorkingFit):
    """`normal` is the likelihood's own quadratic approximation at `position`, and `step` the last
    of Newton's steps. `error` is how many standard errors more nodes would still move it."""

    position: Position
    step: Step
    error: float

    @property
    def level(self) -> float:
        """What the predictor and the thresholds lack while the columns are centred."""
        return float(self.position.x.centre @ self.solution.coef)

    @cached_property
    def parameters(self) -> Array:
        """The family's parameters, then the roots'."""
        found = self.position.point.parameters + self.step.parameters
        found[: self.position.integrator.own] += self.level
        return found

    @property
    def family(self) -> Family:
        """The fitted family."""
        return self.position.point.family.at(self.parameters[: self.position.integrator.own])

    @property
    def drag(self) -> Array:
        """How far the `parameters` fall as each coefficient rises."""
        assert self.position.curvature is not None
        drag = self.position.curvature.drag.copy()
        drag[: self.position.integrator.own] -= self.position.x.centre
        return drag

    @cached_property
    def moves(self) -> Array:
        """The derivative of the random effects' covariance in each parameter."""
        integrator = self.position.integrator
        width = sum(map(len, integrator.columns))
        found, roots = [np.zeros((integrator.own, width, width))], integrator.roots(self.parameters)
        for term, own, root in zip(integrator.terms, integrator.columns, roots):
            found.append(np.zeros((len(term.pairs), width, width)))
            part = slice(own[0], own[-1] + 1)
            found[-1][:, part, part] = term.units @ term.moves(root) @ term.units.T * term.mask
        return np.concatenate(found)

    def dependence(self, scale: float) -> Dependence:
        position, integrator = self.position, self.position.integrator
        curvature, mode = position.curvature, position.point.mode
        if not isinstance(integrator, Laplace):
            return Dependence()
        assert curvature is not None and mode is not None
        cov = curvature.cov + scale * self.drag @ self.solution.fitted_cov @ self.drag.T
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
        if self.error > 0.05:
            notes.append(
                "The quadrature had not settled at the most nodes that it can afford here: more "
                f"would move an estimate by up to {self.error:.1g} standard errors."
            )
        return Dependence(tuple(rows), None, block_diag(*sigmas), tuple(effects), (), tuple(notes))

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        point, step = self.position.point, self.step
        gap = np.abs(eta - self.level - point.eta - step.eta).max()
        if self.converged and gap < 1e-7 * self.position.unit:
            return point.value + step.slope - step.size / 2
        with np.errstate(all="ignore"):
            try:
                return self.position.integrator(eta, self.parameters, point).value
            except Infeasible:
                return point.value

    def white_rows(self, block: Block) -> Array:
        rows = self.position.x.rows(block.rows) * self.linear.root_weights[block.rows, None]
        return self.linear.covariance.whiten(block, block.fold(rows))


def _working(design: Design, position: Position, covariance: Covariance) -> MarginalModel:
    """The working model whose residuals are V times the likelihood's gradient."""
    point, integrator = position.point, position.integrator
    assert position.curvature is not None
    scale, weights = point.family.scale, position.curvature.weights
    level = position.x.centre @ position.coef
    response = point.eta + level - design.x.offset + point.gradient / weights
    root_weights, eta = np.sqrt(scale * weights), point.eta
    if (mode := point.mode) is not None:
        response += mode.matrix @ (mode.matrix.T @ point.gradient)
        roots, eta = integrator.roots(point.parameters), mode.eta
        sigmas = tuple(t.sigma(root) / scale for t, root in zip(integrator.terms, roots))
        covariance = covariance.restored(sigmas).reweighted(root_weights)
    slope = np.ones(len(eta))
    return MarginalModel(response, root_weights, slope, eta + level, covariance, position)


def _begin(
    design: Design, options: Options, matrix: ModelMatrix, start: WorkingModel | None
) -> Position:
    if isinstance(start, MarginalModel) and start.position.x.matrix is matrix:
        return start.position
    starting.check_size(design, matrix.width)
    x = Predictors(matrix, design.family.carries_level)
    if isinstance(start, MarginalModel):
        try:
            return starting.warm(design, x, start.position)
        except Infeasible:
            pass
    failures.check_variation(design)
    return starting.cold(design, options, x, known_scale(design, options))


def _climb(
    design: Design,
    options: Options,
    solver: Solver,
    position: Position,
    covariance: Covariance,
    steps: int | None,
) -> MarginalFit:
    inexact = not position.integrator.exact and 0 < position.x.width <= _DIFFERENCED
    nodes, flat, stalled, converged = NodeCheck(design, options), 0, 0, False
    roughly, polished, sketches = not steps, False, 0
    for count in range(steps or options.maxiter):
        roughly = roughly and count < options.maxiter // 2
        here = position = position.measured(converged and inexact, roughly)
        sketches += here.sketched
        linear, normal = _working(design, here, covariance), here.normal_equations()
        try:
            solution = solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(design, linear.eta) from None
        step = here.towards(solution.coef)
        if (position := nodes(here, step, count)) is not here:
            onward = position.towards(solver(position.normal_equations(), linear).coef)
            position, converged = position.moved(onward) or position, False
            continue
        reach = float(np.abs(step.eta).max()) / here.unit
        converged = step.size < _SETTLED and reach < 0.01
        if converged and not steps:
            if polished or not (inexact or here.sketched):
                break
            roughly, polished = False, True
            continue
        # Long steps that gain nothing follow a coefficient on its way to infinity.
        flat = flat + 1 if step.size < 1e-6 and reach > 0.05 else 0
        if flat == 3:
            raise failures.separation(design, step.eta)
        position = here.moved(step, 1.0 if count - sketches < _DAMPED else 0.5) or here
        gone = np.abs(position.point.eta - here.point.eta).max(initial=0) / here.unit
        stalled = stalled + 1 if gone < 0.02 * min(reach, 1) else 0
        if (position is here or stalled == 3) and here.sketched:
            roughly, stalled = False, 0
        elif position is here or stalled == 3:
            # A log density that turns convex puts small kinks in Laplace's approximation.
            converged = step.size < _KINK and reach < 0.1
            if design.family.bounded and not converged:
                raise Infeasible
            break
    if not converged and not steps:
        # What is reported is then the last point evaluated, not a step into the unknown.
        solution = replace(solution, coef=here.coef)
        step = Step(0 * step.coef, 0 * step.eta, 0 * step.parameters, 0, 0)
    matrix, following = here.x.matrix, replace(linear, position=position)
    fitted = matrix @ solution.coef
    return MarginalFit(
        matrix,
        linear,
        normal,
        solution,
        fitted,
        bool(converged),
        following,
        here,
        step,
        nodes.error,
    )


def maximise(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
    steps: int | None = None,
) -> MarginalFit:
    """Climb to the penalised maximum, or take `steps` steps towards it."""
    covariance = start.covariance if start else initial_covariance(design)
    # Trial steps overflow, and are then turned down.
    with np.errstate(all="ignore"):
        try:
            return _climb(
                design, options, solver, _begin(design, options, matrix, start), covariance, steps
            )
        except Infeasible:
            raise failures.out_of_range(design) from None
