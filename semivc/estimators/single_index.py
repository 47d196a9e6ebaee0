"""Single-index models by Gauss-Newton steps on a spline or kernel partially linear fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from semivc.core import linalg, maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Step
from semivc.core.options import Options
from semivc.engine.fitting import advance
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import Solver, WorkingFit
from semivc.estimators import kernel, spline
from semivc.estimators.bandwidth import bandwidths, pilot_ratio
from semivc.estimators.basis_size import Sizing, starting_size
from semivc.estimators.direction import Direction
from semivc.estimators.wang import KernelSolver
from semivc.estimators.windows import Windows
from semivc.inference.record import Fit
from semivc.smoothing.bases import Basis
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

# The model matrix and its solver at a new direction, given the fit at the last one.
Prepare = Callable[[Design, WorkingFit], tuple[ModelMatrix, Solver]]


@dataclass(frozen=True)
class _Iterate:
    """A fit at a direction, and the `turn` along its tangent that is to follow."""

    direction: Direction
    design: Design
    work: WorkingFit
    turn: Array


def _propose(options: Options, prepare: Prepare, last: _Iterate) -> Step[_Iterate, _Iterate]:
    """Turn, refit with the curves' slopes as further constants, and propose their coefficients."""
    old, direction = last.direction, last.direction.turned(last.turn)
    matrix, coef, base = last.work.matrix, last.work.solution.coef, direction.base
    at = old.centre @ old.theta + old.stretch * (direction.white @ direction.axis)
    slopes = (
        base.x.varying[:, j] * cast(Basis, matrix.bases[j]).evaluate(coef[matrix.slices[j]], at, 1)
        for j in base.terms.on_single
    )
    design = direction.design(old.stretch * np.sum(list(slopes), axis=0))
    work = advance(design, options, *prepare(design, last.work), last.work.following)
    own = slice(direction.base.x.constant.shape[1], work.matrix.n_constant)
    turn = work.solution.coef[own]
    # The slopes are the last fit's, so the last turn must have been short too.
    squares = linalg.quadratic_rows(np.stack([turn, last.turn / 100]), work.normal.gram[own, own])
    here = _Iterate(direction, design, work, turn)
    return Step(
        here,
        float(squares.sum() / work.noise) + work.convergence.gradient**2,
        0.0,
        lambda length: replace(here, turn=length * turn),
        direction.tangent @ turn,
    )


def _settle(options: Options, prepare: Prepare, start: _Iterate, tolerance: float) -> _Iterate:
    """Step until the direction, the link and the covariance have all settled."""
    following = replace(start.work.following, updates=0)
    start = replace(start, work=replace(start.work, following=following))
    propose = partial(_propose, options, prepare)
    found = maximiser.maximise(propose, start, options.maxiter, tolerance)
    last, k = found.step.state, start.direction.base.x.constant.shape[1]
    matrix, coef = last.work.matrix, last.work.solution.coef.copy()
    coef[k : matrix.n_constant] = 0
    solution = replace(last.work.solution, coef=coef)
    work = replace(
        last.work, solution=solution, fitted=matrix @ coef, convergence=found.convergence
    )
    return replace(last, work=work, turn=np.zeros(len(last.turn)))


def _with_splines(design: Design, options: Options) -> _Iterate:
    direction = Direction.starting(design)
    work = spline.solve(direction.design(), options)
    terms, bases = design.terms, cast("list[Smooth]", work.matrix.bases)
    size = max(bases[terms.on_single[0]].size, starting_size(design, options))
    given = [bases[terms.curve_index.index(i)] for i in range(len(terms.given_domains))]

    def prepare(moved: Design, last: WorkingFit) -> tuple[ModelMatrix, Solver]:
        own = Sizing.of(moved, options).built(terms.domains[-1], size)
        (matrix, solver), old = (
            spline.on_bases(moved, options, [*given, own]),
            penalised(last).solver,
        )
        if len(solver.space.penalised) == len(old.space.penalised):
            solver = replace(solver, log_penalty=old.log_penalty)
        return matrix, replace(solver, noise=old.noise)

    start = _Iterate(direction, design, work, np.zeros(len(direction.axis) - 1))
    return _settle(options, prepare, start, maximiser.LINEAR)


def fit_spline(design: Design, options: Options) -> Fit:
    """A penalised spline link."""
    found = _with_splines(design, options)
    details = found.direction.details(found.work.solution.coef)
    return spline.finish(found.design, options, found.work, **details)


def fit_kernel(design: Design, options: Options) -> Fit:
    """A local linear link, starting from the spline fit's direction."""
    start = _with_splines(design, options)
    windows = Windows.of(start.design, options)
    bandwidth, pilot, search = bandwidths(start.design, options, windows, start.work)
    given = options.pilot_bandwidth or options.bandwidth

    def prepare(moved: Design, last: WorkingFit) -> tuple[ModelMatrix, KernelSolver]:
        nonlocal pilot, bandwidth, windows
        if not given:  # A chosen bandwidth follows the index's spread, which changes as it turns.
            growth = moved.x.index.std() / windows.design.x.index.std()
            pilot, bandwidth = growth * pilot, growth * bandwidth
        # The gaps in the tails change with the direction, and a window that barely spans one
        # gives wild slopes. So a chosen bandwidth keeps a margin over the widest.
        windows = Windows.of(moved, options)
        if given:
            windows.pilot(options, bandwidth, pilot_ratio(moved))
        elif not windows.allows(pilot / 1.3):
            pilot = 1.3 * (windows.smallest(pilot / 1.3) or pilot)
        matrix = windows.hat_matrix(min(bandwidth, pilot))
        return matrix, KernelSolver(windows, matrix, pilot)

    # Rows that cross the bins' edges keep a local line from settling any closer.
    found = _settle(options, prepare, start, maximiser.NEWTON)
    design, work = found.design, found.work
    if not given:
        bandwidth = pilot * pilot_ratio(design)
    solver = KernelSolver(windows, work.matrix, pilot)
    details = found.direction.details(work.solution.coef)
    return kernel.finish(design, options, windows, work, solver, bandwidth, search, **details)
