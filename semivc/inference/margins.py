"""Averages of changes in the mean response, with errors by the delta method."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.design import Covariates, Terms
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.errors import SemivcError
from semivc.inference import bands
from semivc.inference.contrasts import Contrasts, joint_cov
from semivc.inference.curves import Interval
from semivc.inference.means import OtherPredictors, response_mean
from semivc.inference.record import Fit
from semivc.inference.studentised import Studentised

# So few sums are quicker as a dense product.
_FEW_SUMS = 20


def _stacked(shares: sparse.csc_matrix, slopes: Array) -> Array | sparse.csc_matrix:
    """(groups, n) shares times each column of the (n, K) slopes, one below another."""
    (groups, n), count = shares.shape, slopes.shape[1]
    if groups <= _FEW_SUMS:
        return (slopes.T[:, None] * shares.toarray()).reshape(-1, n)
    values = shares.data[:, None] * slopes.repeat(np.diff(shares.indptr), axis=0)
    rows = shares.indices[:, None] + groups * np.arange(count)
    parts = values.ravel(), rows.ravel(), count * shares.indptr
    return sparse.csc_matrix(parts, (count * groups, n))


@dataclass(frozen=True)
class Change:
    """Two versions of the same rows. Each row's effect is its difference in mean over `step`.

    `size` is the value that was moved, for elasticities; a discrete change has none. A `slope` has
    a step so small that it stands for a derivative.
    """

    high: Covariates
    low: Covariates
    step: Array | float
    size: Array | None = None
    slope: bool = False

    def take(self, rows: slice) -> Change:
        """The two sides of some rows."""
        return Change(self.high.take(rows), self.low.take(rows), 1.0, slope=self.slope)


@dataclass(frozen=True)
class Margins:
    """A fit's mean response: at random effects of zero, or `averaged` over them."""

    fit: Fit
    family: Family
    terms: Terms
    averaged: bool

    def _sides(self, change: Change) -> list[tuple[Covariates, Array]]:
        """The high and the low side, each with its linear predictor.

        A published curve can jump wherever a row enters its window, so a tiny difference is no
        slope. Both sides then lie on the tangent whose slope its band reports.
        """
        fit, terms, sides = self.fit, self.terms, (change.high, change.low)
        if not (change.slope and fit.procedure.method == "published"):
            return [(x, bands.linear_predictor(fit, x, terms)) for x in sides]
        # Without its rows, a fit does not solve again for the curves that are zeroed here.
        quick = replace(fit, rows=None)
        flat = (replace(x, varying=np.zeros_like(x.varying)) for x in sides)
        etas = [bands.linear_predictor(quick, x, terms) for x in flat]
        for j, ends in enumerate(zip(*(bands.places(fit, x, terms) for x in sides))):
            middle = (ends[0] + ends[1]) / 2
            value, slope = fit.curve(j, middle), fit.curve(j, middle, 1)
            for eta, x, end in zip(etas, sides, ends):
                eta += x.varying[:, j] * (value + slope * (end - middle))
        return list(zip(sides, etas))

    def _mean(
        self, x: Covariates, logs: bool, eta: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Each row's (n, K) means, and their derivatives in the predictor and in the rest."""
        if eta is None:
            eta = bands.linear_predictor(self.fit, x, self.terms)
        random = x.random if self.averaged else None
        others = OtherPredictors.of(self.fit, self.family, self.terms, x)
        mean, slope, rest = response_mean(self.fit, self.family, eta, random, others)
        if self.fit.level is not None:
            rest = np.concatenate([rest, slope[..., None]], axis=2)
        if not logs:
            return mean, slope, rest
        if not (mean > 0).all():
            raise SemivcError(
                "The fitted mean is not positive in every row, so it has no logarithm. Use "
                "method='dydx' or 'dyex'."
            )
        return np.log(mean), slope / mean, rest / mean[..., None]

    @staticmethod
    def _divisors(change: Change, method: str) -> Array:
        size = change.size if change.size is not None and method.endswith("ex") else 1.0
        return np.ones(len(change.high.offset)) * size / change.step

    def by_row(self, change: Change, method: str) -> Array:
        """Each row's (n, K) effects. `method` is ``dydx``, ``eyex``, ``dyex`` or ``eydx``."""
        high, low = (
            self._mean(x, method.startswith("ey"), eta)[0] for x, eta in self._sides(change)
        )
        return (high - low) * self._divisors(change, method)[:, None]

    def _chunks(self, nobs: int) -> list[slice]:
        return linalg.chunks(nobs, self.width * max(len(self.family.categories), 1))

    def average(self, change: Change, method: str, shares: sparse.csc_matrix) -> Array:
        """(groups, K, 1 + parameters): each effect, averaged with the (groups, n) `shares`, and
        then its gradient."""
        shares = shares @ sparse.diags(self._divisors(change, method), format="csc")
        logs, total = method.startswith("ey"), np.zeros(1)
        for rows in self._chunks(shares.shape[1]):
            own = shares[:, rows]
            sides = (self._summed(x, eta, logs, own) for x, eta in self._sides(change.take(rows)))
            (high, rising), (low, falling) = sides
            total = total + np.dstack([own @ (high - low), rising - falling])
        return total

    def _summed(
        self, x: Covariates, eta: Array, logs: bool, shares: sparse.csc_matrix
    ) -> tuple[Array, Array]:
        """Each row's (n, K) means, and `shares` times their gradients."""
        mean, slope, rest = self._mean(x, logs, eta)
        contrast = bands.predictor_contrast(self.fit, x, self.terms, _stacked(shares, slope))
        shape = shares.shape[0], slope.shape[1]
        by_group = contrast.reshape(*shape[::-1], -1).swapaxes(0, 1)
        others = shares @ rest.reshape(len(rest), -1)
        return mean, np.dstack([by_group, others.reshape(*shape, rest.shape[2])])

    def _linearised(self, x: Covariates) -> Array:
        """(n, K, 1 + parameters): each mean, then its gradient."""
        mean, slope, rest = self._mean(x, False)
        contrast = bands.predictor_contrast(self.fit, x, self.terms)
        return np.concatenate([mean[..., None], slope[..., None] * contrast[:, None], rest], axis=2)

    def over_clusters(self, x: Covariates) -> Array:
        """Each row's (n, K) means, averaged over the random effects."""
        return replace(self, averaged=True)._mean(x, False)[0]

    def errors(self, x: Covariates) -> list[Array]:
        """The (n, K) means, their standard errors and bias corrections, and the fields of their
        `Studentised`."""
        parts = []
        for rows in self._chunks(len(x.offset)):
            both = self._linearised(part := x.take(rows))
            at = [np.repeat(a, both.shape[1], 0) for a in bands.places(self.fit, part, self.terms)]
            flat = both.reshape(-1, both.shape[2])
            found = Contrasts(self.fit, flat[:, 0], flat[:, 1:], at)
            # The model's covariance has no thresholds, without which its ratio would mean nothing.
            t = Studentised.plain(found.df) if self.family.categories else Studentised.of(found)
            parts.append(np.stack([found.estimate, found.se, found.shift, *astuple(t)]))
        return list(np.hstack(parts).reshape(6, len(x.offset), -1))

    def interval(self, x: Covariates, alpha: float, use_t: bool) -> Interval:
        """(n, K) means with pointwise limits, which are symmetric on the link's scale."""
        mean, se, shift, *fields = (part.ravel() for part in self.errors(x))
        t = Studentised(*fields) if use_t else Studentised.plain(np.full(len(se), np.inf))
        moves = shift[:, None] + np.outer(t.quantile(alpha / 2) * se, [-1, 1])
        lower, upper = self.family.limits_about(mean, moves).T
        parts = mean, se, np.minimum(lower, mean), np.maximum(upper, mean)
        return Interval(*(part.reshape(len(x.offset), -1) for part in parts))

    @cached_property
    def width(self) -> int:
        """The length of a gradient."""
        return len(joint_cov(self.fit))
