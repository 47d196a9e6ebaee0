"""Bases for a curve. Each has few non-zero functions at a point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from semivc.core.linalg import Array


@dataclass(frozen=True)
class Basis:
    """B-splines of some degree on increasing `breaks`, continued linearly beyond them.

    Degree 1 gives hat functions, whose coefficients are the curve's values at the breaks.
    A kernel curve is too rough to differentiate, so their slope is a secant's, `reach` each way.
    """

    breaks: Array
    degree: int
    reach: float = 0.0

    @cached_property
    def knots(self) -> Array:
        """The breaks with the ends repeated."""
        return np.pad(self.breaks, self.degree, mode="edge")

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.breaks) + self.degree - 1

    @cached_property
    def sites(self) -> Array:
        """The coefficients of the function f(u) = u (Greville's sites)."""
        return np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, mode="valid")

    @cached_property
    def _pieces(self) -> Array:
        """(power, function, interval): each interval's polynomials in its own offset."""
        spline = BSpline(self.knots, np.eye(self.size), self.degree)
        first = np.arange(len(self.breaks) - 1)
        active = first + np.arange(self.degree + 1)[:, None]
        factorials = np.cumprod([1, *range(1, self.degree + 1)])
        powers = range(self.degree + 1)
        return np.stack(
            [spline(self.breaks[:-1], k)[first, active] / factorials[k] for k in powers]
        )

    def local(self, u: Array) -> tuple[Array, Array]:
        """The first non-zero function at each point, and the (n, degree + 1) values."""
        first = np.searchsorted(self.breaks[1:-1], u, side="right")
        offset = u - self.breaks[first]
        if self.degree == 1:
            share = offset / np.diff(self.breaks)[first]
            return first, np.column_stack([1 - share, share])
        values = np.empty((len(u), self.degree + 1))
        for j in range(self.degree + 1):
            total = self._pieces[-1, j][first]
            for coefficient in self._pieces[-2::-1, j]:
                total *= offset
                total += coefficient[first]
            values[:, j] = total
        return first, values

    def mass(self, u: Array) -> Array:
        """Each function's mean over the points."""
        first, values = self.local(u)
        active = first[:, None] + np.arange(self.degree + 1)
        return np.bincount(active.ravel(), values.ravel(), self.size) / len(u)

    def evaluate(self, coef: Array, u: Array, deriv: int = 0) -> Array:
        """The curve, or a curve for each column of `coef`, at `u`."""
        if self.degree == 1:
            for _ in range(deriv):
                reach = self.reach or np.diff(self.breaks).min()
                low, high = (
                    np.clip(self.breaks + r, *self.breaks[[0, -1]]) for r in (-reach, reach)
                )
                coef = ((self.evaluate(coef, high) - self.evaluate(coef, low)).T / (high - low)).T
            first, shares = self.local(u)
            return (coef[first].T * shares[:, 0] + coef[first + 1].T * shares[:, 1]).T
        spline = BSpline(self.knots, coef, self.degree)
        inside = np.clip(u, self.breaks[0], self.breaks[-1])
        values, beyond = spline(inside, deriv), (u - inside).reshape(-1, *[1] * (coef.ndim - 1))
        if not beyond.any() or deriv == 1:
            return values
        return values * (beyond == 0) if deriv else values + beyond * spline(inside, 1)

    def matrix(self, u: Array, deriv: int = 0) -> Array:
        """The (n, size) matrix of all functions at `u`."""
        return self.evaluate(np.eye(self.size), u, deriv)

    @cached_property
    def second_differences(self) -> tuple[Array, Array]:
        """Places and the (size - 2, size) matrix that gives the curvature there."""
        if self.degree == 3:
            return self.breaks, self.matrix(self.breaks, 2)
        sites = self.sites
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(sites)[:, None]
        return sites[1:-1], np.diff(slopes, axis=0) / ((sites[2:] - sites[:-2]) / 2)[:, None]


@dataclass(frozen=True)
class Bins:
    """Unconnected polynomials on bins, each in its own centred and scaled variable."""

    breaks: Array
    degree: int

    @property
    def size(self) -> int:
        """The number of functions."""
        return (len(self.breaks) - 1) * (self.degree + 1)

    def local(self, u: Array) -> tuple[Array, Array]:
        """The first non-zero function at each point, and the (n, degree + 1) values."""
        nudge = 1e-12 * np.ptp(self.breaks)  # a value on an edge belongs to the bin above
        bin_ = np.searchsorted(self.breaks[1:-1], u + nudge, side="right")
        position = 2 * (u - self.breaks[bin_]) / np.diff(self.breaks)[bin_] - 1
        return bin_ * (self.degree + 1), np.polynomial.legendre.legvander(position, self.degree)


def spline_basis(distinct: Array, size: int) -> Basis:
    """A spline basis of about `size` functions for an index with these sorted values.

    Breaks lie halfway between equal spacing and quantiles, so that neither the bulk nor
    the tails of a skewed index go short. Under four values, hats interpolate them.
    """
    if len(distinct) < 4:
        return Basis(distinct, 1)
    size = min(size, len(distinct))
    rank = np.linspace(0, 1, len(distinct))
    blend = (rank + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    return Basis(np.interp(np.linspace(0, 1, size - 2), blend, distinct), 3)


def grid_basis(distinct: Array, bandwidth: float, per_bandwidth: float, most: int) -> Basis:
    """Hats at the index's own values if they are few, else on an even grid."""
    count = int(
        np.clip(
            np.ceil(np.ptp(distinct) / bandwidth * per_bandwidth - 1e-9) + 1, min(49, most), most
        )
    )
    if len(distinct) <= max(count, min(most, 100)):
        return Basis(distinct, 1, bandwidth / 2)
    return Basis(np.linspace(distinct[0], distinct[-1], count), 1, bandwidth / 2)
