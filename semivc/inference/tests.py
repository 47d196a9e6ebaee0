"""Tests of the shape of one curve, and of several curves and constants together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from semivc.core.linalg import Array
from semivc.inference import flatness
from semivc.inference.components import Components, departure, f_outcome, weighted
from semivc.inference.contrasts import Contrasts
from semivc.inference.errors.moments import ModelMoments
from semivc.inference.hazards import trend
from semivc.inference.record import Fit, Outcome
from semivc.inference.shapes import Shapes
from semivc.inference.subspaces import beyond, conditional, graded, split

# Each part's share of the level of a test, by the number of parts. The smoothest comes first.
# They are varied in docs/studies/constants.md.
_SHARES = {1: (1.0,), 2: (0.5, 0.5), 3: (0.35, 0.28, 0.37)}
# The share of the level, on top of those, that goes to a test of all the components alike.
_OMNIBUS = 0.01
_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(40)


def shape_test(fit: Fit, weights: Array, order: int, target: Array | None = None) -> Outcome:
    """Test that a combination of curves is zero (order 0), constant (1) or linear (2), once any
    `target` is taken from the coefficients of `Shapes`.

    The level, slope and wiggles of the *unsmoothed* curve are defined by the design alone, so
    choosing the smoothness from the data cannot distort the test. Each part is tested against
    its own sandwich variance, so that noise in one cannot hide an effect in another, and the
    p-values are combined. The statistic is the F that has the combined p-value.
    """
    if fit.tests.rule is not None and order == 2:
        return fit.tests.rule.test_linear(fit)
    if (found := _components(fit, weights, order, target)) is None:
        return Outcome(np.nan, np.nan)
    flat = trend.is_proportionality(fit, departure(fit.tests.shapes, weights, order)[0])
    df = _curve_df(fit, np.flatnonzero(weights))
    return _combined(fit, found, df, trend.SHARES if flat else None)


def joint_test(
    fit: Fit, domains: Sequence[int], matrix: Array, given: Array, target: Array
) -> Outcome:
    """Test that some combinations of the coefficients of `Shapes` are those of `target`, supposing
    that the `given` combinations are zero. It is `shape_test` for any constants and curves.
    `domains` has each curve's."""
    shapes = tested = fit.tests.shapes
    rows = matrix
    if flatness.leaves_no_direction(fit, np.vstack([matrix, given]), target):
        tested, rows, given, target = flatness.on_surface(fit, matrix, given, target)
    contrast, orders, curves = graded(tested, rows, domains)
    shares = trend.SHARES if not len(given) and trend.is_proportionality(fit, contrast) else None
    if shares:
        contrast, target = trend.sharpened(fit, contrast, target)
    contrast = conditional(contrast, given, tested.model_cov)
    moved = replace(tested, coef=tested.coef - target)
    if (found := weighted(moved, contrast, orders, curves)) is None:
        return Outcome(np.nan, np.nan)
    constants = shapes.owner < 0
    own = beyond(matrix[:, constants], np.zeros((0, constants.sum())))
    df, repeats = _combination_df(fit, _combinations(shapes, matrix, len(domains)))
    if len(own) and not matrix[matrix[:, constants].any(axis=1)][:, ~constants].any():
        own = np.pad(own, ((0, 0), (0, len(fit.params) - own.shape[1])))
        df = min(df, Contrasts.of_params(fit, own).joint_df)
    return _combined(fit, found, df, shares, repeats)


def _combinations(shapes: Shapes, matrix: Array, count: int) -> Array:
    """Orthonormal weights that span the combinations of curves in a hypothesis."""
    parts = [departure(shapes, weights, 0) for weights in np.eye(count)]
    found = []
    for order in range(3):
        own = [matrix @ picks[orders == order].T for picks, orders in parts]
        width = max(part.shape[1] for part in own)
        found.append(np.array([np.pad(a, ((0, 0), (0, width - a.shape[1]))).ravel() for a in own]))
    weights = np.hstack(found)
    return split(weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-300))[0]


def _combination_df(fit: Fit, weights: Array) -> tuple[float, float]:
    """The degrees of freedom of some combinations of curves together, where they have the most,
    and how many times over Box's test would count them.

    Those of the single curves would depend on a factor's contrasts.

    A sandwich's are those of the Wishart with the same total variance, whose trace over q
    combinations has q * df. But a cluster that lies in one level of a factor informs only one
    direction, and then the trace has 2q / (q + 1) * df: in a balanced design, exactly the clusters
    less the levels. No design has fewer, so that is what is allowed.
    """
    joint, used = fit.uncertainty, np.flatnonzero(np.abs(weights).sum(axis=0) > 1e-9)
    if len(used) > 1 and joint.local and set(used) <= set(joint.together):
        rows = np.pad(weights[:, list(joint.together)], ((0, 0), (len(fit.params), 0)))
        repeats = 1.0 if isinstance(joint.local[0], ModelMoments) else (len(rows) + 1) / 2
        return max(moments.joint(rows) for moments in joint.local), repeats
    if len(used) > 1 and isinstance(joint.moments, ModelMoments):
        nodes = min(joint.bases[j].n_nodes for j in used.tolist())
        rows = np.zeros((nodes, len(weights), len(joint.cov)))
        for j in used.tolist():
            values = joint.bases[j].matrix(fit.curves[j].df_points[:nodes])
            rows[:, :, joint.slices[j]] = weights[:, j, None] * values[:, None]
        return max(map(joint.moments.joint, rows)), 1.0
    return _curve_df(fit, used), 1.0


