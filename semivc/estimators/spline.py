"""Penalised splines by GLS, GEE or PQL, with a smoothness for each term chosen by REML."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine import failures
from semivc.engine.fitting import converge
from semivc.engine.penalty.adaptive import adapted
from semivc.engine.penalty.coordinates import coordinates, covariate_means
from semivc.engine.penalty.penalised import PenalisedSolver
from semivc.engine.penalty.undersmoothing import undersmoothed
from semivc.engine.working import WorkingFit, join
from semivc.inference.assemble import assemble
from semivc.inference.curves import Smoothness
from semivc.inference.errors.uncertainty import Influence
from semivc.inference.record import Fit
from semivc.smoothing.kinds import kind_of
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

_START_SIZE, _LARGEST_SIZE = 20, 160
_FULL = 0.5
# Each basis function adds instruments, and many instruments bias a fit towards least squares.
_INSTRUMENTED_SIZE = 8
# With this many rows, a change of penalty leaves a linear model's covariance as it was.
_MANY_ROWS = 50_000


def starting_size(design: Design, options: Options) -> int:
    """Basis functions for each curve: fewer if there are many curves or few rows."""
    if options.knots is not None:
        return options.knots + 4
    p = max(len(design.terms.varying), 1)
    size = np.clip(min(240 // p, design.nobs // (3 * p)), 5 if p < 8 else 10, _START_SIZE)
    return int(min(size, _INSTRUMENTED_SIZE) if design.instruments else size)


def spline_bases(design: Design, options: Options, size: int) -> list[Smooth]:
    """A basis for each domain."""
    return [
        kind_of(domain).build(domain.points(design.x.index), domain, size, options)
        for domain in design.terms.domains
    ]


def prepare(design: Design, options: Options, size: int) -> tuple[ModelMatrix, PenalisedSolver]:
    """The model matrix and its solver."""
    x, bases = design.x, spline_bases(design, options, size)
    matrix = ModelMatrix(x.constant, x.varying, x.index, design.terms.curve_index, bases)
    space = coordinates(design, matrix).centred(covariate_means(design), matrix.slices)
    return matrix, PenalisedSolver(space, options.penalty)


def outgrown(design: Design, work: WorkingFit, solver: PenalisedSolver, size: int) -> bool:
    """Whether some curve needs, and the data allow, a basis of twice the size.

    It does if it uses much of its basis and the roughest third still carries signal.
    """
    if size >= _LARGEST_SIZE or 2 * work.matrix.width > min(design.nobs / 3, 1500):
        return False
    problem = solver.problem
    scale = (
        problem.scale or (problem.total - problem.score @ solver.inner @ problem.score) / problem.df
    )
    for found in solver.spectra():
        j, sizes, squares = found.curve, found.sizes, found.squares
        basis, domain = work.matrix.bases[j], design.terms.domains[design.terms.curve_index[j]]
        full = work.solution.curve_edf[j] > _FULL**basis.dimension * basis.size and len(sizes) >= 3
        if full and (squares / sizes)[: len(sizes) // 3].mean() > 2 * scale:
            finer = kind_of(domain).build(
                domain.points(design.x.index), domain, 2 * size, Options()
            )
            if finer.size > basis.size:
                return True
    return False


def clustered_scale(design: Design, work: WorkingFit, solver: PenalisedSolver) -> float | None:
    """The noise in the penalised directions, if clustering makes it exceed the dispersion.

    REML that took correlated rows for independent ones would mistake clusters for wiggles.
    """
    clusters, linear = design.clusters, work.linear
    alone = clusters.sizes[-1] == 1 and not design.sampling
    if not linear.covariance.independent or alone or solver.penalty is not None:
        return None
    weight, resid = solver.bias_cov(), work.resid
    expected = float((weight * work.normal.gram).sum())
    if not expected > 0:
        return None
    observed = 0.0
    for block in clusters.blocks(work.matrix.width):
        scores = (linalg.transpose(block.take(resid)) @ work.white_rows(block))[:, 0]
        observed += linalg.quadratic_rows(scores, weight).sum()
    return observed / expected if observed > work.scale * expected else None


def _noise(work: WorkingFit, solver: PenalisedSolver) -> float:
    """The dispersion by which smoothness is judged."""
    return solver.problem.scale or work.scale


def adapt(
    design: Design, options: Options, work: WorkingFit, solver: PenalisedSolver
) -> tuple[WorkingFit, PenalisedSolver]:
    """The fit again, with penalties suited to the shapes that it found."""
    normal, noise = work.normal, _noise(work, solver)
    exact = noise * normal.df < 1e-12 * normal.total
    if options.penalty is not None or design.terms.single or exact:
        return work, solver
    if (better := adapted(solver, cast("list[Smooth]", work.matrix.bases), noise)) is None:
        return work, solver
    plain = design.family.linear and design.observed is None and design.instruments is None
    if plain and design.nobs >= _MANY_ROWS and noise * normal.df > 1e-6 * normal.total:
        solution = better(normal)
        return replace(work, solution=solution, fitted=work.matrix @ solution.coef), better
    return converge(design, options, work.matrix, better, work.following), better


def solve(design: Design, options: Options) -> tuple[WorkingFit, PenalisedSolver]:
    """The converged working model."""
    size, start = starting_size(design, options), None
    while True:
        matrix, solver = prepare(design, options, size)
        work = converge(design, options, matrix, solver, start)
        overdispersion = solver.inflated_scale or 0.0
        for _ in range(2):
            if (noise := clustered_scale(design, work, solver)) is None:
                break
            solver.inflated_scale = max(noise, overdispersion)
            work = converge(design, options, matrix, solver, work.following)
        fixed = options.knots is not None or options.penalty is not None
        if fixed or not outgrown(design, work, solver, size):
            return adapt(design, options, work, solver)
        size, start = 2 * size, work.following


def finish(
    design: Design, options: Options, work: WorkingFit, solver: PenalisedSolver, **details: Any
) -> Fit:
    """The fit record of a converged spline model."""
    solution, bandwidth, noise = work.solution, None, _noise(work, solver)
    k, normal, bases = work.matrix.n_constant, work.normal, cast("list[Smooth]", work.matrix.bases)
    try:
        curves, bias = undersmoothed(solver, work.matrix, noise)
    except np.linalg.LinAlgError:
        raise failures.singular(design, work.linear.eta) from None
    centre = curves @ (normal.score[k:] - normal.gram[k:, :k] @ solution.coef[:k])
    shift = np.pad(centre - solution.coef[k:], (k, 0))
    influence = Influence(join(normal.gram, solution.bread[:k], curves), shift)
    description = "Penalised splines, REML" if options.penalty is None else "Splines, fixed penalty"
    if not design.terms.varying:
        description = "Parametric"
    elif bases[0].dimension == 1:
        # The Epanechnikov half-width at which a local line would be as flexible.
        first = np.equal(design.terms.curve_index, design.terms.curve_index[0])
        spare = max(float(solution.curve_edf[first].mean()) - 1, 0.5)
        bandwidth = float(0.75 * np.ptp(bases[0].extent) / spare)
    assert solver.log_penalty is not None
    defaults: dict[str, Any] = {
        "method": "spline",
        "description": description,
        "bandwidth": bandwidth,
        "pilot_bandwidth": bandwidth,
        "tuning": Smoothness(solver.problem, solver.log_penalty, solver.space.group_owner),
    }
    fit = assemble(design, options, work, influence, **(defaults | details))
    joint = replace(
        fit.uncertainty,
        cov=fit.uncertainty.cov + np.pad(bias, (len(fit.params), 0)),
        model_cov=noise * curves @ normal.gram[k:, k:] @ curves + bias,
    )
    return replace(fit, uncertainty=joint)
