"""Single-index models by Gauss-Newton steps on a spline or kernel partially linear fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.fitting import converge
from semivc.engine.penalty.penalised import PenalisedSolver
from semivc.engine.working import Solver, WorkingFit
from semivc.estimators import kernel, spline
from semivc.estimators.bandwidth import bandwidths, pilot_ratio
from semivc.estimators.direction import Direction
from semivc.estimators.wang import KernelSolver
from semivc.estimators.windows import Windows
from semivc.inference.record import Fit
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.kernels import Kernel
from semivc.smoothing.matrix import ModelMatrix

Prepare = Callable[[Design], tuple[ModelMatrix, Solver]]


def _descend(
    direction: Direction, options: Options, prepare: Prepare, work: WorkingFit, tolerance: float
) -> tuple[Design, WorkingFit]:
    """Step until the direction, the link and the covariance have all settled."""
    k = direction.base.x.constant.shape[1]
    direction.restart()
    size = np.inf
    for count in range(options.maxiter):
        link = cast(Basis, work.matrix.bases[0]), work.solution.coef[work.matrix.slices[0]]
        origin, stretch = direction.centre @ direction.theta, direction.stretch
        if count:
            direction.step(work.solution.coef[k : work.matrix.n_constant])
        at = origin + stretch * (direction.white @ direction.axis)
        design = direction.design(stretch * link[0].evaluate(link[1], at, 1))
        matrix, solver = prepare(design)
        # Late on, the covariance is held so that it cannot keep the direction from settling.
        work = converge(
            design, options, matrix, solver, work.following, steps=1, hold_covariance=count > 30
        )
        moved = slice(k, matrix.n_constant)
        delta = work.solution.coef[moved]
        # The slope is the previous fit's, so the previous step must have been small too.
        near = size < max(1e-4, 100 * tolerance)
        size = delta @ work.normal.gram[moved, moved] @ delta / max(np.mean(work.resid**2), 1e-300)
        if (
            count
            and work.converged
            and ((near and size < tolerance) or np.abs(delta).max() < 1e-10)
        ):
            break
    else:
        work = replace(work, converged=False)
    work.solution.coef[moved] = 0
    return design, replace(work, fitted=matrix @ work.solution.coef)


class _Splines:
    """Builds the spline model at each new direction, starting from the last penalty."""

    def __init__(self, options: Options, size: int, solver: PenalisedSolver) -> None:
        self.options, self.size, self.solver = options, size, solver

    def __call__(self, design: Design) -> tuple[ModelMatrix, Solver]:
        matrix, solver = spline.prepare(design, self.options, self.size)
        solver.inflated_scale = self.solver.inflated_scale
        if len(solver.space.penalised) == len(self.solver.space.penalised):
            solver.log_penalty = self.solver.log_penalty
        self.solver = solver
        return matrix, solver


def _spline_direction(
    design: Design, options: Options
) -> tuple[Direction, Design, WorkingFit, Any]:
    direction = Direction(design)
    work, solver = spline.solve(direction.design(), options)
    size = max(work.matrix.bases[0].size, spline.starting_size(design, options))
    splines = _Splines(options, size, solver)
    design, work = _descend(direction, options, splines, work, 1e-9)
    return direction, design, work, splines.solver


def fit_spline(design: Design, options: Options) -> Fit:
    """A penalised spline link."""
    direction, design, work, solver = _spline_direction(design, options)
    return spline.finish(design, options, work, solver, **direction.details(work.solution.coef))


def fit_kernel(design: Design, options: Options) -> Fit:
    """A local linear link, starting from the spline fit's direction."""
    direction, design, work, _ = _spline_direction(design, options)
    shape = Kernel(options.kernel or "epanechnikov")
    windows = Windows(design, shape)
    bandwidth, pilot, search = bandwidths(design, options, windows, work)
    given = options.pilot_bandwidth or options.bandwidth

    def prepare(moved: Design) -> tuple[ModelMatrix, KernelSolver]:
        nonlocal pilot, windows
        # The gaps in the tails change with the direction, and a window that barely spans one
        # gives wild slopes. So a chosen bandwidth keeps a margin over the widest.
        windows = Windows(moved, shape)
        if given:
            windows.pilot(options, bandwidth, pilot_ratio(moved))
        elif not windows.allows(pilot / 1.3):
            pilot = 1.3 * (windows.smallest(pilot / 1.3) or pilot)
        matrix = windows.hat_matrix(min(bandwidth, pilot))
        return matrix, KernelSolver(moved, matrix, shape, pilot)

    design, work = _descend(direction, options, prepare, work, 1e-5)
    if not given:
        bandwidth = pilot * pilot_ratio(design)
    solver = KernelSolver(design, work.matrix, shape, pilot)
    details = direction.details(work.solution.coef)
    return kernel.finish(design, options, windows, work, solver, bandwidth, search, **details)
