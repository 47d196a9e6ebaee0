"""Penalised splines for a model with several predictors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine import failures, variance
from semivc.engine.fitting import converge, part_of
from semivc.engine.parts import Part, PartFit, PartModel, part_design
from semivc.engine.working import WorkingFit
from semivc.estimators import spline
from semivc.estimators.basis_size import starting_size
from semivc.estimators.conditioning import Conditioning
from semivc.inference.checks.parts import RUNAWAY, poorly_determined, row_errors
from semivc.inference.record import Fit

Stage = Callable[[Design, Options, WorkingFit], WorkingFit]


def part_options(design: Design, options: Options) -> Options:
    """Penalties that are given by name are the mean's."""
    errors = "model" if design.terms.one_block else options.cov_type
    return replace(options, penalty=options.common_penalty, cov_type=errors)


def _of_part(
    stage: Stage, design: Design, options: Options, whole: WorkingFit, name: str
) -> WorkingFit:
    """The whole fit, once one part has been through a stage."""
    own = part_of(design, options, whole, name)
    found = stage(own.part.design, part_options(design, options), own)
    assert isinstance(found.following, PartModel)
    whole = found.following.whole
    # A stage may add to the solver what it has learnt, and not fit again.
    own = replace(whole.parts[name], solution=found.solution)
    return replace(whole, parts=whole.parts | {name: own})


def solve(design: Design, options: Options) -> WorkingFit:
    """The converged working model. Every basis grows before any penalty adapts, or one predictor's
    misfit would pass for a feature of another."""
    parts, own_options = {}, part_options(design, options)
    for name in design.terms.parts:
        own = part_design(design, name)
        size = starting_size(own, own_options)
        parts[name] = Part.starting(own, *spline.prepare(own, own_options, size))
    prepared = spline.prepare(design, options, starting_size(design, options))
    work = converge(design, options, *prepared, parts=parts)
    for stage in (spline.grown, spline.adapt):
        work = stage(design, options, work)
        for name in parts:
            work = _of_part(stage, design, options, work, name)
    return work


def as_weighted(design: Design, work: WorkingFit) -> Design:
    """A linear model with a formula for its variance is, once fitted, a weighted one."""
    if not (design.family.linear and work.parts):
        return design
    return variance.weighted(design, work.parts["dispersion"].linear.eta)


def _restored(fit: Fit, design: Design, name: str, conditioning: Conditioning) -> Fit:
    """A fit, with one part in the user's own columns again."""
    own = conditioning.restore(fit.parts[name], part_design(design, name))
    if nuisance := fit.variances.nuisance:
        back, start = np.eye(len(nuisance.cov)), fit.places_of_parts[name].start
        constants = slice(start, start + len(conditioning.units))
        back[constants, constants] = conditioning.units
        cov, across = linalg.congruent(back, nuisance.cov), nuisance.across @ back.T
        nuisance = replace(nuisance, estimate=back @ nuisance.estimate, cov=cov, across=across)
        fit = replace(fit, variances=replace(fit.variances, nuisance=nuisance))
    return replace(fit, parts=fit.parts | {name: own})


def _part_fit(design: Design, options: Options, part: PartFit, name: str) -> Fit:
    """Where a predictor has run to infinity its scores are zero, and so is a sandwich. The model's
    own variance stands in for those rows'."""
    own, se = part_options(design, options), row_errors(part)
    cautions = tuple(poorly_determined(name, design, part, se))
    found = spline.finish(part.part.design, own, part, cautions=cautions)
    joint = found.uncertainty
    if own.cov_type != "model" and (lost := se > RUNAWAY).any():
        gram = part.matrix.gram(lost * part.quadratic.weights)
        joint = replace(joint, cov=joint.cov + linalg.congruent(part.solution.fitted_cov, gram))
    return replace(found, uncertainty=joint, procedure=replace(found.procedure, options=own))


def _with_average_variance(fit: Fit, part: PartFit) -> Fit:
    """The error of a Gaussian scale, which is the rows' average variance, by the delta method."""
    slope = part.matrix.sparse.T @ special.softmax(part.linear.eta)
    se = fit.variances.scale * np.sqrt(slope @ fit.parts["dispersion"].uncertainty.cov @ slope)
    *rest, own = fit.variances.components
    components = (*rest, replace(own, se=float(se)))
    return replace(fit, variances=replace(fit.variances, components=components))


def fit(design: Design, options: Options) -> Fit:
    """The mean's fit, which holds those of the other predictors."""
    for name in design.terms.parts:
        if conditioning := Conditioning.of(alone := part_design(design, name)):
            found = fit(design.with_part(name, conditioning.apply(alone)), options)
            return _restored(found, design, name, conditioning)
    work, parts = solve(design, options), {}
    for name in design.terms.parts:
        part = part_of(design, options, work, name)
        if name == "dispersion" and not work.convergence.converged:
            failures.check_collapse(design, design.family.log_spread(part.linear.eta), stalled=True)
        parts[name] = _part_fit(design, options, part, name)
    found = replace(spline.finish(as_weighted(design, work), options, work), parts=parts)
    if design.family.linear and work.normal.scale is None:
        return _with_average_variance(found, part)
    return found
