"""Errors and degrees of freedom of contrasts. Tests, predictions, bands and margins all come here.

A contrast is a row of weights on the *joint vector*: the parameters, then each curve's
coefficients, then any nuisance parameters, then any average of fixed effects. A row may stop after
the parameters, or after the curves.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.inference.record import Fit


def t_quantile(df: Array | float, tail: Array | float) -> Array:
    """The value that Student's t exceeds with probability `tail`."""
    df = np.minimum(df, 1e12)
    if np.ndim(tail) or np.size(df) <= 2500:
        return -special.stdtrit(df, tail)
    # Its logarithm is so nearly linear in 1 / df that a table is right to five digits.
    knots = np.linspace(1e-6, 1 / np.sqrt(np.nanmin(df, initial=1e10)), 500) ** 2
    return np.exp(np.interp(1 / df, knots, np.log(-special.stdtrit(1 / knots, tail))))


def joint_cov(fit: Fit) -> Array:
    """The covariance of the whole joint vector."""
    cov, nuisance = fit.uncertainty.cov, fit.variances.nuisance
    if nuisance is not None:
        cov = np.block([[cov, nuisance.across], [nuisance.across.T, nuisance.cov]])
    return (
        cov if fit.level is None else linalg.block_diagonal(cov, np.array([[fit.level.variance]]))
    )


