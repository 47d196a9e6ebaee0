"""The engine's one entrance: the algorithm that a design and its options call for."""

from __future__ import annotations

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.instruments import two_stage
from semivc.engine.working import Solver, WorkingFit, WorkingModel, iterate
from semivc.smoothing.matrix import ModelMatrix


def converge(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
) -> WorkingFit:
    """Estimate the coefficients, their smoothness and the covariance together."""
    if design.instruments:
        return two_stage(design, options, matrix, solver)
    return iterate(design, options, matrix, solver, start)
