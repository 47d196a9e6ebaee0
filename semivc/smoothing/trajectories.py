"""The columns of a random curve: a level, a slope and bends that share one variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from semivc.core import spectral
from semivc.core.linalg import Array

# The size of the basis unless the formula gives one.
_KNOTS = 10


@dataclass(frozen=True)
class TrajectoryBasis:
    """Natural cubic splines, given by their `values` at the `knots`, a column for each bend.

    With independent coefficients of equal variance they make a curve whose slope changes at
    random at each knot, by more where the knots are close. They are orthogonal to straight
    lines over the data, and their squares sum to one on average, so that variance is the mean
    square of a cluster's departure from its own line.
    """

    knots: Array
    values: Array

    @classmethod
    def for_index(cls, u: Array, size: int | None = None) -> TrajectoryBasis:
        """A basis of `size` functions in all, or fewer if the index has few values."""
        distinct = np.unique(u)
        count = min(size or _KNOTS, len(distinct))
        if count < 3:
            return cls(distinct[[0, -1]], np.zeros((2, 0)))
        rank = np.linspace(0, 1, len(distinct))
        blend = (3 * rank + (distinct - distinct[0]) / np.ptp(distinct)) / 4
        knots = np.interp(np.linspace(0, 1, count), blend, distinct)
        kinks = np.maximum(knots[:, None] - knots[1:-1], 0) / (knots[2:] - knots[:-2])
        sample = np.sort(u)[:: max(len(u) // 20_000, 1)]
        bends = CubicSpline(knots, kinks, bc_type="natural")(sample)
        at, where = (np.vander((a - knots[0]) / np.ptp(knots), 2) for a in (sample, knots))
        line = np.linalg.lstsq(at, bends, rcond=None)[0]
        _, sizes, axes = spectral.svd(bends - at @ line)
        return cls(knots, (kinks - where @ line) @ axes.T / np.sqrt(sizes @ sizes / len(sample)))

    def columns(self, u: Array) -> Array:
        """Ones, `u` and the bends, which continue as straight lines beyond the knots."""
        if not self.values.shape[1]:
            return np.column_stack([np.ones(len(u)), u])
        spline = CubicSpline(self.knots, self.values, bc_type="natural")
        inside = np.clip(u, self.knots[0], self.knots[-1])
        bends = spline(inside) + (u - inside)[:, None] * spline(inside, 1)
        return np.column_stack([np.ones(len(u)), u, bends])
