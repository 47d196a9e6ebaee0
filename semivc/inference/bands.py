"""Pointwise intervals and simultaneous bands for curves, their combinations and predictions."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from semivc.core import linalg, spectral
from semivc.core.design import Covariates, Terms
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts
from semivc.inference.curves import Curve, Interval
from semivc.inference.record import Fit
from semivc.inference.studentised import Studentised
from semivc.smoothing.smooth import GRID

# The Monte Carlo error of a 95% band's coverage is sqrt(0.05 * 0.95 / _DRAWS) = 0.0015.
_DRAWS = 20_000


def _middle(curve: Curve, count: int) -> Array:
    """A central point of a curve, so many times."""
    return curve.df_points[np.full(count, len(curve.df_points) // 2)]


def _places(fit: Fit, at: Array) -> list[Array]:
    """The points for each curve. Those of a curve mean nothing to a surface, or the reverse."""
    return [at if c.basis.dimension == at.ndim else _middle(c, len(at)) for c in fit.curves]


@dataclass(frozen=True)
class Anchor:
    """What is added at every point of a band: a `value`, its `contrast` on the joint vector, and
    the curves of other indices, on which that may draw."""

    value: float
    contrast: Array
    elsewhere: tuple[int, ...]

    def added_to(self, found: Contrasts) -> Contrasts:
        """Some contrasts plus this. The other curves lend the degrees of freedom of a middle."""
        places = list(found.places)
        for j in self.elsewhere:
            places[j] = _middle(found.fit.curves[j], len(found.estimate))
        return Contrasts(
            found.fit, found.estimate + self.value, found.matrix + self.contrast, places
        )


def _index_motion(fit: Fit, at: Array) -> Array:
    """How the point `at` of a single index moves with each index coefficient."""
    frame = fit.index_frame
    assert frame is not None
    origin = frame.centre @ fit.params[-len(frame.centre) :]
    return frame.centre + np.outer(at - origin, frame.stretch)


def _held(fit: Fit, combination: Array, at: Array, deriv: int) -> Array:
    """The (points, P) map from the joint vector to a combination, with any single index held."""
    joint, weights = fit.uncertainty, combination[len(fit.params) :]
    contrast = np.zeros((len(at), len(joint.cov)))
    contrast[:, : len(fit.params)] = 0.0 if deriv else combination[: len(fit.params)]
    for j in np.flatnonzero(weights).tolist():
        contrast[:, joint.slices[j]] = weights[j] * joint.bases[j].matrix(at, deriv)
    return contrast


def values(fit: Fit, combination: Array, at: Array, deriv: int) -> Array:
    """A combination at some points. It has a weight for each parameter and then each curve."""
    constants, weights = np.split(combination, [len(fit.params)])
    estimate = np.full(len(at), 0.0 if deriv else constants @ fit.params)
    for j in np.flatnonzero(weights).tolist():
        estimate += weights[j] * fit.curve(j, at, deriv)
    return estimate


def _contrasts(fit: Fit, combination: Array, at: Array, deriv: int, estimate: Array) -> Contrasts:
    """`_held`, with the index free to move."""
    contrast = _held(fit, combination, at, deriv)
    frame, k = fit.index_frame, len(fit.params)
    for j in [j for j in frame.curves if combination[k + j]] if frame else ():
        assert frame is not None
        curve, moves = fit.curves[j], _index_motion(fit, at) - frame.centred * frame.centre
        motion = curve.basis.evaluate(curve.coef, at, deriv + 1)[:, None] * moves
        motion += deriv * np.outer(curve.basis.evaluate(curve.coef, at, deriv), frame.stretch)
        contrast[:, k - motion.shape[1] : k] -= combination[k + j] * motion
    return Contrasts(fit, estimate, contrast, _places(fit, at))


def curve_contrast(fit: Fit, combination: Array, at: Array) -> Array:
    """The (points, P) map from the joint vector to a combination's values."""
    return _contrasts(fit, combination, at, 0, np.zeros(len(at))).matrix


