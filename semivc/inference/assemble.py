"""From a solved working model to the fit record, the same way for every estimator."""

from __future__ import annotations

from typing import Any

import numpy as np

from semivc.core import spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.components import Component
from semivc.engine.fitting import dispersion
from semivc.engine.working import WorkingFit
from semivc.inference import shapes
from semivc.inference.checks import residuals
from semivc.inference.curves import estimated_curves, refined
from semivc.inference.errors import nuisance
from semivc.inference.errors.uncertainty import Influence, SandwichOf, deletions, uncertainty
from semivc.inference.first_stage import instrument_tests
from semivc.inference.record import (
    BandRule,
    Fit,
    IndexFrame,
    Level,
    Procedure,
    Remarks,
    RowResults,
    Statistics,
    Tests,
    Variances,
)
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.exact import LocalProblem


def _level(
    design: Design, work: WorkingFit, effects: tuple[Array, ...], report: Array
) -> tuple[Level, tuple[Array, ...]]:
    """The weighted average of the fixed effects, and each factor's effects less their own."""
    weights, k = design.weights / design.weights.sum(), work.matrix.n_constant
    average = work.matrix.sparse.T @ weights
    contrast = np.concatenate([average[:k] @ spectral.pinv(report), average[k:]])
    total, means = np.zeros(len(weights)), []
    for j, (own, factor) in enumerate(zip(effects, design.factors)):
        row = own[:, 0].take(factor.codes)
        if design.terms.slope_columns(j):
            row = (own[factor.codes] * design.terms.effect_columns(design.x, j)).sum(axis=1)
        total += row
        means.append(float(weights @ row))
    total -= sum(means)
    shares = design.clusters.sum(np.multiply(total, weights, out=total))
    centred = tuple(own - mean * np.eye(1, own.shape[1]) for own, mean in zip(effects, means))
    return Level(sum(means), contrast, float(shares @ shares)), centred


def assemble(
    design: Design,
    options: Options,
    work: WorkingFit,
    influence: Influence,
    *,
    tables: list[tuple[Basis, Array]] | None = None,
    params: Array | None = None,
    report: Array | None = None,
    scale: float | None = None,
    exact: LocalProblem | None = None,
    index_frame: IndexFrame | None = None,
    rule: BandRule | None = None,
    notes: tuple[str, ...] = (),
    cautions: tuple[str, ...] = (),
    sandwich: SandwichOf | None = None,
    **details: Any,
) -> Fit:
    """Add errors, variance components and the likelihood to an estimate.

    Parameters
    ----------
    tables : list, optional
        Each curve's basis and coefficients, where they are not the model matrix's.
    params, report : arrays, optional
        The parameters, and their derivative in the model matrix's constant coefficients.
    scale : float, optional
        The estimator's own dispersion.
    sandwich : callable, optional
        What gives the robust errors, in place of the design's own rows.
    details
        Fields of `Procedure`.
    """
    solution, covariance = work.solution, work.linear.covariance
    clusters, k = design.clusters, work.matrix.n_constant
    df_resid, free = work.normal.df - solution.edf, work.normal.scale is None
    scale = scale or work.scale
    curves, level = estimated_curves(design, work, tables), None
    if details["method"] != "published":  # Those are jagged by construction, and not by signal.
        curves = refined(curves, design.terms.curve_index)
    report = np.eye(k) if report is None else report
    joint, unsmoothed, errors = uncertainty(
        design, options, work, influence, curves, report, scale, sandwich
    )

    found = work.dependence(scale)
    rows, effects = list(found.components), found.effects
    if design.terms.absorbed:
        level, effects = _level(design, work, effects, report)
    scale_se = found.scale_se
    own = nuisance.parameter_errors(design, options, work, influence.bread, joint.cov, report)
    family_params: tuple[Component, ...] = ()
    if own and work.profiled:
        family_params, scale_se = nuisance.components(family := work.family(design), own)
        scale, free = family.scale, scale_se is not None
        details["integration"] = work.profiled.integration
    if free:
        se = scale * np.sqrt(2 / max(df_resid, 1.0)) if scale_se is None else scale_se
        rows.append(Component(design.family.scale_name, scale, se, group="Residual"))
    eta = design.x.offset + work.fitted + (level.value if level else 0)
    sizes = np.sort(design.factors[0].sizes) if design.terms.crossed else clusters.sizes
    variances = Variances(
        scale=float(scale),
        components=tuple(rows),
        cov_re=found.cov_re,
        effects=effects,
        cov_state=covariance.state(),
        n_cov_params=covariance.n_params,
        cov_params=found.params,
        variance_path=covariance.variance_path(),
        family_params=family_params,
        nuisance=own,
    )
    statistics = Statistics(
        nobs=design.nobs,
        cluster_sizes=(len(sizes), int(sizes[0]), int(sizes[-1])),
        edf=solution.edf + covariance.absorbed_df,
        df_resid=df_resid,
        llf=work.loglike(design, eta, scale),
        dispersion=dispersion(design, work),
        zeros=residuals.zeros(design, options, work),
        events=int(design.survival.event.sum()) if design.survival else None,
    )
    surface = shapes.of_surface(design, options, work) if design.terms.single else None
    blind = tuple(name for name, share in zip(design.terms.params, errors.blind) if share > 0.25)
    errorless = np.flatnonzero(errors.blind[: len(report)] > 1 - 1e-6)
    notes = (*notes, *found.notes, *errors.notes)
    cautions += found.cautions + errors.cautions
    by_moments = bool(covariance.n_params) and covariance.by_moments
    standardized = residuals.standardized(design, options, work, scale)
    moves = deletions(design, work, influence, report) if options.deletions else None
    return Fit(
        params=solution.coef[:k] if params is None else params,
        curves=curves,
        index_frame=index_frame,
        level=level,
        uncertainty=joint,
        procedure=Procedure(convergence=work.convergence, by_moments=by_moments, **details),
        variances=variances,
        statistics=statistics,
        tests=Tests(unsmoothed, surface, rule, instrument_tests(design, work, options)),
        remarks=Remarks(notes, errors.name, blind, (), cautions, tuple(errorless.tolist())),
        rows=RowResults(eta, standardized, exact, moves),
    )
