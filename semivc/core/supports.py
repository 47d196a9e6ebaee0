"""The values that a response can take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core.linalg import Array


@dataclass(frozen=True)
class Support:
    """An interval, which holds the mean too, and `words` that describe it.

    The ends belong to it if it is `closed`. It is `discrete` if the likelihood is a probability,
    and not a density.
    """

    words: str
    low: float = -np.inf
    high: float = np.inf
    closed: bool = True
    discrete: bool = False

    def excludes(self, y: Array) -> Array:
        """Marks the values that lie outside."""
        return (
            (y < self.low) | (y > self.high) if self.closed else (y <= self.low) | (y >= self.high)
        )


REAL = Support("any numbers")
POSITIVE = Support("positive values", 0, closed=False)
NON_NEGATIVE = Support("values of zero or more", 0)
COUNTS = Support("values of zero or more", 0, discrete=True)
PROPORTIONS = Support("0/1, or proportions with the trials as weights=", 0, 1, discrete=True)
SHARES = Support("shares between 0 and 1, and not percentages", 0, 1, closed=False)
CATEGORIES = Support("ordered categories", 0, discrete=True)
