"""Pointwise intervals and simultaneous bands for curves, their combinations and predictions."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.inference.curves import DF_POINTS, Interval
from semivc.inference.record import Fit

_DRAWS, _GRID = 20_000, 101


def t_quantile(df: Array | float, tail: Array | float) -> Array:
    """The value that Student's t exceeds with probability `tail`."""
    return -special.stdtrit(np.minimum(df, 1e12), tail)


def _index_motion(fit: Fit, at: Array) -> Array:
    """How the point `at` of a single index moves with each index coefficient."""
    frame = fit.index_frame
    assert frame is not None
    origin = frame.centre @ fit.params[-len(frame.centre) :]
    return frame.centre + np.outer(at - origin, frame.stretch)


def _contrast(fit: Fit, combination: Array, at: Array, deriv: int) -> Array:
    """The (points, P) map from the joint vector to a combination."""
    joint, weights = fit.uncertainty, combination[len(fit.params) :]
    contrast = np.zeros((len(at), len(joint.cov)))
    contrast[:, : len(fit.params)] = combination[: len(fit.params)] * (deriv == 0)
    for j in np.flatnonzero(weights).tolist():
        contrast[:, joint.slices[j]] = weights[j] * joint.bases[j].matrix(at, deriv)
    if fit.index_frame is not None:
        link, k = fit.curves[0], joint.n_params
        motion = link.basis.evaluate(link.coef, at, deriv + 1)[:, None] * _index_motion(fit, at)
        motion += deriv * np.outer(
            link.basis.evaluate(link.coef, at, deriv), fit.index_frame.stretch
        )
        contrast[:, k - motion.shape[1] : k] -= weights[0] * motion
    return contrast


def _between_nodes(fit: Fit, weights: Array, at: Array, values: Array) -> Array:
    """Interpolate (..., contrasts) `values`, held at each curve's nodes, and average them
    over a combination's curves in proportion to their variances."""
    joint, total, shares = (
        fit.uncertainty,
        np.zeros((*values.shape[:-1], len(at))),
        np.zeros(len(at)),
    )
    for j in np.flatnonzero(weights).tolist():
        nodes, part = fit.curves[j].df_points, joint.slices[j]
        hats = np.stack([np.interp(at, nodes, row) for row in np.eye(DF_POINTS)])
        variance = linalg.quadratic_rows(joint.bases[j].matrix(at), joint.cov[part, part])
        share = weights[j] ** 2 * np.abs(variance) + 1e-300
        total += share * (values[..., joint.df_slice(j)] @ hats)
        shares += share
    return total / shares


def _se(contrast: Array, cov: Array) -> Array:
    return np.sqrt(np.maximum(linalg.quadratic_rows(contrast, cov), 0))


