"""Errors for a true likelihood, which allow for its variances, thresholds and other parameters."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from semivc.core import spectral
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.components import Component
from semivc.engine.working import WorkingFit
from semivc.inference.errors.clustering import weighted_scores
from semivc.inference.record import Nuisance


def parameter_errors(
    design: Design, options: Options, work: WorkingFit, bread: Array, cov: Array, report: Array
) -> Nuisance | None:
    """The parameters' errors, given the reported coefficients' `cov` and the map that reports them.

    A parameter errs by its own score, and by its regression on the coefficients' errors.
    """
    if (profiled := work.profiled) is None:
        return None
    regression, cov_type = profiled.regression, options.cov_type
    if design.terms.single:
        back = block_diag(spectral.pinv(report), np.eye(len(cov) - len(report)))
        cov = back @ cov @ back.T
    own, across = profiled.cov, np.zeros(regression.T.shape)
    if cov_type != "model" and len(own) and not design.terms.one_block:
        scores = profiled.scores()
        weighted = weighted_scores(design, options, scores)
        squares, across = scores.T @ weighted, profiled.with_coefficients(weighted)
        across = work.scale * bread @ (across - profiled.centred_regression.T @ squares) @ own
        own = own @ (squares + profiled.precision) @ own  # The penalty stands for smoothing bias.
    mixed, k = regression @ across, work.matrix.n_constant
    across = across - cov @ regression.T
    across = np.concatenate([report @ across[:k], across[k:]])
    own = own + regression @ cov @ regression.T - mixed - mixed.T
    carried = profiled.centred_regression - regression
    carried = np.hstack([carried[:, :k] @ spectral.pinv(report), carried[:, k:]])
    return Nuisance(profiled.estimate, own, across, profiled.moves, profiled.nodes, carried)


def components(family: Family, nuisance: Nuisance) -> tuple[tuple[Component, ...], float | None]:
    """A fitted family's reported parameters, and the scale's error if that was estimated."""
    errors = np.sqrt(np.abs(np.diag(nuisance.cov)))[: len(family.parameters)]
    rows = tuple(Component(name, *pair) for name, pair in family.reported(errors).items())
    return rows, None if family.known_scale or not len(errors) else family.scale * float(errors[0])
