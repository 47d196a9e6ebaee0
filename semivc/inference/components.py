"""A departure from a null hypothesis on curves, as weighted components, and Box's test of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.inference.record import Outcome
from semivc.inference.shapes import Shapes

# How many degrees of freedom one F test looks at. It is varied in docs/studies/constants.md.
_WIGGLE_DF = 3.0


@dataclass(frozen=True)
class Components:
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

    def unweighted(self) -> Components:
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


def weighted(shapes: Shapes, contrast: Array, orders: Array, curves: int) -> Components | None:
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
    return Components(z, cov, weight, orders[: len(rows)], roughness)


def _component_weights(roughness: Array, wiggles: int, total: float) -> Array:
    """Weights 1 / (1 + t * roughness), with t set so that the wiggles' sum to `total`."""
    if min(wiggles, len(roughness)) <= total:
        return np.ones(len(roughness))
    relative = roughness / roughness[min(wiggles, len(roughness)) - 1]
    log_t = optimize.brentq(
        lambda log_t: (1 / (1 + np.exp(log_t) * relative[:wiggles])).sum() - total, -80, 10
    )
    return 1 / (1 + np.exp(log_t) * relative)