def _curve_df(fit: Fit, curves: Array) -> float:
    joint = fit.uncertainty
    return min((float(joint.df[joint.df_slice(j)].max()) for j in curves.tolist()), default=np.inf)


def _combined(
    fit: Fit, found: Components, df: float, shares: Sequence[float] | None, repeats: float = 1.0
) -> Outcome:
    def box(components: Components, part: Array | None = None) -> Outcome:
        plain = components.box(df, part)
        return (
            f_outcome(plain.statistic, plain.df_num, plain.df_denom / repeats)
            if repeats > 1
            else plain
        )

    whole = box(found)
    if fit.tests.shapes.pooled or np.isnan(whole.pvalue) or found.classical:
        return whole
    pvalues = np.array([box(found, part).pvalue for part in found.parts()])
    known = ~np.isnan(pvalues)
    pvalue = combined_pvalue(pvalues[known], shares if known.sum() == 2 else None)
    if fit.tests.shapes.omnibus:  # Many fast cycles, however plain, have almost no weight.
        pvalue = float(np.fmin(pvalue, box(found.unweighted()).pvalue / _OMNIBUS))
    return _with_pvalue(whole, pvalue)


def combined_pvalue(pvalues: Array, given: Sequence[float] | None = None) -> float:
    """The chance that up to three independent p-values have so small a weighted harmonic mean.

    Dependence, as under a wrong working covariance, hardly changes that mean's lower tail.
    """
    if not pvalues.min() > 1e-300:
        return float(pvalues.min())
    shares = np.array(given or _SHARES[len(pvalues)])
    return float(_exceeds(shares @ (1 / pvalues), shares))


def _exceeds(total: Array, shares: Array) -> Array:
    """The chance that the sum of shares / p exceeds `total`, for independent uniform p."""
    # Below `enough` the first p-value decides alone. Above it, integrate over its logarithm.
    enough = shares[0] / np.maximum(total - shares[1:].sum(), shares[0])
    if len(shares) == 1:
        return enough
    p = enough[..., None] ** _NODES
    rest = _exceeds(total[..., None] - shares[0] / p, shares[1:])
    return enough - np.log(enough) * ((p * rest) @ _NODE_WEIGHTS)


def _with_pvalue(whole: Outcome, pvalue: float) -> Outcome:
    """The F test that has this p-value, on the degrees of freedom of the whole curve's."""
    df_num, df_denom = whole.df_num, whole.df_denom
    if df_denom > 1e8:
        statistic = special.chdtri(df_num, pvalue) / df_num
    else:
        share = max(special.betaincinv(df_denom / 2, df_num / 2, pvalue), 1e-300)
        statistic = df_denom / df_num * (1 / share - 1)
    # A p-value that has underflowed has no quantile.
    usable = pvalue > 1e-300 and statistic < 1e290
    return Outcome(float(statistic) if usable else whole.statistic, pvalue, df_num, df_denom)


def excess_noise(fit: Fit, weights: Array) -> float:
    """The dispersion that the sandwich finds in the directions in which a curve could vary."""
    found = _components(fit, weights, 1)
    return np.nan if found is None else float(np.trace(found.cov) / found.weight.sum())


def _components(
    fit: Fit, weights: Array, order: int, target: Array | None = None
) -> Components | None:
    """The components of the departure from the null; None if the curve can make none."""
    shapes = fit.tests.shapes
    if order == 2 and 1 not in shapes.order[np.isin(shapes.owner, np.flatnonzero(weights))]:
        return None  # A cyclic curve cannot be a sloping line.
    rows, orders = departure(shapes, weights, order)
    target = np.zeros(len(shapes.coef)) if target is None else target
    if flatness.leaves_no_direction(fit, rows, target):
        shapes, *_, target = flatness.on_surface(fit, rows, rows[:0], target)
        rows, orders = departure(shapes, weights, order)
    if trend.is_proportionality(fit, rows):
        rows, target = trend.sharpened(fit, rows, target)
    return weighted(replace(shapes, coef=shapes.coef - target), rows, orders, 1)
