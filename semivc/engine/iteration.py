"""The loop that the estimators share: a working linear model, its smoother and its covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import linalg, progress
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.base import Covariance, Residuals
from semivc.engine import failures
from semivc.engine.working import (
    NormalEquations,
    Solver,
    WorkingFit,
    WorkingModel,
    cross_products,
    known_scale,
    linearise,
    normal_equations,
)
from semivc.smoothing.matrix import ModelMatrix

# Moment estimates of a working covariance may never settle, and need not: any V is valid.
_COVARIANCE_UPDATES = 30
# The relative change in V still to come at which iteration stops.
SETTLED = 2e-5


def _cancelling_part(normal: NormalEquations, lines: Array) -> Array | None:
    """The parametric fit, if it is so close that the residual sum of squares would cancel."""
    score = lines.T @ normal.score
    coef = linalg.pseudo_inverse(lines.T @ normal.gram @ lines) @ score
    return lines @ coef if coef @ score > (1 - 1e-4) * normal.total else None


def iterate(
    design: Design,
    options: Options,
    matrix: ModelMatrix,
    solver: Solver,
    start: WorkingModel | None = None,
    *,
    steps: int | None = None,
    hold_covariance: bool = False,
) -> WorkingFit:
    """Alternate the smoother, the covariance and (if not Gaussian) the working response.

    With random effects the response is linearised at the cluster-level predictor, which is
    penalised quasi-likelihood; with a working correlation it is a GEE.
    """
    family, scale = design.family, known_scale(design, options)
    following = start or linearise(design)
    products, base, settled, converged = None, None, False, False
    for step in range(steps or options.maxiter):
        progress.tick()
        linear, covariance = following, following.covariance
        fresh = products is None or not family.linear
        if products is None or fresh:
            products, base = cross_products(matrix, linear), None
        normal = normal_equations(products, covariance, scale)
        if fresh and (base := _cancelling_part(normal, solver.lines)) is not None:
            products = cross_products(matrix, linear, base)
            normal = normal_equations(products, covariance, scale)
        try:
            solution = solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(design, linear.eta) from None
        if base is not None:
            solution = replace(solution, coef=solution.coef + base)
        fitted = matrix @ solution.coef
        spent = step >= _COVARIANCE_UPDATES and not design.terms.random
        held = hold_covariance or spent or not covariance.n_params
        if converged := settled or (family.linear and held):
            break
        resid, settled = (linear.response - fitted) * linear.root_weights, True
        # A GLM's first residuals reflect its starting values more than its data.
        if not held and (family.linear or step or start):
            updated = covariance.estimate(
                Residuals(resid, solution.edf, scale, solution.fitted_cov), products
            )
            # The mean depends on V, and V on the mean, only to the order edf / clusters.
            feedback = min(1.0, max(solution.edf, 1.0) / len(design.clusters))
            settled, covariance = updated.distance(covariance) * feedback < SETTLED, updated
        if family.linear:
            following = replace(linear, covariance=covariance)
            continue
        eta = design.x.offset + fitted + covariance.cluster_part(resid)
        following, change = _advance(design, covariance, linear.eta, eta)
        settled = settled and change < 1e-5
    if base is not None:
        score = normal.score + normal.gram @ base
        normal = replace(normal, score=score, total=normal.total + base @ (score + normal.score))
    if steps is not None:
        converged = settled or converged
    elif not family.linear:
        failures.check(design, design.x.offset + fitted, following.eta, converged)
    return WorkingFit(matrix, linear, normal, solution, fitted, converged, following)


def _advance(
    design: Design, covariance: Covariance, old: Array, new: Array
) -> tuple[WorkingModel, float]:
    """Step towards `new` as far as the mean stays valid; also give the full step's size."""
    unit = 1.0 if design.family.unit_scale else max(float(np.abs(old).mean()), 1e-300)
    change = float(np.abs(new - old).max()) / unit
    for _ in range(40):
        linear = linearise(design, covariance, new)
        if np.isfinite(linear.root_weights).all() and np.isfinite(linear.response).all():
            return linear, change
        new = (old + new) / 2
    raise failures.out_of_range(design)
