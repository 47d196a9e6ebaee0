"""From an estimator's influence to the errors that `cov_type` asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array, transpose
from semivc.core.options import Options
from semivc.covariance.base import CrossProducts, Independence, identity
from semivc.covariance.mixed.reml import MixedEffects
from semivc.engine.marginal.fitting import MarginalFit
from semivc.engine.working import WorkingFit
from semivc.inference import shapes
from semivc.inference.curves import Curve, Uncertainty, node_contrasts
from semivc.inference.errors import nuisance
from semivc.inference.errors.bootstrap import wild_bootstrap
from semivc.inference.errors.clustering import covariance_of, robust_errors
from semivc.inference.errors.sandwich import Linearisation, Sandwich
from semivc.inference.shapes import Shapes
from semivc.smoothing.smooth import Smooth


@dataclass(frozen=True)
class Influence:
    """How the reported coefficients respond to the whitened errors e.

    Their error is ``bread @ X'e``, where X is the whitened model matrix, or `rows` if given.

    Attributes
    ----------
    shift : array, optional
        A bias correction; `bread` is then that of the corrected coefficients.
    fitted_cov, resid : arrays, optional
        For a sandwich whose residuals come from a regression on `rows`.
    """

    bread: Array
    shift: Array | None = None
    rows: Callable[[Block], Array] | None = None
    fitted_cov: Array | None = None
    resid: Array | None = None


def _linearisation(
    design: Design, work: WorkingFit, influence: Influence
) -> tuple[Linearisation, Array, Array]:
    """The regression that the sandwich sees, and maps from its score to its own coefficients
    and to the reported ones."""
    linear, clusters, extra = work.linear, design.clusters, influence.rows
    covariance, sd = linear.covariance, np.abs(linear.slope) / linear.root_weights

    def metric(block: Block) -> Array:
        colored = covariance.color(block, identity(block) * block.take(sd))
        return colored @ transpose(colored)

    plain = (covariance.independent or design.terms.absorbed) and np.ptp(sd) == 0
    if extra is None:
        rows, gram, bread = work.white_rows, work.normal.gram, influence.bread
        refit, fitted_cov = work.solution.bread, work.solution.fitted_cov
    else:
        width = work.matrix.width

        def rows(block: Block) -> Array:
            return np.concatenate([work.white_rows(block), extra(block)], axis=2)

        bread = np.pad(influence.bread, ((0, 0), (width, 0)))
        gram = CrossProducts(clusters, rows, bread.shape[1]).gram(Independence(clusters))
        if influence.fitted_cov is None:
            refit = np.pad(bread, ((0, bread.shape[1] - width), (0, 0)))
            fitted_cov = refit + refit.T - refit @ gram @ refit.T
        else:
            after = influence.bread.shape[1] - len(influence.fitted_cov)
            refit = fitted_cov = np.pad(influence.fitted_cov, (width, after))
    white = work.white_resid
    if influence.resid is not None:
        white = covariance.whitened(influence.resid)
    model = Linearisation(clusters, rows, white, gram, fitted_cov, None if plain else metric)
    return replace(model, plain_scores=None if extra else work.cluster_scores), refit, bread


def _model_based(
    work: WorkingFit, model: Linearisation, contrasts: Array, scale: float
) -> Sandwich:
    """The working model's own errors, in the form of a sandwich's."""
    free, count, linear = work.normal.scale is None, contrasts.shape[1], work.linear
    df = np.full(count, work.normal.df - work.solution.edf if free else np.inf)
    # Satterthwaite's degrees of freedom rest on a Gaussian likelihood, as lmerTest's do.
    if free and isinstance(linear.covariance, MixedEffects) and np.ptp(linear.slope) == 0:
        for part in linalg.runs(count, 4_000_000 // len(linear.slope)):
            estimates = (work.matrix @ contrasts[:, part]) * linear.root_weights[:, None]
            df[part] = np.minimum(df[part], linear.covariance.satterthwaite(estimates))
    return Sandwich(scale * model.gram, df, np.zeros(count, bool))


def uncertainty(
    design: Design,
    options: Options,
    work: WorkingFit,
    influence: Influence,
    curves: tuple[Curve, ...],
    report: Array,
    scale: float,
) -> tuple[Uncertainty, Shapes, Sandwich]:
    """The joint distribution, the unsmoothed curves for tests, and the errors behind them.

    `report` maps the model matrix's constant coefficients to the reported parameters.
    """
    matrix = work.matrix
    bases, k = cast("tuple[Smooth, ...]", tuple(matrix.bases)), matrix.n_constant
    robust = options.cov_type != "model" and not design.terms.crossed
    if robust and isinstance(work, MarginalFit):
        model = nuisance.linearisation(design, work)
        refit = model.fitted_cov
        bread = np.pad(influence.bread, ((0, 0), (0, len(refit) - matrix.width)))
    else:
        model, refit, bread = _linearisation(design, work, influence)

    same = np.array_equal(report, np.eye(k))

    def reported(array: Array) -> Array:
        return array if same else np.concatenate([report @ array[:k], array[k:]])

    if (feedback := work.feedback()) is not None:
        bread = bread @ feedback
    contrasts = np.concatenate([reported(bread[:k]), *node_contrasts(curves, matrix, bread)]).T
    covariance, draws = work.linear.covariance, None
    if not robust:
        found = _model_based(work, model, contrasts, scale)
    else:
        sd = np.abs(work.linear.slope) / work.linear.root_weights
        found = robust_errors(
            design, options.cov_type, model, covariance, sd, contrasts, len(report)
        )
        if found.scores is not None:
            draws = wild_bootstrap(model, found.scores, refit, reported(bread), contrasts, options)
    if draws is None:
        cov, notes = covariance_of(bread, found, work.normal.gram)
        cov, found = reported(reported(cov).T), replace(found, notes=found.notes + notes)
        if found.factors is not None:
            factors = np.pad(found.factors, (0, len(cov) - len(report)), constant_values=1)
            cov = cov * np.outer(factors, factors)
    else:
        cov = draws.errors.T @ draws.errors / options.n_boot
    shift = np.zeros(len(cov)) if influence.shift is None else reported(influence.shift)
    joint = Uncertainty(bases, (cov + cov.T) / 2, shift, found.df, found.moments, draws)
    meat = found.meat[: matrix.width, : matrix.width]
    meat = meat if feedback is None else feedback @ meat @ feedback.T
    return joint, shapes.of_curves(design, work, meat), found
