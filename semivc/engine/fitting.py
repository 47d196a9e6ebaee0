"""The engine's one entrance: the algorithm that a design and its options call for."""

from __future__ import annotations

import numpy as np

from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.instruments import two_stage
from semivc.engine.iteration import iterate
from semivc.engine.marginal.fitting import maximise
from semivc.engine.penalty.penalised import PenalisedSolver
from semivc.engine.working import Solver, WorkingFit, WorkingModel
from semivc.smoothing.matrix import ModelMatrix


def obstacle(design: Design, options: Options) -> str | None:
    """What leaves a non-Gaussian model with a mean and a variance, but no likelihood."""
    if design.terms.absorbed:
        return "fe(...)"
    if design.cov_struct != "independence":
        return "cov_struct="
    if design.family.unit_scale and options.scale not in (None, 1):
        return "scale="
    if options.method == "published":
        return "method='published'"
    return None


def integrated(design: Design, options: Options) -> bool:
    """Whether the likelihood is maximised directly, and not through a working linear model."""
    if design.family.key:
        return True
    wanted = bool(design.terms.random) and options.integration != "pql"
    return wanted and not design.family.linear and obstacle(design, options) is None


def dispersion(design: Design, work: WorkingFit) -> float | None:
    """Pearson's statistic over its degrees of freedom, net of the effects, for counts whose
    variance follows from their mean."""
    family = design.family
    single = family.binomial and (design.sampling or not (design.endog % 1).any())
    if not family.discrete or family.key or single or work.normal.scale is None:
        return None
    white = work.white_resid / np.sqrt(design.weights.mean() if design.sampling else 1)
    return float(white @ white / max(work.normal.df - work.solution.edf, 1) / work.normal.scale)


def converge(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
    *,
    steps: int | None = None,
    hold_covariance: bool = False,
) -> WorkingFit:
    """Estimate the coefficients, their smoothness and the covariance together.

    With `steps`, take only that many towards the estimate. `hold_covariance` keeps a working
    covariance as it is; a likelihood's parameters always move.
    """
    if design.instruments:
        return two_stage(design, options, matrix, solver)

    def run(start: WorkingModel | None) -> WorkingFit:
        if integrated(design, options):
            return maximise(design, options, matrix, solver, start, steps)
        return iterate(
            design, options, matrix, solver, start, steps=steps, hold_covariance=hold_covariance
        )

    work = run(start)
    if steps or options.integration == "pql" or not isinstance(solver, PenalisedSolver):
        return work
    # REML would take extra-Poisson noise for wiggles, so it is told of that noise.
    if solver.space.penalised and solver.penalty is None:
        for _ in range(3):
            noise = (dispersion(design, work) or 0) * (work.normal.scale or 1)
            assumed = solver.inflated_scale or work.normal.scale or 1
            if not noise > assumed * (1.1 + 3 * np.sqrt(2 / work.normal.df)):
                break
            solver.inflated_scale = noise
            work = run(work.following)
    return work
