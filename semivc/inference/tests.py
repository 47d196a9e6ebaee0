"""Tests of a curve's shape, and of linear restrictions on the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts
from semivc.inference.errors.moments import ModelMoments
from semivc.inference.record import Fit, Outcome
from semivc.inference.shapes import Shapes
from semivc.inference.subspaces import beyond, conditional, graded, split

# How many degrees of freedom one F test looks at. Both constants are varied in
# docs/studies/constants.md.
_WIGGLE_DF = 3.0
# Each part's share of the level of a test, by the number of parts. The smoothest comes first.
_SHARES = {1: (1.0,), 2: (0.5, 0.5), 3: (0.35, 0.28, 0.37)}
# The share of the level, on top of those, that goes to a test of all the components alike.
_OMNIBUS = 0.01
_NODES, _NODE_WEIGHTS = special.roots_sh_legendre(40)


@dataclass(frozen=True)
class _Components:
    """A departure from the null in weighted components, smoothest first.

    Under the working model they are uncorrelated, with `weight` as their unscaled variances.
    `order` is 0 for the level, 1 for a slope and 2 for a wiggle.
    """

    z: Array
    cov: Array
    weight: Array
    order: Array
    roughness: Array

    def parts(self) -> list[Array]:
        """The level, the slopes and the wiggles; or the smoothest wiggle and the rest."""
        # A cyclic curve's sine and cosine are about equally smooth, and stay together.
        kinds = self.order if self.order[0] < 2 else self.roughness > 3 * self.roughness[0]
        return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def box(self, df: float, part: Array | None = None) -> Outcome:
        """Box's F: the sum of some squared components over its sandwich expectation."""
        part = np.arange(len(self.z)) if part is None else part
        z, cov, weight = self.z[part], self.cov[np.ix_(part, part)], self.weight[part]
        if not np.trace(cov) > 0:
            return Outcome(np.nan, np.nan)
        df_num = max(np.trace(cov) ** 2 / (cov**2).sum(), 1.0)
        if np.isfinite(df):
            # Noise in the sandwich spreads its eigenvalues; Huynh and Feldt's formula undoes that.
            undone = ((df + 1) * df_num - 2) / max(df - df_num, 1e-9)
            df_num = max(df_num, min(undone, weight.sum() ** 2 / (weight**2).sum()))
        return f_outcome(z @ z / np.trace(cov), df_num, df * df_num)

    def unweighted(self) -> _Components:
        """The same with the roughest counting as much as the smoothest."""
        sd = np.sqrt(self.weight)
        return replace(self, z=self.z / sd, cov=self.cov / np.outer(sd, sd), weight=sd / sd)

    @property
    def classical(self) -> bool:
        """Whether they are few and the errors model-based, as in an analysis of variance."""
        spherical = np.eye(len(self.z)) * self.cov[0, 0]
        few = len(self.z) <= _WIGGLE_DF
        return few and np.allclose(self.cov, spherical, 0, 1e-5 * self.cov[0, 0])


def f_outcome(statistic: float, df_num: float, df_denom: float) -> Outcome:
    """An F test. Infinite `df_denom` makes it a chi-squared test."""
    pvalue = special.fdtrc(df_num, min(df_denom, 1e10), statistic)
    return Outcome(float(statistic), float(pvalue), float(df_num), float(df_denom))


def shape_test(fit: Fit, weights: Array, order: int) -> Outcome:
    """Test that a combination of curves is zero (order 0), constant (1) or linear (2).

    The level, slope and wiggles of the *unsmoothed* curve are defined by the design alone, so
    choosing the smoothness from the data cannot distort the test. Each part is tested against
    its own sandwich variance, so that noise in one cannot hide an effect in another, and the
    p-values are combined. The statistic is the F that has the combined p-value.
    """
    if fit.tests.rule is not None and order == 2:
        return fit.tests.rule.test_linear(fit)
    if (found := _components(fit, weights, order)) is None:
        return Outcome(np.nan, np.nan)
    return _combined(fit, found, _curve_df(fit, np.flatnonzero(weights)))


def joint_test(
    fit: Fit, domains: Sequence[int], matrix: Array, given: Array, target: Array
) -> Outcome:
    """Test that some combinations of the coefficients of `Shapes` are those of `target`, supposing
    that the `given` combinations are zero. It is `shape_test` for any constants and curves.
    `domains` has each curve's."""
    shapes = fit.tests.shapes
    contrast, orders, curves = graded(shapes, matrix, domains)
    contrast = conditional(contrast, given, shapes.model_cov)
    moved = replace(shapes, coef=shapes.coef - target)
    if (found := _weighted(moved, contrast, orders, curves)) is None:
        return Outcome(np.nan, np.nan)
    constants = shapes.owner < 0
    own = beyond(matrix[:, constants], np.zeros((0, constants.sum())))
    df = _combination_df(fit, _combinations(shapes, matrix, len(domains)))
    if len(own) and not matrix[matrix[:, constants].any(axis=1)][:, ~constants].any():
        own = np.pad(own, ((0, 0), (0, len(fit.params) - own.shape[1])))
        df = min(df, Contrasts.of_params(fit, own).joint_df)
    return _combined(fit, found, df)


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