@functools.lru_cache(maxsize=1)
def _noise(seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal((_GRID, _DRAWS), np.float32)


def _supremum_tail(contrast: Array, cov: Array, alpha: float, seed: int) -> float:
    """The one-sided normal tail, at each point, that gives joint coverage 1 - alpha."""
    local = contrast @ cov @ contrast.T
    values, vectors = np.linalg.eigh(np.clip(linalg.unit_diagonal(local)[0], -1, 1))
    kept = values > 1e-7 * values[-1]
    vectors, sizes = vectors[:, kept].astype(np.float32), np.sqrt(values[kept]).astype(np.float32)
    # The symmetric root is unique, so equal problems draw equal paths whatever their units.
    paths = (vectors * sizes) @ (vectors.T @ _noise(seed))
    critical = float(np.quantile(np.abs(paths).max(axis=0), 1 - alpha))
    return min(float(special.ndtr(-critical)), alpha / 2)


def band(
    fit: Fit, combination: Array, at: Array, alpha: float, simultaneous: bool, deriv: int, seed: int
) -> Interval:
    """A band for a combination, which has a weight for each parameter and then each curve.

    A simultaneous band holds over the curve's whole support, stretched to include `at`.
    """
    constants, weights = np.split(combination, [len(fit.params)])
    used, joint = np.flatnonzero(weights).tolist(), fit.uncertainty
    estimate = np.full(len(at), constants @ fit.params * (deriv == 0))
    for j in used:
        estimate += weights[j] * fit.curve(j, at, deriv)
    if fit.rule is not None and not deriv and not constants.any():
        se, half = (abs(weights[0]) * a for a in fit.rule.half_width(at, alpha, simultaneous))
        return Interval(estimate, se, estimate - half, estimate + half)

    contrast = _contrast(fit, combination, at, deriv)
    se, support = _se(contrast, joint.cov), fit.curves[used[0]].support
    grid = np.linspace(min(support[0], at.min()), max(support[1], at.max()), _GRID)
    df = 1 / np.maximum(_between_nodes(fit, weights, at, 1 / joint.df), 1e-12)
    if simultaneous:
        # Satterthwaite's t is too heavy this far out, unless all clusters count equally.
        df = np.maximum(df, np.minimum(df + 1, fit.cluster_sizes[0] - 1))
    if joint.draws is not None:
        points = grid if simultaneous else at
        across = _contrast(fit, combination, points, deriv)
        scale = _between_nodes(fit, weights, points, joint.draws.ratios)
        t = np.abs(joint.draws.errors @ across.T) / np.maximum(
            scale * _se(across, joint.cov), 1e-300
        )
        critical = np.quantile(t.max(axis=1) if simultaneous else t, 1 - alpha, axis=0)
        # Multipliers cannot mimic the sandwich's noise where few clusters inform the curve.
        tail = special.stdtr(fit.cluster_sizes[0] - 1, -np.minimum(critical, 30))
    elif simultaneous:
        tail = _supremum_tail(_contrast(fit, combination, grid, deriv), joint.cov, alpha, seed)
    else:
        tail = alpha / 2
    critical = t_quantile(df, tail)
    centre = estimate + contrast @ joint.shift
    lower, upper = centre - critical * se, centre + critical * se
    return Interval(estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate))


def linear_predictor(fit: Fit, x: Covariates, curve_index: tuple[int, ...]) -> Array:
    """The population-level predictor, with the offset."""
    index = fit.index_values(x)
    eta = x.offset + x.constant @ fit.params[: x.constant.shape[1]]
    if fit.level is not None:
        eta += fit.level.value
    for j, i in enumerate(curve_index):
        eta = eta + x.varying[:, j] * fit.curve(j, index[:, i])
    return eta


def predictor_errors(fit: Fit, x: Covariates, curve_index: tuple[int, ...]) -> tuple[Array, Array]:
    """Standard error and bias correction of the linear predictor."""
    joint, k = fit.uncertainty, x.constant.shape[1]
    se, shift = np.empty(len(x.offset)), np.empty(len(x.offset))
    step = max(500_000 // len(joint.cov), 1)
    for rows in (slice(a, a + step) for a in range(0, len(se), step)):
        part = x.take(rows)
        index = fit.index_values(part)
        contrast = np.zeros((len(part.offset), len(joint.cov)))
        contrast[:, :k] = part.constant
        for j, i in enumerate(curve_index):
            contrast[:, joint.slices[j]] = part.varying[:, [j]] * joint.bases[j].matrix(index[:, i])
        if fit.index_frame is not None:
            link = fit.curves[0]
            slope = link.basis.evaluate(link.coef, index[:, 0], 1)[:, None]
            contrast[:, k : joint.n_params] = slope * (
                part.single - _index_motion(fit, index[:, 0])
            )
        if fit.level is not None:
            contrast -= fit.level.contrast
        se[rows], shift[rows] = _se(contrast, joint.cov), contrast @ joint.shift
    return (se if fit.level is None else np.sqrt(se**2 + fit.level.variance)), shift
