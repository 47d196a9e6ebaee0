"""What every kind of smooth provides: its basis, null space, penalties, grid and nodes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from semivc.core.design import Domain
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.smoothing.evidence import Rivals, WiggleEvidence
from semivc.smoothing.regions import NEAR, Cover, Region, Stretch

GRID = 101
# Memory only: about how many numbers a temporary array may hold.
CHUNK_CELLS = 1_000_000
# Index values closer than this share of their range differ only by rounding.
ROUNDING = 1e-9
# The lowest and highest index value reported; for a surface, two corners.
Support = tuple[Any, Any]


def quarters(breaks: Array) -> Array:
    """Four points in each interval that spans fewer steps of the usual grid."""
    widths = np.diff(breaks)
    narrow = widths < 4 * np.ptp(breaks) / (GRID - 1)
    return (breaks[:-1, None] + widths[:, None] * np.arange(4) / 4)[narrow].ravel()


@dataclass(frozen=True)
class Parts:
    """A basis beyond its level, as columns of coefficients.

    Attributes
    ----------
    slopes : (size, s) array
        The trends that no penalty touches.
    wiggles : (size, w) array
        The rest, smoothest first, and scaled so that roughness is a sum of squares.
    penalties : (m, w) array
        The share of each wiggle's roughness that each smoothing parameter multiplies.
    """

    slopes: Array
    wiggles: Array
    penalties: Array


class Smooth(ABC):
    """A basis whose functions sum to one, and of which few are non-zero at any point.

    Points are an (n,) array, or (n, dimension) for more than one index. The methods that place
    points are written for an interval, and a kind with another shape overrides them.
    """

    dimension: ClassVar[int] = 1
    n_nodes: ClassVar[int] = 9
    least_df: ClassVar[float] = 4.0  # see docs/studies/constants.md
    """Where a sandwich has fewer degrees of freedom than this, a band borrows the rest."""
    beyond: ClassVar[str] = ""
    """What a warning says of points that are `outside`, with {name} and {extent} to fill."""
    degree: int

    @classmethod
    @abstractmethod
    def serves(cls, domain: Domain) -> bool:
        """Whether this is the kind for a domain."""

    @classmethod
    @abstractmethod
    def build(cls, points: Array, domain: Domain, size: int, options: Options) -> Smooth:
        """The basis for these points, with equally spaced knots if the options give their number.

        It is as fine as a curve of `size` functions, unless the domain fixes its size.
        """

    @classmethod
    def flaw(cls, points: Array, domain: Domain) -> str | None:
        """Why nothing of this kind can be fitted on these points, with the remedy."""
        return None

    @classmethod
    def regions(cls, points: Array, domain: Domain) -> tuple[Region | None, Cover]:
        """The region of all the points, if it is less than a basis spans, and those of subsets.

        Rows that come `NEAR` an end of the index reach it.
        """
        ends = cache(lambda: np.array([points.min(), points.max()]))

        def cover(rows: Array) -> Region | None:
            # A few of the rows usually reach both ends.
            for some in (slice(None, None, len(rows) // 2000 + 1), slice(None)):
                own = points[some][rows[some]]
                found = np.array([own.min(initial=np.inf), own.max(initial=-np.inf)])
                if (near := np.abs(found - ends()) <= NEAR * np.ptp(ends())).all():
                    return None
            return Stretch(*np.where(near, ends(), found).tolist())

        return None, cover

    def within(self, regions: Sequence[Any]) -> tuple[Smooth, Support] | None:
        """The basis and support that report only what lies in all the regions, if anything does."""
        found = Stretch.shared(regions)
        return None if found is None else (self, (found.low, found.high))

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @property
    def filled(self) -> int:
        """How many functions are non-zero at a point."""
        return self.degree + 1

    @property
    def directions(self) -> tuple[int, ...]:
        """Which way each smoothing parameter acts, where there is more than one way."""
        return ()

    @property
    @abstractmethod
    def extent(self) -> Support:
        """The stretch that the data cover."""

    @abstractmethod
    def entries(self, points: Array) -> tuple[Array, Array]:
        """Which functions are non-zero at points of the data, and their values: (n, filled)."""

    @abstractmethod
    def evaluate(self, coef: Array, points: Array, deriv: int = 0) -> Array:
        """The smooth, or one for each column of `coef`, at any points."""

    @abstractmethod
    def parts(self) -> Parts:
        """The slopes, the wiggles and their penalties."""

    @abstractmethod
    def can_bend(self, points: Array) -> bool:
        """Whether rows at these points say anything about the wiggles."""

    @abstractmethod
    def outside(self, points: Array) -> Array:
        """Which points the data cannot support."""

    def beyond_hull(self, points: Array) -> Array:
        """Which points are `outside` and not even between the data."""
        return self.outside(points)

    def pieces(self) -> Array:
        """Where a curve's polynomials join, within its `extent`."""
        raise NotImplementedError

    def wrapped(self, points: Array) -> Array:
        """The same places, within one period from the start of a cycle."""
        return points

    def rivals(self, evidence: WiggleEvidence) -> Rivals:
        """The priors that the wiggles might have, with the evidence for each."""
        return evidence.fitted()

    def adapted(self, rivals: Rivals) -> Array | None:
        """R such that the prior R R' suits the wiggles better than their fitted one, if any."""
        return None

    def position(self, points: Array) -> Array:
        """How far through the knots of a curve each point lies, from 0 to 1."""
        raise NotImplementedError

    def matrix(self, points: Array, deriv: int = 0) -> Array:
        """The (n, size) matrix of all functions at some points."""
        return self.evaluate(np.eye(self.size), points, deriv)

    def mass(self, points: Array) -> Array:
        """Each function's mean over points of the data."""
        columns, values = self.entries(points)
        return np.bincount(columns.ravel(), values.ravel(), self.size) / len(points)

    def caution(self, points: Array, name: str) -> str | None:
        """A warning, if some points are `outside`. `name` is the index's."""
        count = int(self.outside(points).sum())
        return f"{count} {self.beyond.format(name=name, extent=self.extent)}" if count else None

    def grid(self, support: Support, count: int = GRID) -> Array:
        """The points at which the smooth is reported, `count` along an index."""
        return np.linspace(*support, count)

    def detail(self) -> Array:
        """Points that show whatever the smooth can do, if its grid might not."""
        return np.zeros(0)

    def landmarks(self, support: Support) -> Array:
        """The few points that a table shows."""
        return self.grid(support, 5)

    def cover(self, support: Support, at: Array) -> Array:
        """The points over which a simultaneous band is calibrated, if it is to hold at `at`."""
        return np.linspace(min(support[0], at.min()), max(support[1], at.max()), GRID)

    def nodes(self, support: Support) -> Array:
        """Where degrees of freedom are computed: closer together at the ends, where they fall."""
        low, high = support
        return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, self.n_nodes))) / 2

    @cached_property
    def peaks(self) -> Array:
        """Roughly where each function is highest."""
        points = self.grid(self.extent, int(10 * self.size ** (1 / self.dimension)))
        return points[self.matrix(points).argmax(axis=0)]

    def between(self, nodes: Array, at: Array) -> Array:
        """The (nodes, points) weights that interpolate values held at the nodes."""
        numbers = np.arange(len(nodes))
        return np.maximum(1 - np.abs(np.interp(at, nodes, numbers) - numbers[:, None]), 0)
