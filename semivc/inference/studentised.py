"""The distribution of a curve's value over its standard error.

It is Student's t. But at the edge of the data a sandwich rests on a row or two, and its t quantile
is useless. There its ratio to the model's variance is shrunk to the average over the support,
which lends it degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts, t_quantile
from semivc.inference.record import Fit
from semivc.smoothing.smooth import GRID


def _covariances(fit: Fit) -> tuple[slice, Array, Array]:
    """The columns that the model's covariance covers, and the sandwich's and the model's there."""
    robust, model = fit.uncertainty.cov, fit.uncertainty.model_cov
    assert model is not None
    own = slice(len(robust) - len(model), len(robust))
    return own, robust[own, own], model


def _ratio(fit: Fit, matrix: Array) -> Array:
    """The sandwich's variance of each contrast over the model's."""
    own, *both = _covariances(fit)
    robust, model = (np.abs(linalg.quadratic_rows(matrix[:, own], cov)) + 1e-200 for cov in both)
    return robust / model


def _over_support(fit: Fit, matrix: Array) -> tuple[Array, list[Array]]:
    """As each row's combination moves over the curves' supports: the mean of its `_ratio`, and
    the places at which it is best known."""
    joint, k = fit.uncertainty, len(fit.params)
    grids = [curve.basis.grid(curve.support) for curve in fit.curves]
    grids = [grid[np.linspace(0, len(grid) - 1, GRID).astype(int)] for grid in grids]
    # A basis sums to one, so a row's sum over a curve is its weight on that curve.
    weights = np.column_stack([matrix[:, own].sum(axis=1) for own in joint.slices])
    values = np.zeros((GRID, len(grids), len(joint.cov)))
    for j, (basis, grid, own) in enumerate(zip(joint.bases, grids, joint.slices)):
        values[:, j, own] = basis.matrix(grid)
    constants = np.pad(matrix[:, :k], ((0, 0), (0, len(joint.cov) - k)))
    own, *both = _covariances(fit)

    def variances(cov: Array) -> Array:
        moving, fixed = values[:, :, own] @ cov, constants[:, own]
        curves = moving @ linalg.transpose(values[:, :, own])
        total = np.einsum("ra,gab,rb->gr", weights, curves, weights)
        total += 2 * (moving @ fixed.T * weights.T).sum(axis=1) + linalg.quadratic_rows(fixed, cov)
        return np.abs(total) + 1e-200

    robust, model = map(variances, both)
    return (robust / model).mean(axis=0), [grid[model.argmin(axis=0)] for grid in grids]


@dataclass(frozen=True)
class Studentised:
    """The narrower of t on `df`, and `factor` times t on `pooled` degrees of freedom."""

    df: Array
    pooled: Array
    factor: Array

    @classmethod
    def plain(cls, df: Array) -> Studentised:
        """Student's t itself."""
        return cls(df, df, np.ones(df.shape))

    @classmethod
    def of(
        cls, found: Contrasts, held: Contrasts | None = None, across: Array | None = None
    ) -> Studentised:
        """For contrasts of the curves' values. Others, such as slopes, give the values whose
        degrees of freedom are `held` to be theirs, and their own matrix `across` the support."""
        fit, joint, held = found.fit, found.fit.uncertainty, held or found
        df = np.minimum(held.df, 1e12)
        used = [j for j, own in enumerate(joint.slices) if found.matrix[:, own].any()]
        if joint.model_cov is None or not used or not found.places:
            return cls.plain(df)
        least, older = joint.bases[used[0]].least_df, len(joint.model_cov) < len(joint.cov)
        if not (short := df < least).any() or (older and across is None):
            return cls.plain(df)
        # No more can be lent than there is where the data are richest.
        if across is None:
            usual, places = _over_support(fit, rows := found.matrix[short])
            best = Contrasts(fit, np.zeros(len(rows)), rows, places).sampling_df
        else:
            usual = _ratio(fit, across).mean()
            best = np.max([joint.df[joint.df_slice(j)].max() for j in used])
        gain, factor = np.zeros(len(df)), np.ones(len(df))
        gain[short] = np.maximum(np.minimum(best, least) - df[short], 0)
        pull = (gain / (df + gain))[short]
        factor[short] = np.sqrt(1 + pull * (usual / _ratio(fit, found.matrix[short]) - 1))
        return cls(df, df + gain, factor)

    def far_out(self, fit: Fit) -> Studentised:
        """For a simultaneous band, where Satterthwaite's t is too heavy unless all the clusters
        count equally."""
        most = fit.statistics.between_df
        df, pooled = (np.maximum(a, np.minimum(a + 1, most)) for a in (self.df, self.pooled))
        return replace(self, df=df, pooled=pooled)

    def quantile(self, tail: Array | float) -> Array:
        """The value that is exceeded with probability `tail`."""
        own = t_quantile(self.df, tail)
        if not (self.pooled > self.df).any():
            return own
        return np.minimum(own, self.factor * t_quantile(self.pooled, tail))

    def tail(self, t: Array) -> Array:
        """The inverse of `quantile`, for t's size."""
        both = (self.df, np.abs(t)), (self.pooled, np.abs(t) / self.factor)
        return np.minimum(*(special.stdtr(np.minimum(df, 1e12), -size) for df, size in both))