def _combination_df(fit: Fit, weights: Array) -> float:
    """The degrees of freedom of some combinations of curves together, where they have the most.

    Those of the single curves would depend on a factor's contrasts.
    """
    joint, used = fit.uncertainty, np.flatnonzero(np.abs(weights).sum(axis=0) > 1e-9)
    if len(used) > 1 and joint.local and set(used) <= set(joint.together):
        rows = np.pad(weights[:, list(joint.together)], ((0, 0), (len(fit.params), 0)))
        return max(moments.joint(rows) for moments in joint.local)
    if len(used) > 1 and isinstance(joint.moments, ModelMoments):
        nodes = min(joint.bases[j].n_nodes for j in used.tolist())
        rows = np.zeros((nodes, len(weights), len(joint.cov)))
        for j in used.tolist():
            values = joint.bases[j].matrix(fit.curves[j].df_points[:nodes])
            rows[:, :, joint.slices[j]] = weights[:, j, None] * values[:, None]
        return max(map(joint.moments.joint, rows))
    return _curve_df(fit, used)


def _curve_df(fit: Fit, curves: Array) -> float:
    joint = fit.uncertainty
    return min((float(joint.df[joint.df_slice(j)].max()) for j in curves.tolist()), default=np.inf)


def _combined(fit: Fit, found: _Components, df: float) -> Outcome:
    whole = found.box(df)
    if fit.tests.shapes.pooled or np.isnan(whole.pvalue) or found.classical:
        return whole
    pvalues = np.array([found.box(df, part).pvalue for part in found.parts()])
    pvalue = combined_pvalue(pvalues[~np.isnan(pvalues)])
    if fit.tests.shapes.omnibus:  # Many fast cycles, however plain, have almost no weight.
        pvalue = float(np.fmin(pvalue, found.unweighted().box(df).pvalue / _OMNIBUS))
    return _with_pvalue(whole, pvalue)


def combined_pvalue(pvalues: Array) -> float:
    """The chance that up to three independent p-values have so small a weighted harmonic mean.

    Dependence, as under a wrong working covariance, hardly changes that mean's lower tail.
    """
    if not pvalues.min() > 1e-300:
        return float(pvalues.min())
    shares = np.array(_SHARES[len(pvalues)])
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


def departure(shapes: Shapes, weights: Array, order: int) -> tuple[Array, Array]:
    """The map to a combination's coefficients of at least this order, and their orders.

    Curves line up within each order, though one may lack a level or the wiggles.
    """
    used, blocks, orders = np.flatnonzero(weights), [], []
    for kind in range(order, 3):
        columns = [np.flatnonzero((shapes.owner == j) & (shapes.order == kind)) for j in used]
        block = np.zeros((max(map(len, columns)), len(shapes.coef)))
        for j, own in zip(used, columns):
            block[np.arange(len(own)), own] = weights[j]
        blocks.append(block)
        orders += [kind] * len(block)
    return np.concatenate(blocks), np.array(orders, int)


def _components(fit: Fit, weights: Array, order: int) -> _Components | None:
    """The components of the departure from the null; None if the curve can make none."""
    shapes = fit.tests.surface if fit.tests.surface and order < 2 else fit.tests.shapes
    if order == 2 and 1 not in shapes.order[np.isin(shapes.owner, np.flatnonzero(weights))]:
        return None  # A cyclic curve cannot be a sloping line.
    return _weighted(shapes, *departure(shapes, weights, order), 1)


def _weighted(shapes: Shapes, contrast: Array, orders: Array, curves: int) -> _Components | None:
    """The components of some contrasts, whose wiggles amount to so many `curves`.

    The level is estimated as if there were no slope or wiggles, and a slope as if there were
    no wiggles, just as a parametric model would.
    """
    half = linalg.root(contrast @ shapes.model_cov @ contrast.T) if len(orders) else contrast
    if not half.size:
        return None
    wiggle, norms = orders == 2, np.maximum(np.linalg.norm(half, axis=1), 1e-300)
    whitener = spectral.pinv(half / norms[:, None]) / norms
    lines = np.linalg.qr(whitener[:, ~wiggle])[0].T
    _, rough, axes = spectral.svd(half * wiggle[:, None])
    weight = _component_weights(rough**2, int(wiggle.sum()), curves * _WIGGLE_DF)
    smoothest_first = np.arange(len(axes) - len(lines))[::-1]
    weight = np.concatenate([np.ones(len(lines)), weight[smoothest_first]])
    axes = np.concatenate([lines, axes[smoothest_first]])
    rows = (axes * np.sqrt(weight)[:, None]) @ whitener @ contrast
    roughness = np.pad(rough[smoothest_first] ** 2, (len(lines), 0))
    z, cov = rows @ shapes.coef, rows @ shapes.cov @ rows.T
    return _Components(z, cov, weight, orders[: len(rows)], roughness)


def _component_weights(roughness: Array, wiggles: int, total: float) -> Array:
    """Weights 1 / (1 + t * roughness), with t set so that the wiggles' sum to `total`."""
    if min(wiggles, len(roughness)) <= total:
        return np.ones(len(roughness))
    relative = roughness / roughness[min(wiggles, len(roughness)) - 1]
    log_t = optimize.brentq(
        lambda log_t: (1 / (1 + np.exp(log_t) * relative[:wiggles])).sum() - total, -80, 10
    )
    return 1 / (1 + np.exp(log_t) * relative)
