"""From an estimator's influence to the errors that `cov_type` asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.core.rows import Columns
from semivc.covariance.base import Residuals, gram_of
from semivc.covariance.reml import Deviance, Parametric
from semivc.engine.linearisation import Linearisation
from semivc.engine.variance import slopes_at
from semivc.engine.working import WorkingFit
from semivc.inference import shapes
from semivc.inference.curves import Curve, Uncertainty, node_contrasts
from semivc.inference.errors.bootstrap import wild_bootstrap
from semivc.inference.errors.clustering import covariance_of, robust_errors, without_negatives
from semivc.inference.errors.moments import ModelMoments
from semivc.inference.errors.sandwich import Sandwich, deleted_residuals
from semivc.inference.shapes import Shapes
from semivc.smoothing.smooth import Smooth

# From the contrasts and their groups, as `sandwich.sandwich` takes them, to their errors.
SandwichOf = Callable[[Array, Sequence[Array]], Sandwich]


@dataclass(frozen=True)
class Influence:
    """How the reported coefficients respond to the whitened errors e.

    Their error is ``bread @ X'e``, where X is the whitened model matrix, or `rows` if given.

    Attributes
    ----------
    shift : array, optional
        A bias correction; `bread` is then that of the corrected coefficients.
    bias : array, optional
        The second moments of the bias that is left.
    fitted_cov, resid : arrays, optional
        For a sandwich whose residuals come from a regression on `rows`.
    """

    bread: Array
    shift: Array | None = None
    rows: Callable[[Block], Array] | None = None
    fitted_cov: Array | None = None
    resid: Array | None = None
    bias: Array | None = None


def _linearisation(
    design: Design, work: WorkingFit, influence: Influence
) -> tuple[Linearisation, Array]:
    """The regression that the sandwich sees, and the map from its score to the reported
    coefficients."""
    model, extra, width = work.linearisation(design), influence.rows, work.matrix.width
    if influence.resid is not None:
        model = replace(model, resid=work.linear.covariance.whitened(influence.resid))
    if extra is None:
        return model, np.pad(influence.bread, ((0, 0), (0, len(model.gram) - width)))

    def rows(block: Block) -> Array:
        return np.concatenate([work.white_rows(block), extra(block)], axis=2)

    bread = np.pad(influence.bread, ((0, 0), (width, 0)))
    gram = gram_of(rows, design.clusters.blocks(bread.shape[1]))
    if influence.fitted_cov is None:
        refit = np.pad(bread, ((0, bread.shape[1] - width), (0, 0)))
        fitted_cov = refit + refit.T - refit @ gram @ refit.T
    else:
        after = influence.bread.shape[1] - len(influence.fitted_cov)
        refit = fitted_cov = np.pad(influence.fitted_cov, (width, after))
    model = replace(model, rows=rows, gram=gram, fitted_cov=fitted_cov, plain_scores=None)
    return replace(model, bread=refit), bread


def _model_moments(design: Design, work: WorkingFit, bread: Array) -> ModelMoments | None:
    """Those of the coefficients' covariance. They rest on a Gaussian likelihood, as lmerTest's:
    for one series in another family, on that of its working model."""
    linear, matrix = work.linear, work.matrix
    if design.family.linear and (own := work.parts.get("dispersion")):
        prior = own.part.prior
        spread = slopes_at(work, own.matrix).spread(prior.precision, prior.axes)
        return ModelMoments(work.normal.gram, spread).mapped(bread)
    gaussian = design.family.linear or design.terms.series
    if design.instruments or not (gaussian and isinstance(linear.covariance, Parametric)):
        return None
    edf, cov = work.restriction
    if bread.shape[1] != matrix.width:  # A two-step estimator's are taken to be those of GLS.
        bread = cov = linalg.pseudo_inverse(work.normal.gram)
    products = linear.covariance.cross_products(Columns(matrix, linear.root_weights, work.resid))
    residuals = Residuals(work.resid, edf, work.normal.scale, np.zeros(len(cov)), cov)
    spread = Deviance.of(linear.covariance, residuals, products).spread()
    return ModelMoments(work.normal.gram, spread).mapped(bread)


def _model_based(
    design: Design, work: WorkingFit, meat: Array, bread: Array, to_joint: Array, rows: Array
) -> Sandwich:
    """The working model's own errors, in the form of a sandwich's. `rows` are the contrasts of the
    coefficients that need degrees of freedom."""
    blind, residual = np.zeros(len(rows)), work.normal.df - work.solution.edf
    if (moments := _model_moments(design, work, bread)) is None:
        if design.family.linear and design.terms.group and work.linear.covariance.n_params:
            residual = min(residual, len(design.clusters) - 1)  # It is estimated from the clusters.
        return Sandwich(meat, np.full(len(rows), np.inf if work.normal.scale else residual), blind)
    return Sandwich(meat, moments.each(rows), blind, (moments.mapped(to_joint),))


def _groups(design: Design, curves: tuple[Curve, ...], k: int) -> tuple[list[Array], list[int]]:
    """The contrasts that a prediction combines: the parameters, and then those with the first
    index's curves at each of their points. Also which curves those are."""
    domains, starts = design.terms.curve_index, np.cumsum([k, *(c.basis.n_nodes for c in curves)])
    together = [j for j, domain in enumerate(domains) if domain == domains[0]]
    nodes = range(curves[0].basis.n_nodes if curves else 0)
    return [np.arange(k), *(np.r_[:k, starts[together] + node] for node in nodes)], together


