"""Penalised splines by GLS, GEE or PQL, with a smoothness for each term chosen by REML."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg
from semivc.core.design import Design, Terms
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine import failures
from semivc.engine.fitting import converge, refit
from semivc.engine.penalty.adaptive import adapted, doubts
from semivc.engine.penalty.coordinates import Coordinates, coordinates, covariate_means
from semivc.engine.penalty.penalised import Doubt, PenalisedSolver, penalised
from semivc.engine.penalty.undersmoothing import Allowance, allowance
from semivc.engine.working import WorkingFit
from semivc.errors import listing
from semivc.estimators.basis_size import Sizing, starting_size
from semivc.estimators.noise import Refit, with_true_noise, with_uneven_noise
from semivc.inference.assemble import assemble
from semivc.inference.curves import Smoothness
from semivc.inference.errors.events import pseudo_events
from semivc.inference.errors.uncertainty import Influence
from semivc.inference.record import Fit
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth


def prepare(design: Design, options: Options, size: int) -> tuple[ModelMatrix, PenalisedSolver]:
    """The model matrix and its solver."""
    return on_bases(design, options, Sizing.of(design, options).bases(size))


def on_bases(
    design: Design, options: Options, bases: list[Smooth]
) -> tuple[ModelMatrix, PenalisedSolver]:
    """The same, given each domain's basis."""
    x = design.x
    matrix = ModelMatrix(x.constant, x.varying, x.index, design.terms.curve_index, bases)
    space = coordinates(design, matrix).centred(covariate_means(design), matrix.slices)
    return matrix, solver_in(space, design.terms, options)


def solver_in(space: Coordinates, terms: Terms, options: Options) -> PenalisedSolver:
    """The solver in these coordinates, with any penalties that the options fix."""
    if options.penalty == np.inf:
        space = space.subset(space.order < 2)
    if fixed := options.own_penalties(terms.varying):
        space = space.with_limits(fixed)
    return PenalisedSolver(space, options.common_penalty, fixed)


def _bases(work: WorkingFit) -> list[Smooth]:
    return cast("list[Smooth]", work.matrix.bases)


def _noise(work: WorkingFit) -> float:
    """The dispersion by which smoothness is judged."""
    return penalised(work).problem.scale or work.scale


def _doubts(work: WorkingFit) -> tuple[Doubt, ...]:
    """The evidence on each curve's prior, unless there is no penalty or no noise."""
    solution, normal, noise = penalised(work), work.normal, _noise(work)
    exact = noise * normal.df < 1e-12 * solution.problem.total + 1e-24 * normal.total
    if exact or solution.solver.penalty == 0:
        return ()
    return solution.solver.doubts or doubts(work.uncorrected, _bases(work), noise)


def adapt(
    design: Design, options: Options, work: WorkingFit, again: Refit | None = None
) -> WorkingFit:
    """The fit `again`, with penalties suited to the shapes that it found."""
    if options.common_penalty is not None or design.terms.single:
        return work
    solution = penalised(work)
    solution = replace(solution, solver=replace(solution.solver, doubts=_doubts(work)))
    if (better := adapted(solution, _bases(work), _noise(work))) is not None:
        # A rougher prior can let a long run of one outcome take the curve to infinity.
        with suppress(failures.Separation):
            return (again or partial(refit, design, options))(work, better)
    return replace(work, solution=solution)


def grown(design: Design, options: Options, work: WorkingFit) -> WorkingFit:
    """From a fit at the starting size, that on a basis which is large enough."""
    sizing, size = Sizing.of(design, options), starting_size(design, options)
    while True:
        work = with_true_noise(design, options, work, partial(refit, design, options))
        if (larger := sizing.following(work.uncorrected, size)) == size:
            return with_uneven_noise(design, options, work)
        size = larger
        work = converge(design, options, *prepare(design, options, size), work.following)


def solve(design: Design, options: Options) -> WorkingFit:
    """The converged working model."""
    first = converge(design, options, *prepare(design, options, starting_size(design, options)))
    return adapt(design, options, grown(design, options, first))


def _confounded(design: Design, found: Allowance, cov: Array) -> tuple[str, ...]:
    """A note on the constants whose variance is mostly an allowance for bias."""
    shares = zip(design.terms.constant, np.diag(found.bias), np.diag(cov))
    names = [name for name, bias, total in shares if bias > total / 2]
    if not names or design.terms.single:
        return ()
    return (
        f"The estimate of {listing(names, 4)} depends on how smooth the curves are, because the "
        "covariate follows their index. Its standard error allows for that bias.",
    )


def _fixed(options: Options) -> tuple[str, ...]:
    if not isinstance(options.penalty, dict):
        return ()
    fixed = ", ".join(f"{name} at {value:g}" for name, value in options.penalty.items())
    return (f"Fixed penalties: {fixed}.",)


def needs_events(design: Design, options: Options, work: WorkingFit) -> bool:
    """Whether the curves have a sandwich that `pseudo_events` must be added to."""
    robust = options.cov_type not in ("model", "CR0") and not design.terms.one_block
    return robust and bool(penalised(work).space.penalised)


def finish(design: Design, options: Options, work: WorkingFit, **details: Any) -> Fit:
    """The fit record of a converged spline model."""
    unseen = pseudo_events(design, work) if needs_events(design, options, work) else None
    cautions = details.pop("cautions", ()) + Sizing.of(design, options).too_small(work)
    return recorded(design, options, work, unseen, cautions=cautions, **details)


def recorded(
    design: Design, options: Options, work: WorkingFit, unseen: Array | None, **details: Any
) -> Fit:
    """The same, given the `pseudo_events`. The `details` are `assemble`'s keywords."""
    solution, bandwidth, noise = penalised(work), None, _noise(work)
    k, bases = work.matrix.n_constant, _bases(work)
    try:
        found = allowance(work, _doubts(work), noise, unseen)
    except np.linalg.LinAlgError:
        raise failures.singular(design, work.linear.eta) from None
    influence = Influence(found.bread, found.shift, bias=found.bias)
    chosen = any(map(solution.solver.chooses, range(len(bases))))
    description = "Penalised splines, REML" if chosen else "Splines, fixed penalty"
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
    fit = assemble(design, options, work, influence, **(defaults | details))
    model_cov = None
    if bases:
        report = block_diag(details.get("report", np.eye(k)), np.eye(work.matrix.width - k))
        model_cov = noise * linalg.congruent(found.bread, work.normal.gram) + found.bias
        model_cov = linalg.congruent(report, model_cov)
    joint = replace(fit.uncertainty, model_cov=model_cov, bias_cov=found.of_curves)
    notes = (*fit.remarks.notes, *_confounded(design, found, joint.cov), *_fixed(options))
    return replace(fit, uncertainty=joint).remarked(notes=notes)
