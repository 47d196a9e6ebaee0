"""The columns of a random curve: a level, a slope, and bends in bands of frequency."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from semivc.core import spectral
from semivc.core.linalg import Array

# The size of the basis unless the formula gives one. A fit may show that another is needed.
KNOTS = 10
# Each band of frequencies ends about half as high again as the last. Bend j has j + 2 zeros.
_BAND_STARTS = (1, 2, 4, 7, 11, 16, 23)


def most_knots(values: int) -> int:
    """A basis that could follow each of so many values would leave nothing to tell the noise by."""
    return values - values // 4


def bands(count: int) -> Array:
    """The band of each of so many bends, smoothest first. Past the second, none stands alone."""
    starts = [start for start in _BAND_STARTS if start < 2 or start < count - 1]
    return np.searchsorted(starts, np.arange(count), "right")


@dataclass(frozen=True)
class TrajectoryBasis:
    """Natural cubic splines, given by their `values` at the `knots`, a column for each bend.

    They are the principal components of a curve whose slope changes at random at each knot, by
    more where the knots are close, and are orthogonal to straight lines over the data. Each
    of the `bands` has its own variance, so the spectrum is free but within a band, where it is
    Brownian motion's. A band's squares sum to one on average, so the variances add up to the mean
    square of a cluster's departure from its own line. A basis is `full` if the index allows no
    larger one.
    """

    knots: Array
    values: Array
    full: bool = False

    @classmethod
    def for_index(cls, u: Array, size: int | None = None) -> TrajectoryBasis:
        """A basis of `size` functions in all, or fewer if the index has few values."""
        distinct = np.unique(u)
        most = most_knots(len(distinct))
        count = min(size or KNOTS, most)
        if count < 3:
            return cls(distinct[[0, -1]], np.zeros((2, 0)), count == most)
        rank = np.linspace(0, 1, len(distinct))
        blend = (3 * rank + (distinct - distinct[0]) / np.ptp(distinct)) / 4
        knots = np.interp(np.linspace(0, 1, count), blend, distinct)
        kinks = np.maximum(knots[:, None] - knots[1:-1], 0) / (knots[2:] - knots[:-2])
        sample = np.sort(u)[:: max(len(u) // 20_000, 1)]
        bends = CubicSpline(knots, kinks, bc_type="natural")(sample)
        at, where = (np.vander((a - knots[0]) / np.ptp(knots), 2) for a in (sample, knots))
        line = np.linalg.lstsq(at, bends, rcond=None)[0]
        _, sizes, axes = spectral.svd(bends - at @ line)
        band = bands(len(sizes))
        # The sizes fall as 1 / frequency^2, and each column's mean square is to be like them.
        squares = sizes * np.bincount(band, sizes)[band] / len(sample)
        return cls(knots, (kinks - where @ line) @ axes.T / np.sqrt(squares), count == most)

    def columns(self, u: Array) -> Array:
        """Ones, `u` and the bends, which continue as straight lines beyond the knots."""
        if not self.values.shape[1]:
            return np.column_stack([np.ones(len(u)), u])
        spline = CubicSpline(self.knots, self.values, bc_type="natural")
        inside = np.clip(u, self.knots[0], self.knots[-1])
        bends = spline(inside) + (u - inside)[:, None] * spline(inside, 1)
        return np.column_stack([np.ones(len(u)), u, bends])
