"""Errors for a true likelihood, which allow for its variances, thresholds and other parameters."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.base import gram_of
from semivc.covariance.components import Component
from semivc.engine.marginal.fitting import MarginalFit
from semivc.inference.errors.clustering import signed_ways
from semivc.inference.errors.sandwich import Linearisation
from semivc.inference.record import Nuisance


def linearisation(design: Design, work: MarginalFit) -> Linearisation:
    """The regression that the sandwich sees, whose cluster scores are the likelihood's own with
    the parameters profiled out. Thresholds add a column for the level that they carry."""
    iterate, linear, clusters = work.iterate, work.linear, design.clusters
    level = int(iterate.x.centred)

    def rows(block: Block) -> Array:
        if not level:
            return work.white_rows(block)
        ones = linear.covariance.whiten(block, block.take(linear.root_weights))
        return np.concatenate([work.white_rows(block), ones], axis=2)

    gram = gram_of(rows, clusters.blocks(work.matrix.width + level))
    # Leverages are those of this regression under the fit's own penalty.
    last = gram[len(gram) - level :, len(gram) - level :]
    fitted = block_diag(work.solution.fitted_cov, 1 / last)
    change = gram - block_diag(work.normal.gram, last)
    size = 1 / linalg.unit_diagonal(gram)[1]
    fitted, change = fitted * np.outer(size, size), change / np.outer(size, size)
    fitted = np.linalg.solve(np.eye(len(gram)) + fitted @ change, fitted) / np.outer(size, size)
    loadings = np.pad(work.scale * iterate.hessian.regression, ((0, 0), (0, level)))
    scores = iterate.integrator.parameter_scores(iterate.point)
    return Linearisation(
        clusters, rows, work.white_resid, gram, (fitted + fitted.T) / 2, nuisance=(scores, loadings)
    )


def parameter_errors(
    design: Design, options: Options, work: MarginalFit, bread: Array, meat: Array, report: Array
) -> Nuisance:
    """The parameters' errors, given the coefficients' sandwich and the map that reports them.

    A parameter errs by its own score, and by the regression of the coefficients' errors.
    """
    iterate, regression, width = work.iterate, work.regression, work.matrix.width
    cov, cov_type = bread @ meat[:width, :width] @ bread.T, options.cov_type
    own, across = iterate.hessian.cov, np.zeros(regression.T.shape)
    if cov_type != "model" and len(own) and not design.terms.crossed:
        scores = iterate.integrator.parameter_scores(iterate.point)
        squares = np.zeros(own.shape)
        for grouping, sign in signed_ways(design):
            sums = grouping.sum(scores)
            factor = sign * (1 if cov_type == "CR0" else len(sums) / max(len(sums) - 1, 1))
            squares += factor * sums.T @ sums
            across += factor * iterate.x.project(
                iterate.point.gradient[:, None] * sums[grouping.codes]
            )
        across = work.scale * bread @ (across - iterate.hessian.regression.T @ squares) @ own
        own = own @ squares @ own
    mixed, k = regression @ across, work.matrix.n_constant
    across = across - cov @ regression.T
    across = np.concatenate([report @ across[:k], across[k:]])
    own = own + regression @ cov @ regression.T - mixed - mixed.T
    return Nuisance(work.parameters, own, across, work.moves, iterate.integrator.count)


def components(work: MarginalFit, nuisance: Nuisance) -> tuple[tuple[Component, ...], float | None]:
    """The family's reported parameters, and the scale's error if that was estimated."""
    family = work.family
    errors = np.sqrt(np.abs(np.diag(nuisance.cov)))[: len(family.parameters)]
    rows = tuple(Component(name, *pair) for name, pair in family.reported(errors).items())
    return rows, None if family.unit_scale or not len(errors) else family.scale * float(errors[0])