def uncertainty(
    design: Design,
    options: Options,
    work: WorkingFit,
    influence: Influence,
    curves: tuple[Curve, ...],
    report: Array,
    scale: float,
    sandwich: SandwichOf | None = None,
) -> tuple[Uncertainty, Shapes, Sandwich]:
    """The joint distribution, the unsmoothed curves for tests, and the errors behind them.

    `report` maps the model matrix's constant coefficients to the reported parameters.
    """
    matrix = work.matrix
    bases, k = cast("tuple[Smooth, ...]", tuple(matrix.bases)), matrix.n_constant
    robust = options.cov_type != "model" and not design.terms.one_block
    gram, bread = work.normal.gram, influence.bread
    if robust or influence.rows:
        model, bread = _linearisation(design, work, influence)
        gram = model.gram
    same = np.array_equal(report, np.eye(k))

    def reported(array: Array) -> Array:
        return array if same else np.concatenate([report @ array[:k], array[k:]])

    if (feedback := work.feedback()) is not None:
        bread = bread @ feedback

    def tabulated(array: Array) -> Array:
        return np.concatenate([reported(array[:k]), *node_contrasts(curves, matrix, array)])

    covariance, draws = work.linear.covariance, None
    groups, together = _groups(design, curves, len(report))
    if not robust:
        eye = np.eye(matrix.width)
        found = _model_based(design, work, scale * gram, bread, reported(eye), tabulated(eye))
    else:
        sd, contrasts = work.linear.sd, tabulated(bread).T
        sandwich = sandwich or partial(robust_errors, design, options, model, covariance, sd)
        found = sandwich(contrasts, groups)
        if (leak := work.coupling.leak) is not None:
            jackknife = None if found.jackknife is None else found.jackknife + leak
            found = replace(found, meat=found.meat + leak, jackknife=jackknife)
        if found.scores is not None:
            draws = wild_bootstrap(model, found.scores, reported(bread), contrasts, options)
    if options.cov_type == "CR1" and found.ways and not bases:
        cov, cautions = without_negatives(linalg.congruent(reported(bread), found.meat))
        found = replace(found, cautions=cautions)
    elif draws is None:
        cov, notes = covariance_of(bread, found, work.normal.gram)
        cov, found = reported(reported(cov).T), replace(found, notes=found.notes + notes)
        if found.of_params is not None:
            # The curves follow by their regression, or a far origin would no longer cancel.
            own = cov[: len(report), : len(report)]
            regression = cov[:, : len(report)] @ linalg.pseudo_inverse(own)
            cov = cov + regression @ (found.of_params - own) @ regression.T
    else:
        cov = draws.errors.T @ draws.errors / options.n_boot
    if influence.bias is not None:
        cov = cov + reported(reported(influence.bias).T)
    shift = np.zeros(len(cov)) if influence.shift is None else reported(influence.shift)
    moments, local = found.moments[0] if found.moments else None, found.moments[1:]
    # A survey's constants have the design's degrees of freedom, however they are combined.
    moments = moments if moments and moments.width and found.of_params is None else None
    joint = Uncertainty(bases, (cov + cov.T) / 2, shift, found.df, moments, draws)
    if local:
        joint = replace(joint, local=local, together=tuple(together))
    # An unsmoothed curve can rest on a few noisy rows, whose residuals CR2 corrects too little.
    meat = found.meat if found.jackknife is None else found.jackknife
    meat = meat[: matrix.width, : matrix.width]
    meat = meat if feedback is None else feedback @ meat @ feedback.T
    return joint, shapes.of_curves(design, work, meat), found


def deletions(design: Design, work: WorkingFit, influence: Influence, report: Array) -> Array:
    """How far each cluster moves the joint vector, with the covariance and the smoothness held.

    A cluster's row is NaN if it alone determines some coefficient.
    """
    model, bread = _linearisation(design, work, influence)
    refit = model.fitted_cov if model.bread is None else model.bread
    if influence.rows is None:  # The estimate's own, and not that of the bands' centre.
        bread = np.pad(work.solution.bread, ((0, 0), (0, len(refit) - work.matrix.width)))
    if (feedback := work.feedback()) is not None:
        bread = bread @ feedback
    moves = []
    for block in design.clusters.blocks(len(refit)):
        x = model.rows(block)
        scores = model.scores(block, x, deleted_residuals(x, model.residuals(block, x), refit))
        packed = linalg.compress(x) if x.shape[1] > x.shape[2] else x
        hat = linalg.batch_product(packed, refit) @ linalg.transpose(packed)
        scores[(np.abs(np.linalg.eigvals(hat) - 1) < 1e-6).any(axis=1)] = np.nan
        moves.append(scores @ bread.T)
    constants, curves = np.hsplit(np.concatenate(moves), [work.matrix.n_constant])
    return np.hstack([constants @ report.T, curves])
