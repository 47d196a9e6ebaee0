"""The times of serially correlated rows: their gaps, and any lattice that they lie on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core.linalg import Array

# Gaps may miss a lattice by this share of a step, as do months in years to three decimals.
_ROUNDED = 0.02


def _lattice(steps: Array) -> float | None:
    """The spacing of which all these gaps are multiples, if there is one."""
    if not len(steps):
        return None
    # On a lattice far finer than the usual gap, which gaps are odd is an accident of rounding.
    finest = np.median(steps) / 4.5
    for first in steps.min() / np.arange(1, 5):
        spacing = steps.sum() / (whole := np.rint(steps / first)).sum()
        if spacing > finest and np.abs(steps / spacing - whole).max() < _ROUNDED:
            return float(spacing)
    return None


@dataclass(frozen=True)
class Schedule:
    """Rows sorted by series and then by time.

    Attributes
    ----------
    starts : array
        Each series' first row.
    step, gaps : float and (n,) array
        The median gap, and each row's gap in those units; infinite at the start of a series.
    spacing, odd : float or None, and (n,) array
        That of the lattice, and the gaps that are an odd multiple of it.
    powers : (n, degree + 1) array
        Of the standardised time, for a trend in the variance.
    """

    time: Array
    starts: Array
    step: float
    gaps: Array
    spacing: float | None
    odd: Array
    powers: Array

    @classmethod
    def of(cls, time: Array, starts: Array, trend: bool) -> Schedule:
        """With a quadratic `trend`, or none."""
        gaps = np.diff(time, prepend=time[0])
        gaps[starts] = np.inf
        steps = gaps[np.isfinite(gaps) & (gaps > 0)]
        step, spacing = float(np.median(steps)) if len(steps) else 1.0, _lattice(steps)
        if spacing:
            step = spacing * float(np.median(np.rint(steps / spacing)))
            gaps = spacing * np.rint(gaps / spacing)
        odd = np.rint(np.nan_to_num(gaps, posinf=0) / (spacing or np.inf)) % 2 == 1
        # Far-out times are pulled in, or the quadratic would let one row set its own weight.
        centred = np.clip((time - time.mean()) / (time.std() or 1), -2.5, 2.5)
        powers = np.vander(centred, min(3, len(np.unique(time))) if trend else 1, increasing=True)
        return cls(time, starts, step, gaps / step, spacing, odd, powers)

    @property
    def tied(self) -> bool:
        """Whether some rows of a series share a time."""
        return bool(self.gaps.min() < 1e-9)
