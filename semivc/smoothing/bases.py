"""Bases for a curve. Each has few non-zero functions at a point."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.interpolate import BSpline

from semivc.core.design import Domain
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.smoothing.curvature import CurvaturePrior
from semivc.smoothing.evidence import Rivals, WiggleEvidence
from semivc.smoothing.smooth import ROUNDING, Parts, Smooth, Support, quarters

# Index values are uneven if the widest gap between them is this many times the narrowest.
# See docs/studies/constants.md.
_GAP_RATIO = 2.5
# Speed only: more values than this are not sorted, but counted in so many cells.
MANY_VALUES, _CELLS = 200_000, 2**16


def histogram(u: Array, low: float, high: float) -> Array:
    """The counts of some values in fine cells between the ends of their index."""
    return np.bincount(((u - low) * (_CELLS / (high - low))).astype(np.intp), None, _CELLS + 1)


def stand_in(counts: Array, low: float, high: float) -> Array | None:
    """Values with the quantiles of a `histogram`, if it is of very many, spread continuously."""
    if (total := counts.sum()) <= MANY_VALUES or counts.max() >= total / 5000:
        return None
    shares = np.append(0, np.cumsum(counts)) / total
    edges = np.minimum(low + (high - low) / _CELLS * np.arange(len(shares)), high)
    return np.append(np.interp(np.arange(_CELLS) / _CELLS, shares, edges), high)


def _distinct(u: Array) -> Array:
    """The sorted values, or their `stand_in`."""
    ends = u.min(), u.max()
    found = stand_in(histogram(u, *ends), *ends) if len(u) > MANY_VALUES else None
    return np.unique(u) if found is None else found


def _interval(breaks: Array, u: Array) -> Array:
    """How many of the sorted breaks are at or below each point."""
    if len(breaks) > 40 or len(u) < 4000:
        return np.searchsorted(breaks, u, side="right")
    # A few vectorised comparisons beat a search, whose branches cannot be predicted.
    counts, u = np.zeros(len(u), np.uint8), np.ascontiguousarray(u)
    for edge in breaks:
        counts += (u >= edge).view(np.uint8)
    return counts.astype(np.intp)


def _following(first: Array, size: int, count: int) -> Array:
    """`count` consecutive numbers from each of `first`, which are all below `size`."""
    table = np.add.outer(np.arange(size, dtype=np.int32), np.arange(count, dtype=np.int32))
    return table.take(first, axis=0)


@dataclass(frozen=True)
class Basis(Smooth):
    """B-splines of some degree on increasing `breaks`, continued linearly beyond them.

    Degree 1 gives hat functions, whose coefficients are the curve's values at the breaks.
    A kernel curve is too rough to differentiate, so their slope is taken over `secant` each way.
    """

    breaks: Array
    degree: int
    secant: float = 0.0

    beyond: ClassVar[str] = (
        "values of {name!r} lie outside the fitted range [{extent[0]:.6g}, {extent[1]:.6g}]. The "
        "curves are continued as straight lines there, which the data cannot support."
    )

    @classmethod
    def serves(cls, domain: Domain) -> bool:
        """One index with no period."""
        return len(domain.columns) == 1 and domain.period is None

    @classmethod
    def build(cls, points: Array, domain: Domain, size: int, options: Options) -> Basis:
        """A cubic spline, where the size and the index's values allow one.

        A few unevenly spaced values get more functions than they can determine, if REML is to
        choose the penalty. A band can then show what is unknown between them.
        """
        if domain.knots:
            return cls(np.array([points.min(), *domain.knots, points.max()]), 3)
        if options.knots is not None:
            return even_basis(points, domain.size or size)
        distinct = _distinct(points)
        if 4 <= len(distinct) < size and domain.size is None and options.penalty is None:
            gaps = np.diff(distinct)
            if gaps.max() > _GAP_RATIO * gaps.min():
                return _blended(distinct, min(size, 2 * len(distinct)))
        return spline_basis(distinct, domain.size or size)

    @property
    def extent(self) -> Support:
        """The first and last break."""
        return float(self.breaks[0]), float(self.breaks[-1])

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
        """(power, interval, function): each interval's polynomials in its own offset."""
        spline = BSpline(self.knots, np.eye(self.size), self.degree)
        first = np.arange(len(self.breaks) - 1)[:, None]
        active = first + np.arange(self.filled)
        derivatives = [spline(self.breaks[:-1], k)[first, active] for k in range(self.filled)]
        return np.stack([values / math.factorial(k) for k, values in enumerate(derivatives)])

    def local(self, u: Array) -> tuple[Array, Array]:
        """The first non-zero function at each point, and the (n, degree + 1) values."""
        first = _interval(self.breaks[1:-1], u)
        offset = u - self.breaks[first]
        if self.degree == 1:
            share = offset / np.diff(self.breaks)[first]
            return first, np.column_stack([1 - share, share])
        values = self._pieces[-1].take(first, axis=0)
        offset = offset.repeat(self.filled).reshape(values.shape)
        for coefficients in self._pieces[-2::-1]:
            values *= offset
            values += coefficients.take(first, axis=0)
        return first, values

    def entries(self, points: Array) -> tuple[Array, Array]:
        """The non-zero functions at each point, and their values."""
        first, values = self.local(points)
        return _following(first, self.size, self.filled), values

    def mass(self, points: Array) -> Array:
        """From the sums of the points' powers in each interval."""
        first, count = _interval(self.breaks[1:-1], points), len(self.breaks) - 1
        offset = points - self.breaks[first]
        powers = itertools.accumulate([offset] * self.degree, np.multiply)
        sums = np.array([np.bincount(first, power, count) for power in (None, *powers)])
        columns = _following(np.arange(count), self.size, self.filled)
        shares = np.einsum("pi,pif->if", sums, self._pieces) / len(points)
        return np.bincount(columns.ravel(), shares.ravel(), self.size)

    def evaluate(self, coef: Array, points: Array, deriv: int = 0) -> Array:
        """The curve, or a curve for each column of `coef`, at some points."""
        if self.degree == 1:
            for _ in range(deriv):
                step = self.secant or np.diff(self.breaks).min()
                low, high = np.clip([self.breaks - step, self.breaks + step], *self.extent)
                coef = ((self.evaluate(coef, high) - self.evaluate(coef, low)).T / (high - low)).T
            first, shares = self.local(points)
            return (coef[first].T * shares[:, 0] + coef[first + 1].T * shares[:, 1]).T
        spline = BSpline(self.knots, coef, self.degree)
        inside = np.clip(points, self.breaks[0], self.breaks[-1])
        values = spline(inside, deriv)
        beyond = (points - inside).reshape(-1, *[1] * (coef.ndim - 1))
        if not beyond.any() or deriv == 1:
            return values
        return values * (beyond == 0) if deriv else values + beyond * spline(inside, 1)

    def position(self, points: Array) -> Array:
        """How far through the breaks each point lies."""
        first, widths = _interval(self.breaks[1:-1], points), np.diff(self.breaks)
        return np.clip((first + (points - self.breaks[first]) / widths[first]) / len(widths), 0, 1)

    def pieces(self) -> Array:
        """The breaks."""
        return self.breaks

    def detail(self) -> Array:
        """Points between close knots. Hats are straight between theirs."""
        return quarters(self.breaks) if self.degree > 1 else self.breaks

    def can_bend(self, points: Array) -> bool:
        """A line passes through any two index values."""
        return any(((u > u.min()) & (u < u.max())).any() for u in (points[:100], points))

    def outside(self, points: Array) -> Array:
        """Points beyond the breaks."""
        low, high = self.extent
        slack = ROUNDING * (high - low)
        return (points < low - slack) | (points > high + slack)

    def parts(self) -> Parts:
        """A straight line is free, and curvature is penalised."""
        slope = (self.sites[:, None] - self.breaks.mean()) / np.ptp(self.breaks)
        if self.prior is None:
            return Parts(slope, np.zeros((self.size, 0)), np.zeros((0, 0)))
        return Parts(slope, self.prior.wiggles, np.ones((1, self.size - 2)))

    def rivals(self, evidence: WiggleEvidence) -> Rivals:
        """Priors whose smoothness varies along the index, and stationary fields."""
        assert self.prior is not None
        found, unseen = evidence.judge(*self.prior.rivals), evidence.unseen()
        return replace(found, unseen=unseen, fitted=self.adapted(found)) if unseen.size else found

    def adapted(self, rivals: Rivals) -> Array | None:
        """A blend of them, if the evidence calls for one."""
        assert self.prior is not None
        return self.prior.adapted(rivals)

    @cached_property
    def prior(self) -> CurvaturePrior | None:
        """The prior on the curvature, unless the basis is a straight line."""
        if self.size < 3:
            return None
        if self.degree == 3:
            places, differences = self.breaks, self.matrix(self.breaks, 2)
        else:
            sites = self.sites
            slopes = np.diff(np.eye(self.size), axis=0) / np.diff(sites)[:, None]
            places = sites[1:-1]
            differences = np.diff(slopes, axis=0) / ((sites[2:] - sites[:-2]) / 2)[:, None]
        edges = np.concatenate([self.breaks[:1], (places[1:] + places[:-1]) / 2, self.breaks[-1:]])
        return CurvaturePrior(places, edges, differences, np.eye(self.size)[[0, -1]], self.sites)


