"""From a solved working model to the fit record, the same way for every estimator."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.base import Component
from semivc.covariance.intercepts import Absorbed
from semivc.covariance.random_effects import RandomEffects
from semivc.estimators import shapes
from semivc.estimators.likelihood import loglike
from semivc.estimators.uncertainty import Influence, uncertainty
from semivc.estimators.working import Working
from semivc.inference.record import Curve, Fit, Level, RowResults
from semivc.smoothing.bases import Basis
from semivc.smoothing.exact import LocalProblem


def _curves(
    design: Design, work: Working, tables: list[tuple[Basis, Array]] | None
) -> tuple[Curve, ...]:
    matrix, solution, curves = work.matrix, work.solution, []
    own = [(cast(Basis, b), solution.coef[s]) for b, s in zip(matrix.bases, matrix.slices)]
    for (basis, coef), edf in zip(tables or own, solution.curve_edf):
        low, high = basis.breaks[[0, -1]]
        if design.terms.single:
            # An estimated index has thin tails by construction, so its outer 1% is not reported.
            low, high = np.quantile(design.x.index, [0.01, 0.99])
        curves.append(Curve(basis, coef, (float(low), float(high)), float(edf)))
    return tuple(curves)


def _level(design: Design, work: Working, effects: Array, report: Array) -> Level:
    """The weighted average of the fixed effects."""
    weights, k = design.weights / design.weights.sum(), work.matrix.n_constant
    shares, average = design.clusters.sum(weights), work.matrix.sparse.T @ weights
    contrast = np.concatenate([average[:k] @ np.linalg.pinv(report), average[k:]])
    value = float(shares @ effects[:, 0])
    return Level(value, contrast, float(((shares * (effects[:, 0] - value)) ** 2).sum()))


def assemble(
    design: Design,
    options: Options,
    work: Working,
    influence: Influence,
    *,
    tables: list[tuple[Basis, Array]] | None = None,
    params: Array | None = None,
    report: Array | None = None,
    scale: float | None = None,
    errors: tuple[Array, float] | None = None,
    exact: LocalProblem | None = None,
    notes: tuple[str, ...] = (),
    **details: Any,
) -> Fit:
    """Add errors, variance components and the likelihood to an estimate.

    Parameters
    ----------
    tables : list, optional
        Each curve's basis and coefficients, where they are not the model matrix's.
    params, report : arrays, optional
        The parameters, and their derivative in the model matrix's constant coefficients.
    scale, errors : optional
        The estimator's own dispersion, and standard errors of ``cov_re`` and of that.
    details
        Fields of `Fit` that describe the estimator.
    """
    solution, covariance = work.solution, work.linear.covariance
    clusters, k, resid = design.clusters, work.matrix.n_constant, work.resid
    df_resid, free = work.normal.df - solution.edf, work.normal.scale is None
    scale = scale or work.scale
    curves, level = _curves(design, work, tables), None
    report = np.eye(k) if report is None else report
    joint, unsmoothed, cautions = uncertainty(
        design, options, work, influence, curves, report, scale
    )

    cov_re, effects, rows = np.eye(0), np.zeros((len(clusters), 0)), covariance.components(scale)
    scale_se = scale * np.sqrt(2 / max(df_resid, 1.0))
    if isinstance(covariance, RandomEffects):
        cov_re, effects = scale * covariance.sigma, covariance.effects(resid)
        se, scale_se = errors or covariance.standard_errors(scale, free)
        rows = covariance.table(cov_re, se)
        if covariance.singular:
            notes += (
                "The random-effect covariance is singular (on the boundary: a variance of zero "
                "or a correlation of one), where its standard errors do not apply. The data "
                "support simpler random effects; the other results stand.",
            )
    elif isinstance(covariance, Absorbed):
        effects = covariance.effects(resid)
        level = _level(design, work, effects, report)
        effects = effects - level.value
    elif not covariance.independent:
        scale_se = np.nan
    if free:
        rows.append(
            Component("Residual" if design.family.gaussian else "Dispersion", scale, scale_se)
        )
    eta = design.x.offset + work.fitted + (level.value if level else 0)
    sizes = clusters.sizes
    return Fit(
        params=solution.coef[:k] if params is None else params,
        curves=curves,
        uncertainty=joint,
        shapes=unsmoothed,
        surface=shapes.of_surface(design, options, work) if design.terms.single else None,
        scale=float(scale),
        components=tuple(rows),
        cov_re=cov_re,
        effects=effects,
        edf=solution.edf + covariance.absorbed_df,
        df_resid=df_resid,
        n_cov_params=covariance.n_params,
        llf=loglike(design, eta, covariance, scale),
        cov_state=covariance.state(),
        nobs=design.nobs,
        cluster_sizes=(len(sizes), int(sizes[0]), int(sizes[-1])),
        converged=work.converged,
        notes=(*notes, *covariance.notes, *cautions),
        rows=RowResults(eta, work.white_resid / np.sqrt(scale), exact),
        level=level,
        variance_path=covariance.variance_path(),
        **details,
    )
