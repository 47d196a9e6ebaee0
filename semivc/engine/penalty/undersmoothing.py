"""The centre of a band: curves flexible enough to have little bias.

REML trades bias against variance, and may flatten a curve altogether, so a band around its
estimate would miss. The constants are empirical: docs/studies/constants.md varies each.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.penalty.penalised import PenalisedSolution, Spectrum
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

# The centre has this many times the wiggles' degrees of freedom, and this many more.
_DF_FACTOR, _DF_ADDED = 1.4, 2.5
# A penalty is plausible if its REML deviance is within this of the least: a 95% interval.
_DEVIANCE_LIMIT = 4.0
# The roughest plausible fit of a smooth curve has up to about this many degrees of freedom more
# than the best. Any excess suggests a feature that REML smoothed away, and counts this many times.
_USUAL_EXCESS, _EXCESS_FACTOR = 1.7, 3.0
# The gain stops once a degree of freedom costs this many times the variance that it did,
# though not before this share of it.
_VARIANCE_RATIO, _LEAST_GAIN = 1.5, 0.3
# The share of the prior's bias variance that a band allows for. The prior's rough part, which
# dominates between visits, is there for kinks, and few curves have one in every gap.
_BIAS_SHARE = 0.3


def _roughest_plausible(found: Spectrum, trial: Array, edf: Array, noise: float) -> float:
    """The degrees of freedom of the roughest fit that REML does not reject."""
    total = found.sizes + trial[:, None]
    deviance = (np.log(total / trial[:, None]) - found.squares / total / noise).sum(axis=1)
    lowest = np.minimum.accumulate(deviance)
    return float(np.interp(-lowest[-1] - _DEVIANCE_LIMIT, -lowest, edf))


def _variance_limit(found: Spectrum, values: Array, shares: Array, current: float) -> float:
    """The degrees of freedom beyond which the curve would swing in the gaps between the data.

    Where data are spread evenly, each costs about the same variance over the grid at which the
    components have these `values`. One that is known only from jitter in the visits costs more.
    """
    edf, weights = shares.sum(axis=1)[::-1], shares[::-1] ** 2
    variance = weights @ ((values**2).mean(axis=0) / found.sizes) / weights.sum(axis=1)
    highest = np.maximum.accumulate(variance * (edf >= current))
    return float(np.interp(_VARIANCE_RATIO * np.interp(current, edf, variance), highest, edf))


def _centre_penalty(
    solution: PenalisedSolution, matrix: ModelMatrix, noise: float, baselines: Array
) -> Array:
    """The penalty of the centre."""
    ridge, grids = solution.ridge.copy(), {}
    for found in solution.spectra(baselines):
        own, basis = solution.space.wiggles(found.curve), cast(Smooth, matrix.bases[found.curve])
        trial = np.geomspace(1e-11, 1, 120) * found.sizes[-1]
        shares = found.sizes / (found.sizes + trial[:, None])
        edf, current = shares.sum(axis=1), float(solution.shares[own].sum())
        wanted = _DF_FACTOR * current + _DF_ADDED
        if solution.solver.penalty is None:
            excess = _roughest_plausible(found, trial, edf, noise) - current - _USUAL_EXCESS
            wanted += _EXCESS_FACTOR * np.clip(excess, 0, 2) * min(current, 1)
        if id(basis) not in grids:
            grids[id(basis)] = basis.matrix(basis.grid(basis.extent, max(41, basis.size)))
        values = grids[id(basis)] @ found.shapes[matrix.slices[found.curve]]
        limit = _variance_limit(found, values, shares, current)
        most = max(limit, current + _LEAST_GAIN * (wanted - current))
        wanted = min(wanted, most, edf[0] - 0.25)
        before, after = np.exp(np.interp([-current, -wanted], -edf, np.log(trial)))
        # Every direction is loosened alike, and none stays stiffer than an even penalty.
        alike = min(after / before, 1) if np.ptp(ridge[own]) else 1
        ridge[own] = np.minimum(ridge[own] * alike, after)
    return ridge


def undersmoothed(
    solution: PenalisedSolution, matrix: ModelMatrix, noise: float, baselines: Array
) -> tuple[Array, Array]:
    """The map from the curves' scores to the centre, and the covariance of the bias that is left.

    That bias matters only where data are lacking. `noise` is the dispersion, and `baselines` are
    the design's.
    """
    ridge, curves = _centre_penalty(solution, matrix, noise, baselines), solution.space.owner >= 0
    to = solution.space.matrix[matrix.n_constant :, curves]
    half = to @ linalg.inverse((solution.problem.gram + np.diag(ridge))[np.ix_(curves, curves)])[0]
    if solution.solver.penalty is not None:
        return half @ to.T, np.zeros((len(to), len(to)))  # A fixed penalty is no prior.
    pull = ridge**2 / np.maximum(solution.ridge, 1e-300)
    return half @ to.T, _BIAS_SHARE * noise * (half * pull[curves]) @ half.T
