"""Tests of a curve's shape, and of linear restrictions on the parameters."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.inference.curves import Uncertainty
from semivc.inference.record import Fit, Outcome
from semivc.inference.sandwich import joint_df

# How many degrees of freedom of wiggle a test looks at, smoothest first.
_WIGGLE_DF = 3.0


def f_outcome(statistic: float, df_num: float, df_denom: float) -> Outcome:
    """An F test. Infinite `df_denom` makes it a chi-squared test."""
    pvalue = special.fdtrc(df_num, min(df_denom, 1e10), statistic)
    return Outcome(float(statistic), float(pvalue), float(df_num), float(df_denom))


def shape_test(fit: Fit, weights: Array, order: int) -> Outcome:
    """Test that a combination of curves is zero (order 0), constant (1) or linear (2).

    The statistic is a weighted sum of squared components of the *unsmoothed* curve, with
    weights that depend on the design alone. So choosing the smoothness from the data
    cannot distort its level. Dividing by its sandwich expectation gives Box's F.
    """
    if fit.rule is not None and order == 2:
        return fit.rule.test_linear(fit)

    z, cov, weight = _components(fit, weights, order)
    if not np.trace(cov) > 0:
        return Outcome(np.nan, np.nan)
    joint = fit.uncertainty
    df = min(float(joint.df[joint.df_slice(j)].max()) for j in np.flatnonzero(weights).tolist())
    df_num = np.trace(cov) ** 2 / (cov**2).sum()
    if np.isfinite(df):
        # Noise in the sandwich spreads its eigenvalues; Huynh and Feldt's formula undoes that.
        undone = ((df + 1) * df_num - 2) / max(df - df_num, 1e-9)
        df_num = max(df_num, min(undone, weight.sum() ** 2 / (weight**2).sum()))
    return f_outcome(z @ z / np.trace(cov), df_num, df * df_num)


def excess_noise(fit: Fit, weights: Array) -> float:
    """The dispersion that the sandwich finds in the directions in which a curve could vary."""
    _, cov, weight = _components(fit, weights, 1)
    return float(np.trace(cov) / weight.sum())


def _components(fit: Fit, weights: Array, order: int) -> tuple[Array, Array, Array]:
    """Weighted components of the departure from the null, their covariance, and the weights.

    Under the working model they are uncorrelated, with the weights as unscaled variances.
    """
    shapes = fit.surface if fit.surface and order < 2 else fit.shapes
    used = np.flatnonzero(weights)
    tested = [np.flatnonzero((shapes.owner == j) & (shapes.order >= order)) for j in used]
    if not any(map(len, tested)):
        return np.zeros(0), np.eye(0), np.zeros(0)
    # Curves line up by level, slope and wiggles, though one may lack a level or the wiggles.
    slots = [shapes.order[columns[:1]] + np.arange(len(columns)) for columns in tested]
    filled = np.unique(np.concatenate(slots))
    contrast, wiggle = np.zeros((len(filled), len(shapes.coef))), np.zeros(len(filled), bool)
    for j, columns, slot in zip(used, tested, slots):
        contrast[slot - filled[0], columns] = weights[j]
        wiggle[slot - filled[0]] = shapes.order[columns] == 2

    half = linalg.root(contrast @ shapes.model_cov @ contrast.T)
    _, rough, axes = np.linalg.svd(half * wiggle[:, None])
    norms = np.linalg.norm(half, axis=1)
    weight = _component_weights(rough**2, int(wiggle.sum()))
    rows = (
        (axes * np.sqrt(weight)[:, None]) @ np.linalg.pinv(half / norms[:, None]) / norms @ contrast
    )
    return rows @ shapes.coef, rows @ shapes.cov @ rows.T, weight


def _component_weights(roughness: Array, wiggles: int) -> Array:
    """Weights 1 / (1 + t * roughness), with t set so that the wiggles' sum to `_WIGGLE_DF`."""
    if wiggles <= _WIGGLE_DF:
        return np.ones(len(roughness))
    relative = roughness / roughness[min(wiggles, len(roughness)) - 1]
    log_t = optimize.brentq(
        lambda log_t: (1 / (1 + np.exp(log_t) * relative[:wiggles])).sum() - _WIGGLE_DF, -80, 10
    )
    return 1 / (1 + np.exp(log_t) * relative)


def restriction_df(joint: Uncertainty, contrast: Array) -> float:
    """Degrees of freedom of the estimated covariance of some combinations of parameters."""
    involved = np.flatnonzero(np.abs(contrast).sum(axis=0))
    if joint.moments is None or len(involved) == 1:
        return float(joint.df[involved].min())
    return joint_df(joint.moments, contrast)