@dataclass(frozen=True)
class Bins:
    """Unconnected polynomials on bins, each in its own centred and scaled variable."""

    breaks: Array
    degree: int

    dimension: ClassVar[int] = 1

    @property
    def size(self) -> int:
        """The number of functions."""
        return (len(self.breaks) - 1) * self.filled

    @property
    def filled(self) -> int:
        """How many functions are non-zero at a point."""
        return self.degree + 1

    def entries(self, points: Array) -> tuple[Array, Array]:
        """The non-zero functions at each point, and their values."""
        nudge = 1e-12 * np.ptp(self.breaks)  # a value on an edge belongs to the bin above
        bin_ = np.searchsorted(self.breaks[1:-1], points + nudge, side="right")
        position = 2 * (points - self.breaks[bin_]) / np.diff(self.breaks)[bin_] - 1
        values = np.polynomial.legendre.legvander(position, self.degree)
        return _following(bin_ * self.filled, self.size, self.filled), values


def even_basis(points: Array, size: int) -> Basis:
    """`size` functions on equally spaced breaks: cubic, unless there are under four."""
    degree = min(size - 1, 3)
    return Basis(np.linspace(points.min(), points.max(), size - degree + 1), degree)


def spline_basis(distinct: Array, size: int) -> Basis:
    """A spline basis of about `size` functions for an index with these sorted values.

    Breaks lie halfway between equal spacing and quantiles, so that neither the bulk nor
    the tails of a skewed index go short. Under four values, hats interpolate them.
    """
    if len(distinct) < 4 and len(distinct) <= size:
        return Basis(distinct, 1)
    if size < 4:
        return even_basis(distinct, size)
    return _blended(distinct, min(size, len(distinct)))


def _blended(distinct: Array, size: int) -> Basis:
    rank = np.linspace(0, 1, len(distinct))
    blend = (rank + (distinct - distinct[0]) / np.ptp(distinct)) / 2
    return Basis(np.interp(np.linspace(0, 1, size - 2), blend, distinct), 3)