@dataclass(frozen=True)
class Contrasts:
    """Estimates with their contrasts, or for a nonlinear function its gradients, as `matrix`.

    `places` says where each row evaluates each curve, if that is one point.
    """

    fit: Fit
    estimate: Array
    matrix: Array
    places: Sequence[Array] = ()

    @classmethod
    def of_params(cls, fit: Fit, matrix: Array) -> Contrasts:
        """Combinations of the parameters."""
        return cls(fit, matrix @ fit.params, matrix)

    def take(self, rows: Array | slice) -> Contrasts:
        """Some of them."""
        places = [at[rows] for at in self.places]
        return replace(self, estimate=self.estimate[rows], matrix=self.matrix[rows], places=places)

    def pieces(self) -> Iterator[Contrasts]:
        """All of them, few enough at a time that copies of their weights or draws stay small."""
        draws = self.fit.uncertainty.draws
        width = max(self.matrix.shape[1], 0 if draws is None else len(draws.errors))
        return map(self.take, linalg.chunks(max(len(self.matrix), 1), width))

    @cached_property
    def _cov(self) -> Array:
        width, cov = self.matrix.shape[1], self.fit.uncertainty.cov
        return (cov if width <= len(cov) else joint_cov(self.fit))[:width, :width]

    @property
    def cov(self) -> Array:
        """The estimates' covariance."""
        return self.matrix @ self._cov @ self.matrix.T

    @cached_property
    def se(self) -> Array:
        """Their standard errors."""
        se = np.sqrt(np.maximum(linalg.quadratic_rows(self.matrix, self._cov), 0))
        return np.where(self.errorless, np.nan, se)

    @property
    def errorless(self) -> Array:
        """Marks those whose whole variance is hidden from the sandwich."""
        if not (own := list(self.fit.remarks.errorless)):
            return np.zeros(len(self.matrix), bool)
        others = np.delete(self.matrix, own, axis=1)
        return np.logical_and(self.matrix.any(axis=1), ~others.any(axis=1))

    @cached_property
    def _on_coefficients(self) -> Array:
        """The weights on the parameters and the curves, with those that thresholds pass on."""
        width, nuisance = len(self.fit.uncertainty.cov), self.fit.variances.nuisance
        own, rest = np.hsplit(self.matrix, [width])
        if nuisance is None or nuisance.carried is None or not rest.size:
            return own
        return own + rest[:, : len(nuisance.cov)] @ nuisance.carried

    @property
    def shift(self) -> Array:
        """Their bias corrections. Intervals are centred at the estimates plus these."""
        return self._on_coefficients @ self.fit.uncertainty.shift[: self.matrix.shape[1]]

    def _variance(self, part: slice | Array) -> Array:
        return np.abs(linalg.quadratic_rows(self.matrix[:, part], self._cov[part][:, part]))

    def _tabulated(self, wanted: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For the parameters and for each curve, if their columns are `wanted`: their entries of
        `Uncertainty.df`, the (entries, rows) weights that average those, and the variance that
        they add to each row, were all these parts uncorrelated."""
        joint, k = self.fit.uncertainty, len(self.fit.params)
        if wanted[:k].any():
            shares = self.matrix[:, :k].T ** 2 * np.abs(np.diag(self._cov)[:k, None])
            yield slice(k), shares / np.maximum(shares.sum(axis=0), 1e-300), shares.sum(axis=0)
        for j, part in enumerate(joint.slices):
            if wanted[part].any() and self.matrix[:, part].any():
                yield joint.df_slice(j), self._nearness(j), self._variance(part)

    def _nearness(self, curve: int) -> Array:
        """The (points, rows) weights that interpolate a curve's tabulated points for each row."""
        joint, points = self.fit.uncertainty, self.fit.curves[curve].df_points
        basis = joint.bases[curve]
        if self.places:
            return basis.between(points, self.places[curve])
        weights = basis.between(points, basis.peaks) @ np.abs(self.matrix[:, joint.slices[curve]]).T
        return weights / np.maximum(weights.sum(axis=0), 1e-300)

    def _exact_part(self) -> tuple[Array, Array]:
        """The columns that the fit's moments cover, and 1 / df of their part of each row."""
        joint, k, width = self.fit.uncertainty, len(self.fit.params), self.matrix.shape[1]
        own = self.matrix[:, :k]
        if (nuisance := self.fit.variances.nuisance) and width > len(joint.cov):
            # Thresholds move with the constants, and would cancel what a far origin adds to them.
            slopes = linalg.pseudo_inverse(joint.cov[:k, :k]) @ nuisance.across[:k]
            own = own + self.matrix[:, len(joint.cov) :] @ slopes.T
        if joint.local and self.places:
            parts, noise = [joint.slices[j] for j in joint.together], np.zeros(len(own))
            # A basis sums to one, so a row's sum over a curve is its weight on that curve.
            own = np.column_stack([own, *(self.matrix[:, part].sum(axis=1) for part in parts)])
            for moments, near in zip(joint.local, self._nearness(0)):
                rows = np.flatnonzero(near)
                noise[rows] += near[rows] / moments.each(own[rows])
            return np.r_[(slice(k), *parts)], noise
        if joint.moments is None:
            return np.arange(0), np.zeros(len(own))
        covered = min(joint.moments.width, width)
        own = np.hstack([own, self.matrix[:, k:covered]])
        own = np.pad(own, ((0, 0), (0, joint.moments.width - covered)))
        return np.arange(covered), 1 / joint.moments.each(own)

    @cached_property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom for each estimate.

        The allowance for the curves' bias adds to a variance, and not to its error.
        """
        joint, k = self.fit.uncertainty, len(self.fit.params)
        if joint.bias_cov is None or self.matrix.shape[1] == k:
            return self.sampling_df
        bias = linalg.quadratic_rows(self._on_coefficients[:, k:], joint.bias_cov)
        share = np.divide(bias, self.se**2, out=np.zeros(len(bias)), where=self.se > 0)
        return self.sampling_df / np.maximum(1 - share, 1e-6) ** 2

    @property
    def sampling_df(self) -> Array:
        """Those of the sampling variance.

        What the fit's moments do not cover has those of the nearest tabulated points. All the parts
        come from the same clusters, so reciprocals are averaged in proportion to their variances.
        """
        joint, k = self.fit.uncertainty, len(self.fit.params)
        if self.matrix.shape[1] == k > 0 and (np.count_nonzero(self.matrix, axis=1) == 1).all():
            return joint.df[self.matrix.nonzero()[1]]
        return np.concatenate([piece._combined_df() for piece in self.pieces()])

    def _combined_df(self) -> Array:
        joint = self.fit.uncertainty
        covered, noise = self._exact_part()
        if len(covered) == self.matrix.shape[1]:
            return 1 / noise
        rest = np.ones(self.matrix.shape[1], bool)
        rest[covered] = False
        total, weighted = np.zeros(len(noise)), np.zeros(len(noise))
        for entries, weights, variance in self._tabulated(rest):
            total += variance
            weighted += variance * ((1 / joint.df[entries]) @ weights)
        # Parts can cancel, as a constant far from zero does with a baseline.
        actual = self._variance(np.flatnonzero(rest[: len(joint.cov)]))
        total, weighted = actual, weighted * actual / np.maximum(total, 1e-300)
        if self.fit.level is not None and len(rest) > len(joint.cov):
            variance = self._variance(slice(-1, None))
            total, weighted = total + variance, weighted + variance / self.fit.statistics.between_df
        else:
            rest[len(joint.cov) :] = False
        own = self._variance(~rest) if len(covered) and total.any() else 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(total > 0, (own + total) / (own * noise + weighted), 1 / noise)

    @property
    def joint_df(self) -> float:
        """The degrees of freedom of `cov`, for independent combinations of the parameters."""
        joint, moments = self.fit.uncertainty, self.fit.uncertainty.moments
        if len(self.matrix) == 1:
            return float(self.df[0])
        if moments is None:
            return float(joint.df[np.flatnonzero(self.matrix.any(axis=0))].min())
        return moments.joint(np.pad(self.matrix, ((0, 0), (0, moments.width - joint.n_params))))

    @property
    def bootstrap_t(self) -> Array | None:
        """After a bootstrap, the (B, estimates) sizes of the t statistics of its draws."""
        if self.fit.uncertainty.draws is None:
            return None
        return np.hstack([piece._drawn_t() for piece in self.pieces()])

    @property
    def largest_bootstrap_t(self) -> Array | None:
        """The (B, 1) largest of those in each draw."""
        if self.fit.uncertainty.draws is None:
            return None
        return np.max([piece._drawn_t().max(axis=1, keepdims=True) for piece in self.pieces()], 0)

    def _drawn_t(self) -> Array:
        draws = self.fit.uncertainty.draws
        assert draws is not None
        width = min(self.matrix.shape[1], draws.errors.shape[1])
        errors = draws.errors[:, :width] @ self.matrix[:, :width].T
        total = ratios = np.full(len(self.matrix), 1e-300)
        for entries, weights, variance in self._tabulated(np.ones(width, bool)):
            total, ratios = total + variance, ratios + draws.ratios[:, entries] @ weights * variance
        se = np.sqrt((errors**2).mean(axis=0))
        return np.abs(errors) / np.maximum(ratios / total * se, 1e-300)
