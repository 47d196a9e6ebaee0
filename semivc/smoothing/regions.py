"""The part of a domain that some rows cover: a stretch of a line, an arc, or a patch of a plane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from semivc.core.linalg import Array

# How far from a row counts as near, as a share of the index's range: about one interval of the
# usual basis. It sets only where a smooth is reported, and what draws a warning.
NEAR = 0.06
# A point this share of a region beyond its end is at the end, but for rounding or a slope's step.
_SLACK = 1e-6


@dataclass(frozen=True)
class Stretch:
    """The values from `low` to `high`; with a `period`, also those whole periods away."""

    low: float
    high: float
    period: float | None = None

    @property
    def _slack(self) -> float:
        return _SLACK * (self.period or self.high - self.low)

    def _beyond_low(self, points: Array) -> Array:
        along = points - self.low
        return (along + self._slack) % self.period - self._slack if self.period else along

    def outside(self, points: Array) -> Array:
        """Marks the points that it does not hold."""
        along = self._beyond_low(points)
        return (along < -self._slack) | (along > self.high - self.low + self._slack)

    @staticmethod
    def shared(stretches: Sequence[Stretch]) -> Stretch | None:
        """The longest stretch that lies in them all, if there is one."""
        found = []
        for first in stretches:
            start = np.array([first.low])
            if not any(one.outside(start)[0] for one in stretches):
                # Each stretch is moved by the whole periods that bring it here.
                moves = [first.low - one.low - one._beyond_low(start)[0] for one in stretches]
                high = min(one.high + move for one, move in zip(stretches, moves))
                found.append(Stretch(first.low, float(high), first.period))
        longest = max(found, key=lambda one: one.high - one.low, default=None)
        return longest if longest and longest.high - longest.low > longest._slack else None


@dataclass(frozen=True)
class Patch:
    """The points marked as `near` of a lattice that runs between two `corners`."""

    corners: Array
    near: Array

    def outside(self, points: Array) -> Array:
        """Marks the points whose nearest point of the lattice is not marked."""
        unit = (points - self.corners[0]) / (self.corners[1] - self.corners[0])
        cells = np.rint(np.clip(unit, 0, 1) * (np.array(self.near.shape) - 1)).astype(int)
        return ~self.near[tuple(cells.T)]


Region = Stretch | Patch
# From a mask of rows to their region; None if they reach as far as all the rows do.
Cover = Callable[[Array], Region | None]
