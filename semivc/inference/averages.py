"""A few weighted points that average any of a domain's curves as its rows would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core.linalg import Array

# Even cells along an index. They matter only where knots cannot be followed: round the turn of a
# cycle, and on the lattice of a surface whose rows are removed.
CELLS = 100


@dataclass(frozen=True)
class Spread:
    """Points of a domain, and `weights` that sum to one."""

    points: Array
    weights: Array

    @classmethod
    def of_rows(cls, u: Array, weights: Array, breaks: Array) -> Spread:
        """Gauss's two-point rule for the rows of each cell between `breaks`.

        It has their first three moments, and so is exact for a cubic spline with those knots.
        """
        cell = np.unique(np.searchsorted(breaks, u, side="right"), return_inverse=True)[1]
        mass = np.bincount(cell, weights)
        mean = np.bincount(cell, weights * u) / mass
        second, third = (np.bincount(cell, weights * (u - mean[cell]) ** k) / mass for k in (2, 3))
        lean = np.divide(third, 2 * second, out=np.zeros(len(mass)), where=second > 0)
        half = np.sqrt(second + lean**2)
        upper = 0.5 - np.divide(lean, 2 * half, out=np.zeros(len(mass)), where=half > 0)
        points = np.clip(np.append(mean + lean - half, mean + lean + half), u.min(), u.max())
        return cls(points, np.append(mass * (1 - upper), mass * upper) / mass.sum())

    @classmethod
    def even(cls, low: float, high: float, breaks: Array, cells: int = CELLS) -> Spread:
        """The same for values spread evenly over an interval."""
        edges = np.union1d(np.linspace(low, high, cells + 1), np.clip(breaks, low, high))
        widths = np.diff(edges)
        points = edges[:-1] + np.outer(0.5 + np.array([-1, 1]) / np.sqrt(12), widths)
        return cls(points.ravel(), np.tile(widths, 2) / (2 * (high - low)))

    def times(self, other: Spread) -> Spread:
        """Every pair of this one's points and another's."""
        pairs = np.stack(np.meshgrid(self.points, other.points, indexing="ij"), axis=-1)
        return Spread(pairs.reshape(-1, 2), np.outer(self.weights, other.weights).ravel())

    def on_lattice(self) -> Spread:
        """A surface's points moved to the nearest of a lattice, so that no row can be told."""
        low, step = self.points.min(axis=0), np.ptp(self.points, axis=0) / CELLS
        cells, which = np.unique(np.rint((self.points - low) / step), axis=0, return_inverse=True)
        return Spread(low + step * cells, np.bincount(which.ravel(), self.weights))

    def without(self, left_out: Array) -> Spread:
        """The rest of the points."""
        weights = self.weights[~left_out]
        return Spread(self.points[~left_out], weights / weights.sum())
