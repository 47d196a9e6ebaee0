"""Penalised splines by GLS, GEE or PQL, with a smoothness for each term chosen by REML."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design, Domain
from semivc.core.options import Options
from semivc.engine import failures
from semivc.engine.fitting import converge, refit
from semivc.engine.penalty import detail
from semivc.engine.penalty.adaptive import adapted, doubts
from semivc.engine.penalty.coordinates import coordinates, covariate_means
from semivc.engine.penalty.penalised import Doubt, PenalisedSolver, penalised
from semivc.engine.penalty.undersmoothing import allowance
from semivc.engine.working import WorkingFit
from semivc.estimators.noise import with_true_noise, with_uneven_noise
from semivc.inference.assemble import assemble
from semivc.inference.curves import Smoothness
from semivc.inference.errors.uncertainty import Influence
from semivc.inference.record import Fit
from semivc.smoothing.kinds import kind_of
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

# A basis grows from the first size to at most the second. See docs/studies/constants.md.
_START_SIZE, _LARGEST_SIZE = 20, 160
# Speed only: a model's bases stop growing at this many functions in all.
_MOST_COEFFICIENTS = 1500
# Each basis function adds instruments, and many instruments bias a fit towards least squares.
# The size is a judgement; docs/studies/panels.md gives the bias and coverage that result.
_INSTRUMENTED_SIZE = 8


def starting_size(design: Design, options: Options) -> int:
    """Basis functions for each curve: fewer if there are many curves or few rows."""
    if options.knots is not None:
        return options.knots + 4
    p = max(len(design.terms.varying), 1)
    size = np.clip(min(240 // p, design.nobs // (3 * p)), 5 if p < 8 else 10, _START_SIZE)
    return int(min(size, _INSTRUMENTED_SIZE) if design.instruments else size)


def _domain(design: Design, curve: int) -> Domain:
    return design.terms.domains[design.terms.curve_index[curve]]


def _basis(design: Design, domain: Domain, size: int, options: Options) -> Smooth:
    return kind_of(domain).build(domain.points(design.x.index), domain, size, options)


def prepare(design: Design, options: Options, size: int) -> tuple[ModelMatrix, PenalisedSolver]:
    """The model matrix and its solver."""
    x, bases = design.x, [_basis(design, domain, size, options) for domain in design.terms.domains]
    matrix = ModelMatrix(x.constant, x.varying, x.index, design.terms.curve_index, bases)
    space = coordinates(design, matrix).centred(covariate_means(design), matrix.slices)
    if options.penalty == np.inf:
        space = space.subset(space.order < 2)
    return matrix, PenalisedSolver(space, options.penalty)


def _finer(design: Design, work: WorkingFit, curve: int, size: int) -> bool:
    """Whether a curve's index has enough values to make use of this size."""
    domain = replace(_domain(design, curve), size=None)
    return _basis(design, domain, size, Options()).size > work.matrix.bases[curve].size


def _room(design: Design, work: WorkingFit, size: int) -> float:
    """The largest size that the rows allow, where the present one is `size`."""
    return min(size * min(design.nobs / 3, _MOST_COEFFICIENTS) / work.matrix.width, _LARGEST_SIZE)


def next_size(design: Design, work: WorkingFit, size: int) -> int:
    """The size that the curves need, as far as the rows allow. It doubles, once or more."""
    free = [j for j in penalised(work).space.penalised if _domain(design, j).size is None]
    wanted = dict.fromkeys(detail.filled(work, free), 2 * size) | detail.sizes(design, work, free)
    most = max((need for j, need in wanted.items() if _finer(design, work, j, need)), default=0)
    room = _room(design, work, size)
    while size < most and 2 * size <= room:
        size *= 2
    return size


