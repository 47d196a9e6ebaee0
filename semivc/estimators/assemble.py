"""From a solved working model to the fit record, the same way for every estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array, transpose
from semivc.core.options import Options
from semivc.covariance.base import Component, CrossProducts, Independence, identity
from semivc.covariance.intercepts import Absorbed
from semivc.covariance.random_effects import RandomEffects
from semivc.estimators import shapes
from semivc.estimators.likelihood import loglike
from semivc.estimators.working import Working
from semivc.inference.bootstrap import wild_bootstrap
from semivc.inference.record import Curve, Fit, Level, RowResults, Shapes, Uncertainty
from semivc.inference.sandwich import Linearisation, sandwich
from semivc.smoothing.bases import Basis
from semivc.smoothing.exact import LocalProblem


@dataclass(frozen=True)
class Influence:
    """How the reported coefficients respond to the whitened errors e.

    Their error is ``bread @ X'e``, where X is the whitened model matrix, or `rows` if given.

    Attributes
    ----------
    shift : array, optional
        A bias correction; `bread` is then that of the corrected coefficients.
    spread, resid : arrays, optional
        For a sandwich whose residuals come from a regression on `rows`.
    """

    bread: Array
    shift: Array | None = None
    rows: Callable[[Block], Array] | None = None
    spread: Array | None = None
    resid: Array | None = None


def _linearisation(
    design: Design, work: Working, influence: Influence
) -> tuple[Linearisation, Array, Array]:
    """The regression that the sandwich sees, and maps from its score to its own coefficients
    and to the reported ones."""
    linear, clusters, extra = work.linear, design.clusters, influence.rows
    covariance, sd = linear.covariance, np.abs(linear.slope) / linear.root_weights

    def metric(block: Block) -> Array:
        colored = covariance.color(block, identity(block) * block.take(sd))
        return colored @ transpose(colored)

    plain = isinstance(covariance, Absorbed) or (covariance.independent and np.ptp(sd) == 0)
    if extra is None:
        rows, gram, bread = work.white_rows, work.normal.gram, influence.bread
        refit, spread = work.solution.bread, work.solution.spread
    else:
        width = work.matrix.width

        def rows(block: Block) -> Array:
            return np.concatenate([work.white_rows(block), extra(block)], axis=2)

        bread = np.pad(influence.bread, ((0, 0), (width, 0)))
        gram = CrossProducts(clusters, rows, bread.shape[1]).gram(Independence(clusters))
        if influence.spread is None:
            refit = np.pad(bread, ((0, bread.shape[1] - width), (0, 0)))
            spread = refit + refit.T - refit @ gram @ refit.T
        else:
            after = influence.bread.shape[1] - len(influence.spread)
            refit = spread = np.pad(influence.spread, (width, after))
    white = work.white_resid
    if influence.resid is not None:
        white = clusters.apply(covariance.whiten, influence.resid)
    return (
        Linearisation(clusters, rows, white, gram, spread, None if plain else metric),
        refit,
        bread,
    )


def _uncertainty(
    design: Design,
    options: Options,
    work: Working,
    influence: Influence,
    curves: tuple[Curve, ...],
    report: Array,
    scale: float,
) -> tuple[Uncertainty, Shapes]:
    matrix = work.matrix
    bases, k = cast("tuple[Basis, ...]", tuple(matrix.bases)), matrix.n_constant
    model, refit, bread = _linearisation(design, work, influence)

    def reported(array: Array) -> Array:
        return np.concatenate([report @ array[:k], array[k:]])

    nodes = [b.matrix(c.df_points) @ bread[s] for b, c, s in zip(bases, curves, matrix.slices)]
    contrasts, bread = np.concatenate([report @ bread[:k], *nodes]).T, reported(bread)
    moments = draws = None
    if options.cov_type == "model":
        meat = scale * model.gram
        df_resid = work.normal.df - work.solution.edf if work.normal.scale is None else np.inf
        df = np.full(contrasts.shape[1], df_resid)
    else:
        resample = options.cov_type == "bootstrap"
        found = sandwich(model, contrasts, len(report), options.cov_type != "CR0", resample)
        meat, df, moments = found.meat, found.df, found.moments
        if options.cov_type == "robust":
            meat = meat * work.linear.covariance.inflation
        if found.scores is not None:
            draws = wild_bootstrap(model, found.scores, refit, bread, contrasts, options)
    cov = (
        bread @ meat @ bread.T if draws is None else draws.errors.T @ draws.errors / options.n_boot
    )
    shift = np.zeros(len(cov)) if influence.shift is None else reported(influence.shift)
    joint = Uncertainty(bases, (cov + cov.T) / 2, shift, df, moments, draws)
    return joint, shapes.of_curves(design, work, meat[: matrix.width, : matrix.width])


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
    matrix, solution, covariance = work.matrix, work.solution, work.linear.covariance
    clusters, k, resid = design.clusters, matrix.n_constant, work.resid
    df_resid, free = work.normal.df - solution.edf, work.normal.scale is None
    scale = scale or work.scale
    if tables is None:
        tables = [(cast(Basis, b), solution.coef[s]) for b, s in zip(matrix.bases, matrix.slices)]
    # An estimated index has thin tails by construction, so its outer 1% is not reported.
    trim = [0.01, 0.99] if design.terms.single else None
    curves = tuple(
        Curve(basis, coef, (float(ends[0]), float(ends[1])), float(edf))
        for (basis, coef), edf in zip(tables, solution.curve_edf)
        for ends in [np.quantile(design.x.index, trim) if trim else basis.breaks[[0, -1]]]
    )
    report = np.eye(k) if report is None else report
    joint, unsmoothed = _uncertainty(design, options, work, influence, curves, report, scale)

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
        effects, shares = (
            covariance.effects(resid),
            clusters.sum(design.weights) / design.weights.sum(),
        )
        average = matrix.sparse.T @ design.weights / design.weights.sum()
        contrast = np.concatenate([average[:k] @ np.linalg.pinv(report), average[k:]])
        value = float(shares @ effects[:, 0])
        effects = effects - value
        details["level"] = Level(value, contrast, float(((shares * effects[:, 0]) ** 2).sum()))
    elif not covariance.independent:
        scale_se = np.nan
    if free:
        rows.append(
            Component("Residual" if design.family.gaussian else "Dispersion", scale, scale_se)
        )
    eta = design.x.offset + work.fitted + (details["level"].value if "level" in details else 0)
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
        notes=(*notes, *covariance.notes),
        rows=RowResults(eta, work.white_resid / np.sqrt(scale), exact),
        variance_path=covariance.variance_path(),
        **details,
    )
