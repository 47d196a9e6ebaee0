"""Pointwise intervals and simultaneous bands for curves, their combinations and predictions."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import special

from semivc.core import linalg, spectral
from semivc.core.design import Covariates, Terms
from semivc.core.linalg import Array
from semivc.inference.curves import Interval
from semivc.inference.record import Fit
from semivc.smoothing.smooth import GRID

_DRAWS = 20_000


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
        hats, part = joint.bases[j].between(fit.curves[j].df_points, at), joint.slices[j]
        variance = linalg.quadratic_rows(joint.bases[j].matrix(at), joint.cov[part, part])
        share = weights[j] ** 2 * np.abs(variance) + 1e-300
        total += share * (values[..., joint.df_slice(j)] @ hats)
        shares += share
    return total / shares


def _se(contrast: Array, cov: Array) -> Array:
    return np.sqrt(np.maximum(linalg.quadratic_rows(contrast, cov), 0))


@functools.lru_cache(maxsize=1)
def _noise(seed: int, count: int) -> Array:
    return np.random.default_rng(seed).standard_normal((count, _DRAWS), np.float32)


def _correlated_noise(cov: Array, seed: int, floor: float) -> tuple[Array, Array]:
    """Two factors whose product has columns drawn with the correlations of `cov`."""
    values, vectors = spectral.eigh(np.clip(linalg.unit_diagonal(cov)[0], -1, 1))
    kept = values > floor * values[-1]
    vectors, sizes = vectors[:, kept].astype(np.float32), np.sqrt(values[kept]).astype(np.float32)
    # The symmetric root is unique, so equal problems draw equal paths whatever their units.
    return vectors * sizes, vectors.T @ _noise(seed, max(len(cov), GRID))[: len(cov)]


def _supremum_tail(contrast: Array, cov: Array, alpha: float, seed: int) -> float:
    """The one-sided normal tail, at each point, that gives joint coverage 1 - alpha."""
    if len(contrast) <= GRID:
        loadings, noise = _correlated_noise(contrast @ cov @ contrast.T, seed, 1e-7)
    else:
        # With many points it is cheaper to draw the coefficients.
        used = contrast.any(axis=0)
        contrast, cov = contrast[:, used], cov[np.ix_(used, used)]
        root, noise = _correlated_noise(cov, seed, 1e-10)
        loadings = (contrast * np.sqrt(np.abs(np.diag(cov)))) @ root
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    loadings = loadings.astype(np.float32)
    largest = [np.abs(loadings @ part).max(axis=0) for part in np.split(noise, 20, axis=1)]
    critical = float(np.quantile(largest, 1 - alpha))
    return min(float(special.ndtr(-critical)), alpha / 2)


def _borrowing(fit: Fit, contrast: Array, across: Array, df: Array, gain: Array) -> Array:
    """The factor on standard errors that borrow `gain` degrees of freedom.

    At the edge of the data a sandwich rests on a row or two, and its t quantile is useless. So
    its ratio to the model's variance is shrunk to the average over the support (`across`).
    """
    joint, k = fit.uncertainty, fit.uncertainty.n_params
    assert joint.model_cov is not None
    both = joint.cov[k:, k:], joint.model_cov

    def ratio(rows: Array) -> Array:
        robust, model = (_se(rows[:, k:], cov) + 1e-100 for cov in both)
        return (robust / model) ** 2

    return np.sqrt(1 + gain / (df + gain) * (ratio(across).mean() / ratio(contrast) - 1))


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
    se, kinds = _se(contrast, joint.cov), {type(joint.bases[j]): fit.curves[j] for j in used}
    grid = np.concatenate([curve.basis.cover(curve.support, at) for curve in kinds.values()])
    df = 1 / np.maximum(_between_nodes(fit, weights, at, 1 / joint.df), 1e-12)
    best = max(joint.df[joint.df_slice(j)].max() for j in used)
    gain = np.maximum(min(joint.bases[used[0]].least_df, best) - df, 0)
    # Satterthwaite's t is too heavy far out, unless all clusters count equally.
    own, pooled = (
        np.maximum(each, np.minimum(each + simultaneous, fit.cluster_sizes[0] - 1))
        for each in (df, df + gain)
    )
    if joint.draws is not None:
        points = grid if simultaneous else at
        across = _contrast(fit, combination, points, deriv)
        scale = _between_nodes(fit, weights, points, joint.draws.ratios)
        errors = joint.draws.errors @ across.T
        t = np.abs(errors) / np.maximum(scale * np.sqrt((errors**2).mean(axis=0)), 1e-300)
        critical = np.quantile(t.max(axis=1) if simultaneous else t, 1 - alpha, axis=0)
        # Multipliers cannot mimic the sandwich's noise where few clusters inform the curve.
        tail = special.stdtr(fit.cluster_sizes[0] - 1, -np.minimum(critical, 30))
    elif simultaneous:
        tail = _supremum_tail(_contrast(fit, combination, grid, deriv), joint.cov, alpha, seed)
    else:
        tail = alpha / 2
    critical = t_quantile(own, tail)
    if gain.any() and joint.model_cov is not None:
        factor = _borrowing(fit, contrast, _contrast(fit, combination, grid, deriv), df, gain)
        critical = np.minimum(critical, factor * t_quantile(pooled, tail))
    centre = estimate + contrast @ joint.shift
    lower, upper = centre - critical * se, centre + critical * se
    return Interval(estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate))


def _places(fit: Fit, x: Covariates, terms: Terms) -> list[Array]:
    """Where each curve is evaluated for these rows."""
    index = fit.index_values(x)
    return [terms.domains[i].points(index) for i in terms.curve_index]


def linear_predictor(fit: Fit, x: Covariates, terms: Terms) -> Array:
    """The population-level predictor, with the offset."""
    eta = x.offset + x.constant @ fit.params[: x.constant.shape[1]]
    if fit.level is not None:
        eta += fit.level.value
    for j, points in enumerate(_places(fit, x, terms)):
        eta = eta + x.varying[:, j] * fit.curve(j, points)
    return eta


def _beyond_constants(fit: Fit, x: Covariates, terms: Terms) -> Array:
    """The predictor's derivative in any index coefficients, and then in the curves'."""
    places, parts = _places(fit, x, terms), [x.single]
    if fit.index_frame is not None:
        link = fit.curves[0]
        slope = link.basis.evaluate(link.coef, places[0], 1)[:, None]
        parts = [slope * (x.single - _index_motion(fit, places[0]))]
    bases = enumerate(zip(fit.uncertainty.bases, places))
    return np.hstack(parts + [x.varying[:, [j]] * basis.matrix(at) for j, (basis, at) in bases])


def predictor_contrast(fit: Fit, x: Covariates, terms: Terms, weights: Any = None) -> Array:
    """The (n, P) map from the joint vector to the linear predictor, or some (m, n) `weights`
    times it. It is dense: pass few rows."""
    parts = x.constant, _beyond_constants(fit, x, terms)
    contrast = np.hstack(parts if weights is None else [weights @ part for part in parts])
    if fit.level is not None:
        totals = 1.0 if weights is None else weights @ np.ones((len(x.offset), 1))
        contrast -= totals * fit.level.contrast
    return contrast


def predictor_errors(fit: Fit, x: Covariates, terms: Terms) -> tuple[Array, Array]:
    """Standard error and bias correction of the linear predictor."""
    joint = fit.uncertainty
    se, shift = np.empty(len(x.offset)), np.empty(len(x.offset))
    for rows in linalg.runs(len(se), 500_000 // len(joint.cov)):
        contrast = predictor_contrast(fit, x.take(rows), terms)
        se[rows], shift[rows] = _se(contrast, joint.cov), contrast @ joint.shift
    return (se if fit.level is None else np.sqrt(se**2 + fit.level.variance)), shift