def _too_small(design: Design, options: Options, work: WorkingFit) -> tuple[str, ...]:
    """A caution for each curve that misses detail because its basis could not grow."""
    if options.penalty or options.method == "published":
        return ()
    bases, curves = work.matrix.bases, penalised(work).space.penalised
    held = [
        j
        for j in curves
        if options.knots is not None
        or _domain(design, j).size
        or 2 * bases[j].size > _room(design, work, bases[j].size)
    ]
    return tuple(
        f"The basis of the curve {design.terms.varying[j]!r} is too small: its residuals swing "
        f"along {design.terms.index[design.terms.curve_index[j]]} faster than {bases[j].size} "
        f"functions can follow. Give its term k={size}. If the swings are correlated noise, "
        "model that instead, with cov_struct='ar1' and time=."
        for j, size in detail.sizes(design, work, held).items()
        if _finer(design, work, j, size)
    )


def _noise(work: WorkingFit) -> float:
    """The dispersion by which smoothness is judged."""
    return penalised(work).problem.scale or work.scale


def _doubts(work: WorkingFit) -> tuple[Doubt, ...]:
    """The evidence on each curve's prior, unless there is no penalty or no noise."""
    solution, normal, noise = penalised(work), work.normal, _noise(work)
    exact = noise * normal.df < 1e-12 * solution.problem.total + 1e-24 * normal.total
    if exact or solution.solver.penalty == 0:
        return ()
    return solution.solver.doubts or doubts(
        solution, cast("list[Smooth]", work.matrix.bases), noise
    )


def adapt(design: Design, options: Options, work: WorkingFit) -> WorkingFit:
    """The fit again, with penalties suited to the shapes that it found."""
    if options.penalty is not None or design.terms.single:
        return work
    solution = penalised(work)
    solution = replace(solution, solver=replace(solution.solver, doubts=_doubts(work)))
    better = adapted(solution, cast("list[Smooth]", work.matrix.bases), _noise(work))
    return (
        replace(work, solution=solution) if better is None else refit(design, options, work, better)
    )


def solve(design: Design, options: Options) -> WorkingFit:
    """The converged working model."""
    size, start = starting_size(design, options), None
    while True:
        work = converge(design, options, *prepare(design, options, size), start)
        work = with_true_noise(design, options, work)
        fixed = options.knots is not None or options.penalty is not None
        if fixed or (larger := next_size(design, work, size)) == size:
            return adapt(design, options, with_uneven_noise(design, options, work))
        size, start = larger, work.following


def finish(design: Design, options: Options, work: WorkingFit, **details: Any) -> Fit:
    """The fit record of a converged spline model."""
    solution, bandwidth, noise = penalised(work), None, _noise(work)
    k, bases = work.matrix.n_constant, cast("list[Smooth]", work.matrix.bases)
    try:
        found = allowance(work, _doubts(work), noise)
    except np.linalg.LinAlgError:
        raise failures.singular(design, work.linear.eta) from None
    influence = Influence(found.bread, found.shift, bias=found.bias)
    description = "Penalised splines, REML" if options.penalty is None else "Splines, fixed penalty"
    if not design.terms.varying:
        description = "Parametric"
    elif bases[0].dimension == 1:
        # The Epanechnikov half-width at which a local line would be as flexible.
        first = np.equal(design.terms.curve_index, design.terms.curve_index[0])
        spare = max(float(solution.curve_edf[first].mean()) - 1, 0.5)
        bandwidth = float(0.75 * np.ptp(bases[0].extent) / spare)
    log_penalty = solution.solver.log_penalty
    assert log_penalty is not None
    defaults: dict[str, Any] = {
        "method": "spline",
        "description": description,
        "bandwidth": bandwidth,
        "pilot_bandwidth": bandwidth,
        "tuning": Smoothness(solution.problem, log_penalty, solution.space.group_owner),
    }
    cautions = details.pop("cautions", ()) + _too_small(design, options, work)
    fit = assemble(design, options, work, influence, cautions=cautions, **(defaults | details))
    model_cov = noise * linalg.congruent(found.smoother, work.normal.gram[k:, k:]) + found.of_curves
    joint = replace(fit.uncertainty, model_cov=model_cov, bias_cov=found.of_curves)
    return replace(fit, uncertainty=joint)
