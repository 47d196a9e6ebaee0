"""The fits that errors rest on, which allow for the bias of smoothing.

REML's choice of smoothness ignores its own error, and may flatten a curve altogether. So a band
is the Bayesian one (Wahba 1983) under the posterior *mean* of the prior's covariance and not its
mode, as in the adjusted intervals of Morris and Tang (2011), with the sandwich in place of its
sampling part. docs/methods.md derives it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.penalty.penalised import Doubt, penalised
from semivc.engine.penalty.unsmoothed import gradient_of, stiffening
from semivc.engine.working import WorkingFit, join
from semivc.smoothing.evidence import Rivals

# Constants are protected against any roughness that a test at this level would not reject.
_LEVEL = 0.01


@dataclass(frozen=True)
class Allowance:
    """The coefficients that intervals are centred on, and the second moments of their bias.

    Attributes
    ----------
    bread : (P, P) array
        The map from the score to those coefficients.
    shift : (P,) array
        Their distance from the estimates. It is zero for the constants.
    bias : (P, P) array
        The second moments of the bias, of which `of_curves` is left if the constants are known.
    """

    bread: Array
    shift: Array
    bias: Array
    of_curves: Array


def _posterior(
    gram: Array, free: Array, wiggles: Sequence[Array], noise: float
) -> tuple[Array, Array]:
    """The bread, and the variance of the bias, when `wiggles` have standard normal coefficients."""
    to = np.hstack([free, *wiggles])
    ridge = noise * (np.arange(to.shape[1]) >= free.shape[1])
    half = to @ linalg.inverse(linalg.congruent(to.T, gram) + np.diag(ridge))[0]
    return half @ to.T, noise * (half * ridge) @ half.T


def allowance(
    work: WorkingFit, doubts: Sequence[Doubt], noise: float, unseen: Array | None = None
) -> Allowance:
    """The allowance for the curves that have `doubts`. `noise` is the dispersion, and `unseen`
    any variance of the score that the curves' sandwich misses.

    A constant whose covariate follows the index takes up whatever a curve's smoothing leaves out,
    and hides it from REML (Rice 1986; Speckman 1988). So the constants' errors come from the
    roughest curves that the data allow. They stay centred on the estimates, and so include the
    distance to that fit.
    """
    solution, k = penalised(work), work.matrix.n_constant
    space = solution.space
    if not doubts:
        none = np.zeros(solution.bread.shape)
        return Allowance(solution.bread, np.zeros(len(none)), none, none[k:, k:])
    row, bends = stiffening(work, space), space.order == 2
    gram = work.normal.gram + np.outer(row, row)
    # Every fit reproduces the straight lines, so they are set aside.
    coef = space.matrix[:, bends] @ (solution.inner @ solution.problem.score)[bends]
    score = gram @ coef + gradient_of(work, space)

    def root_of(doubt: Doubt, prior: Callable[[Rivals], Array]) -> Array:
        if solution.solver.chooses(doubt.curve):
            return prior(doubt.rivals)
        # A fixed penalty may be the rougher.
        own = np.diag(np.sqrt(noise / solution.ridge[space.wiggles(doubt.curve)]))
        return linalg.compress(np.hstack([prior(doubt.rivals), own]).T).T

    def wiggles(prior: Callable[[Rivals], Array], rows: slice) -> list[Array]:
        return [doubt.wiggles[rows] @ root_of(doubt, prior) for doubt in doubts]

    lines = space.matrix[k:, (space.owner >= 0) & (space.order < 2)]
    curves, of_curves = _posterior(gram[k:, k:], lines, wiggles(Rivals.mean, slice(k, None)), noise)
    if unseen is not None:
        of_curves += linalg.congruent(curves, unseen[k:, k:])
    shift, bias = np.pad(curves @ score[k:] - coef[k:], (k, 0)), np.pad(of_curves, (k, 0))
    if not k:
        return Allowance(curves, shift, bias, of_curves)
    roughest = wiggles(lambda rivals: rivals.upper(special.chdtri(1, _LEVEL)), slice(None))
    bread, of_constants = _posterior(gram, space.lines, roughest, noise)
    distance = bread[:k] @ score
    follows = np.vstack([np.eye(k), -curves @ gram[k:, :k]])
    bias += linalg.congruent(follows, of_constants[:k, :k] + np.outer(distance, distance))
    return Allowance(join(gram, bread[:k], curves), shift, bias, of_curves)
