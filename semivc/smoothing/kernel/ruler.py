"""How a kernel measures distance along an index that is sampled unevenly."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from semivc.core.linalg import Array

# Root mean square distance between an index, scaled to [0, 1], and its ranks. A normal sample
# has about 0.13, and visits at doubling intervals about 0.3. Both constants are varied in
# docs/studies/constants.md.
_UNEVEN = 0.15
_GAP_NODES = 7


def wide_gaps(distinct: Array) -> Array:
    """The (gaps, 2) starts and ends of the gaps that stand out among sorted values.

    Such a gap is over a tenth of the range. Among a few values it is twice the mean spacing,
    and among many it is wider than evenly scattered ones leave once in a hundred times.
    """
    widths, count = np.diff(distinct), len(distinct)
    chance = np.log(100 * count) / count if count > 20 else 2 / max(count - 1, 1)
    wide = np.flatnonzero(widths > max(0.1, chance) * np.ptp(distinct))
    return np.column_stack([distinct[wide], distinct[wide + 1]])


def gap_nodes(gaps: Array) -> Array:
    """For each gap, its two ends and evenly spaced points between them."""
    return np.linspace(gaps[:, 0], gaps[:, 1], _GAP_NODES + 2, axis=1)


def inside(gaps: Array, points: Array) -> Array:
    """Marks the points that lie strictly inside a gap."""
    return np.asarray(((points > gaps[:, :1]) & (points < gaps[:, 1:])).any(axis=0))


@dataclass(frozen=True)
class Ruler:
    """Distances are differences of ``unit * asinh((u - centre) / width)``, or of u itself.

    So windows are narrowest at `centre`, and beyond `width` grow in proportion to the distance
    from it. Curves cross each of the `gaps` in a straight line. `uneven` marks a design
    that has gaps or that some ruler would even out, whether or not this one does.
    """

    centre: float = 0.0
    width: float | None = None
    unit: float = 1.0
    gaps: Array = field(default_factory=lambda: np.zeros((0, 2)))
    uneven: bool = False

    def __call__(self, u: Array) -> Array:
        if self.width is None:
            return u
        return self.unit * np.arcsinh((u - self.centre) / self.width)

    def stretch(self, u: Array) -> Array:
        """How many units of the index a unit of distance spans at each point."""
        if self.width is None:
            return np.ones(len(u))
        return np.hypot(self.width, u - self.centre) / self.unit

    def grid(self, low: float, high: float, count: int) -> Array:
        """Points that are evenly spaced on this ruler."""
        if self.width is None:
            return np.linspace(low, high, count)
        first, last = self(np.array([low, high]))
        even = np.linspace(first, last, count)[1:-1]
        return np.r_[low, self.centre + self.width * np.sinh(even / self.unit), high]

    def bridge(self, points: Array, values: Array) -> None:
        """Replace, in place, the rows of `values` inside each gap by the line between its ends.

        The ends must be among the sorted `points`.
        """
        for first, last in np.searchsorted(points, self.gaps):
            share = (points[first:last] - points[first]) / (points[last] - points[first])
            values[first:last] = values[first] + np.multiply.outer(
                share, values[last] - values[first]
            )


PLAIN = Ruler()


def evening_ruler(u: Array, gaps: Array) -> Ruler | None:
    """The ruler on which the rows are most evenly spread; None if they are even enough, or if
    none helps. It gives the whole range its usual length."""
    ranks = np.linspace(0, 1, 101)
    quantiles = np.quantile(u, ranks)
    span = quantiles[-1] - quantiles[0]
    centres, widths = (a.ravel() for a in np.meshgrid(quantiles[::10], span / 2.0 ** np.arange(9)))
    marks = np.vstack([np.arcsinh((quantiles - centres[:, None]) / widths[:, None]), quantiles])
    lengths = marks[:, -1] - marks[:, 0]
    uneven = np.sqrt((((marks - marks[:, :1]) / lengths[:, None] - ranks) ** 2).mean(axis=1))
    best = int(uneven.argmin())
    if uneven[-1] < _UNEVEN or uneven[best] > 0.75 * uneven[-1]:
        return None
    return Ruler(float(centres[best]), float(widths[best]), float(span / lengths[best]), gaps, True)