def sums(fit: Fit, combination: Array, at: Array, weights: Array, deriv: int = 0) -> Contrasts:
    """The sums of a combination's values that the (sums, points) `weights` give."""
    matrix, width = 0, len(fit.uncertainty.cov)
    for part in linalg.runs(len(at), 500_000 // width):
        own = _contrasts(fit, combination, at[part], deriv, np.zeros(len(at[part])))
        matrix += weights[:, part] @ own.matrix
    return Contrasts(fit, weights @ values(fit, combination, at, deriv), np.array(matrix))


def pointwise_df(fit: Fit, combination: Array, at: Array) -> Array:
    """The degrees of freedom that a band gives a combination, or its slope, at some points."""
    return Contrasts(fit, np.zeros(len(at)), _held(fit, combination, at, 0), _places(fit, at)).df


@functools.lru_cache(maxsize=1)
def _noise(seed: int, count: int) -> Array:
    return np.random.default_rng(seed).standard_normal((count, _DRAWS), np.float32)


def _correlated_noise(cov: Array, seed: int, floor: float) -> tuple[Array, Array]:
    """Two factors whose product has columns drawn with the correlations of `cov`."""
    squares, vectors = spectral.eigh(np.clip(linalg.unit_diagonal(cov)[0], -1, 1))
    kept = squares > floor * squares[-1]
    vectors, sizes = vectors[:, kept].astype(np.float32), np.sqrt(squares[kept]).astype(np.float32)
    # The symmetric root is unique, so equal problems draw equal paths whatever their units.
    return vectors * sizes, vectors.T @ _noise(seed, max(len(cov), GRID))[: len(cov)]


def supremum_tail(contrast: Array, cov: Array, alpha: float, seed: int) -> float:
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


def band(
    fit: Fit,
    combination: Array,
    at: Array,
    alpha: float,
    simultaneous: bool,
    deriv: int,
    seed: int,
    anchor: Anchor | None = None,
) -> Interval:
    """A band for a combination, which has a weight for each parameter and then each curve.

    A simultaneous band holds over the curve's whole support, stretched to include `at`.
    """
    constants, weights = np.split(combination, [len(fit.params)])
    used, joint = np.flatnonzero(weights).tolist(), fit.uncertainty
    estimate = values(fit, combination, at, deriv)
    if fit.tests.rule is not None and not deriv and not constants.any():
        se, half = (abs(weights[0]) * a for a in fit.tests.rule.half_width(at, alpha, simultaneous))
        return Interval(estimate, se, estimate - half, estimate + half)

    found = _contrasts(fit, combination, at, deriv, estimate)
    kinds = {type(joint.bases[j]): fit.curves[j] for j in used}
    grid = np.concatenate([c.with_detail(c.basis.cover(c.support, at)) for c in kinds.values()])
    across = _contrasts(fit, combination, grid, deriv, np.zeros(len(grid)))
    # Those of the curves' own values serve for their slopes, and for the movement of an index.
    held = replace(found, matrix=_held(fit, combination, at, 0))
    if anchor is not None and not deriv:
        found, across, held = map(anchor.added_to, (found, across, held))
        estimate = found.estimate
    reference = Studentised.of(found, held, across.matrix)
    reference = reference.far_out(fit) if simultaneous else reference
    if (t := (across if simultaneous else found).bootstrap_t) is not None:
        critical = np.quantile(t.max(axis=1) if simultaneous else t, 1 - alpha, axis=0)
        # Multipliers cannot mimic the sandwich's noise where few clusters inform the curve.
        tail = special.stdtr(fit.statistics.between_df, -np.minimum(critical, 30))
    else:
        tail = supremum_tail(across.matrix, joint.cov, alpha, seed) if simultaneous else alpha / 2
    critical = reference.quantile(tail)
    centre = estimate + found.shift
    lower, upper = centre - critical * found.se, centre + critical * found.se
    return Interval(estimate, found.se, np.minimum(lower, estimate), np.maximum(upper, estimate))


def places(fit: Fit, x: Covariates, terms: Terms) -> list[Array]:
    """Where each curve is evaluated for these rows."""
    index = fit.index_values(x)
    return [terms.domains[i].points(index) for i in terms.curve_index]


def linear_predictor(fit: Fit, x: Covariates, terms: Terms) -> Array:
    """The population-level predictor, with the offset."""
    eta = x.offset + x.constant @ fit.params[: x.constant.shape[1]]
    if fit.level is not None:
        eta += fit.level.value
    for j, points in enumerate(places(fit, x, terms)):
        eta = eta + x.varying[:, j] * fit.curve(j, points)
    return eta


def _beyond_constants(fit: Fit, x: Covariates, terms: Terms) -> Array:
    """The predictor's derivative in any index coefficients, and then in the curves'."""
    at, parts = places(fit, x, terms), [x.single]
    if fit.index_frame is not None:
        motion = _index_motion(fit, at[fit.index_frame.curves[0]])
        parts = [fit.index_slope(x)[:, None] * (x.single - motion)]
    domains = dict(zip(terms.curve_index, zip(fit.uncertainty.bases, at)))
    heights = {i: basis.matrix(own) for i, (basis, own) in domains.items()}
    return np.hstack(
        parts + [x.varying[:, [j]] * heights[i] for j, i in enumerate(terms.curve_index)]
    )


def predictor_contrast(fit: Fit, x: Covariates, terms: Terms, weights: Any = None) -> Array:
    """The (n, P) map from the joint vector to the linear predictor, or some (m, n) `weights`
    times it. It is dense: pass few rows."""
    parts = x.constant, _beyond_constants(fit, x, terms)
    contrast = np.hstack(parts if weights is None else [weights @ part for part in parts])
    if fit.level is not None:
        totals = 1.0 if weights is None else weights @ np.ones((len(x.offset), 1))
        contrast -= totals * fit.level.contrast
    return contrast


def predictor_errors(fit: Fit, x: Covariates, terms: Terms, eta: Array) -> Array:
    """The linear predictor's standard errors and bias corrections, and then the fields of its
    `Studentised`: (5, n)."""
    errors = np.empty((5, len(eta)))
    for rows in linalg.runs(len(eta), 500_000 // max(len(fit.uncertainty.cov), 1)):
        contrast = predictor_contrast(fit, part := x.take(rows), terms)
        if fit.level is not None:
            contrast = np.pad(contrast, ((0, 0), (0, 1)), constant_values=1)
        found = Contrasts(fit, eta[rows], contrast, places(fit, part, terms))
        t = Studentised.of(found)
        errors[:, rows] = found.se, found.shift, t.df, t.pooled, t.factor
    return errors
