"""Cyclic curves: cubic splines whose value and two derivatives join after one period."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core.design import Domain
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.smoothing.bases import Basis
from semivc.smoothing.curvature import CurvaturePrior
from semivc.smoothing.evidence import Rivals, WiggleEvidence
from semivc.smoothing.regions import NEAR, Cover, Region, Stretch
from semivc.smoothing.smooth import GRID, ROUNDING, Parts, Smooth, Support, quarters

# A gap in the cycle is an unseen season if it is this share of the period, and over twice the usual
# gap. Narrower ones are bridged, as they are inside any curve. This changes no estimate.
_UNSEEN = 0.2


def _phases(points: Array, period: float) -> Array:
    """The distinct places in the cycle, in order, starting after the widest gap between them."""
    phases = np.unique(points % period)
    phases = phases[np.diff(phases, append=phases[0] + period) > ROUNDING * period]
    gaps = np.diff(phases, prepend=phases[-1] - period)
    first = int(np.argmax(gaps >= gaps.max() - ROUNDING * period))
    return np.concatenate([phases[first:], phases[:first] + period])


def _arc(points: Array, period: float, start: float) -> Stretch | None:
    """The arc that holds the points, beginning in the period from `start`; None for all of it."""
    for some in (points[:: len(points) // 2000 + 1], points):
        phases = _phases(some, period)
        gap = period - np.ptp(phases)
        if gap <= _UNSEEN * period:
            return None
    if len(phases) > 1 and gap <= 2 * np.median(np.diff(phases)) + ROUNDING * period:
        return None
    low = phases[0] - period * np.floor((phases[0] - start) / period + ROUNDING)
    return Stretch(float(low), float(low + np.ptp(phases)), period)


@dataclass(frozen=True)
class Cyclic(Smooth):
    """Periodic B-splines on `breaks`, whose last is one period after the first.

    The curve is reported over the period that begins at `start`.
    """

    breaks: Array
    period: float
    start: float
    degree: int = 3

    @classmethod
    def serves(cls, domain: Domain) -> bool:
        """One index with a period."""
        return len(domain.columns) == 1 and domain.period is not None

    @classmethod
    def build(cls, points: Array, domain: Domain, size: int, options: Options) -> Cyclic:
        """Breaks lie halfway between equal spacing and quantiles, round the cycle."""
        assert domain.period is not None
        start, period = float(points.min()), float(domain.period)
        if domain.knots:
            return cls(np.array([start, *domain.knots, start + period]), period, start)
        phases = _phases(points, domain.period)
        size = min(domain.size or size, len(phases))
        phases = np.append(phases, phases[0] + domain.period)
        position = (phases - phases[0]) / domain.period
        if options.knots is None:
            position = (position + np.linspace(0, 1, len(phases))) / 2
        breaks = np.interp(np.linspace(0, 1, size + 1), position, phases)
        return cls(breaks, period, start)

    @classmethod
    def flaw(cls, points: Array, domain: Domain) -> str | None:
        """All rows at one place in the cycle."""
        assert domain.period is not None
        turns = (points - points[0]) / domain.period
        if np.abs(turns - np.rint(turns)).max() > ROUNDING:
            return None
        return (
            f"takes only values that are whole periods of {domain.period:g} apart, so every row "
            "is at the same place in the cycle. Give the period in the index's own units."
        )

    @classmethod
    def regions(cls, points: Array, domain: Domain) -> tuple[Region | None, Cover]:
        """Arcs. Rows that cover nearly all of the data's arc have none of their own."""
        assert domain.period is not None
        period, start = float(domain.period), float(points.min())
        whole = _arc(points, period, start)

        def cover(rows: Array) -> Region | None:
            own = _arc(points[rows], period, start)
            if own and whole and own.high - own.low >= (1 - NEAR) * (whole.high - whole.low):
                return None
            return own

        return whole, cover

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.breaks) - 1

    @property
    def extent(self) -> Support:
        """One period."""
        return self.start, self.start + self.period

    @cached_property
    def _unrolled(self) -> Basis:
        """An ordinary basis, with the breaks repeated far enough on both sides."""
        turns, which = np.divmod(np.arange(-self.degree, self.size + self.degree + 1), self.size)
        return Basis(self.breaks[which] + turns * self.period, self.degree)

    def _wrap(self, points: Array) -> Array:
        return self.breaks[0] + (points - self.breaks[0]) % self.period

    def entries(self, points: Array) -> tuple[Array, Array]:
        """Functions that are a period apart share a column."""
        columns, values = self._unrolled.entries(self._wrap(points))
        return columns % self.size, values

    def evaluate(self, coef: Array, points: Array, deriv: int = 0) -> Array:
        """The curve, repeated without end."""
        repeated = coef[np.arange(self._unrolled.size) % self.size]
        return self._unrolled.evaluate(repeated, self._wrap(points), deriv)

    def parts(self) -> Parts:
        """No slope can join up, so all but the level is penalised."""
        return Parts(np.zeros((self.size, 0)), self.prior.wiggles, np.ones((1, self.size - 1)))

    @cached_property
    def prior(self) -> CurvaturePrior:
        """The prior on the curvature, round the cycle."""
        places, around = self.breaks[:-1], np.append(self.breaks[-2] - self.period, self.breaks)
        edges, differences = (around[1:] + around[:-1]) / 2, self.matrix(places[:-1], 2)
        pins, sites = np.ones((1, self.size)), self._unrolled.sites[self.degree :][: self.size]
        sites = np.roll(sites, self.degree)
        return CurvaturePrior(places, edges, differences, pins, sites, circular=True)

    def rivals(self, evidence: WiggleEvidence) -> Rivals:
        """Priors whose smoothness varies along the index, and stationary fields."""
        return evidence.judge(*self.prior.rivals)

    def adapted(self, rivals: Rivals) -> Array | None:
        """A blend of them, if the evidence calls for one."""
        return self.prior.adapted(rivals)

    def position(self, points: Array) -> Array:
        """How far round the breaks each point lies."""
        return np.interp(self._wrap(points), self.breaks, np.linspace(0, 1, len(self.breaks)))

    def detail(self) -> Array:
        """Points between close knots, in the period that is reported."""
        return self.extent[0] + (quarters(self.breaks) - self.extent[0]) % self.period

    def wrapped(self, points: Array) -> Array:
        """The same places in the period that is reported."""
        return points - self.period * np.floor((points - self.start) / self.period + ROUNDING)

    def pieces(self) -> Array:
        """The breaks in that period."""
        return np.unique(self.wrapped(self.breaks))

    def can_bend(self, points: Array) -> bool:
        """Two places in the cycle are enough."""
        return self.flaw(points, Domain((0,), self.period)) is None

    def outside(self, points: Array) -> Array:
        """None is, as the curve repeats. An unseen season is a matter for `regions`."""
        return np.zeros(len(points), bool)

    def cover(self, support: Support, at: Array) -> Array:
        """A band that holds for one period holds for all."""
        beyond = Stretch(*support, self.period).outside(at).any()
        return np.linspace(*(self.extent if beyond else support), GRID)

    def nodes(self, support: Support) -> Array:
        """Evenly spaced, as a cycle has no ends."""
        return np.linspace(*support, self.n_nodes, endpoint=False)

    def between(self, nodes: Array, at: Array) -> Array:
        """Linear interpolation round the cycle."""
        rows = np.eye(len(nodes))
        return np.stack([np.interp(at, nodes, row, period=self.period) for row in rows])
