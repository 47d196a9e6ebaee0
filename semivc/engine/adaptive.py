"""Letting a curve's smoothness vary along its index, where the cross-products call for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.penalised import PenalisedSolver
from semivc.smoothing.curvature import CurvaturePrior

# A curve with fewer degrees of freedom of wiggle than this cannot show where it bends most.
_FEWEST = 3.0
# Prior variances to try, relative to the noise in the best determined wiggle.
_VARIANCES = np.exp(np.arange(-1, 24, 0.8))


def _evidence(information: Array, score: Array, maps: Array) -> tuple[Array, Array]:
    """The least REML deviance under each prior, and the variance that gives it.

    `information` and `score` are in units of the noise, and `maps` holds the priors' roots.
    """
    sizes, axes = np.linalg.eigh(linalg.transpose(maps) @ information @ maps)
    squares = ((score @ maps)[:, None] @ axes) ** 2
    variances = _VARIANCES / sizes[:, -1:]
    spread = 1 + variances[:, :, None] * np.maximum(sizes, 0)[:, None]
    deviances = np.log(spread).sum(axis=2) - variances * (squares / spread).sum(axis=2)
    best = np.arange(len(maps)), deviances.argmin(axis=1)
    return deviances[best], variances[best]


def _reshaping(prior: CurvaturePrior, information: Array, score: Array) -> Array | None:
    """The root of a better prior for one curve's wiggles, unless the default is the likelier.

    Its log stretch is the posterior mean over the rivals, which is steadier than the best one.
    """
    stretches, maps, odds = prior.rivals
    deviances, variances = _evidence(information, score, maps)
    weights = odds * np.exp((deviances.min() - deviances) / 2)
    weights /= weights.sum()
    if weights[0] > 0.5:
        return None
    return prior.relative(np.exp(weights @ np.log(stretches))) * np.exp(
        weights @ np.log(variances) / 2
    )


def adapted(
    solver: PenalisedSolver, priors: Sequence[CurvaturePrior | None], noise: float
) -> PenalisedSolver | None:
    """A solver whose penalties suit each curve's shape, or None if the present ones do.

    `solver` has been run, `priors` has an entry for each curve, and `noise` is the dispersion.
    """
    space, ridge, problem = solver.space, solver.ridge, solver.problem
    coef, shares = solver.inner @ problem.score, solver.shares
    change, curves = np.eye(len(coef)), []
    for j in space.penalised:
        own, prior = space.wiggles(j), priors[j]
        if prior is None or shares[own].sum() < (1 if prior.tilt else _FEWEST):
            continue
        # What the data say of this curve, with the other terms integrated out.
        precision = linalg.inverse(solver.inner[np.ix_(own, own)])[0]
        information = (precision - np.diag(ridge[own])) / noise
        if (root := _reshaping(prior, information, precision @ coef[own] / noise)) is not None:
            change[np.ix_(own, own)] = root
            curves.append(j)
    if not curves:
        return None
    result = PenalisedSolver(replace(space, matrix=space.matrix @ change))
    reference = replace(problem, gram=change.T @ problem.gram @ change).reference
    assert solver.log_penalty is not None
    restart = np.log(noise / reference)
    result.log_penalty = np.where(np.isin(space.group_owner, curves), restart, solver.log_penalty)
    result.inflated_scale = solver.inflated_scale
    return result
