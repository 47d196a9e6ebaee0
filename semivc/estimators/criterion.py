"""What a selection criterion gives. Each scores a candidate: a tuple of the curves that vary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from semivc.core.linalg import Array

Candidate = tuple[int, ...]


@dataclass(frozen=True)
class Score:
    """Each cluster's leave-out loss, or one total, and what a backward step ranks candidates by.

    `tuning` is whatever was optimised to find it, from which a similar candidate can start.
    """

    losses: Array
    rank: float
    tuning: Array | None = None

    @property
    def total(self) -> float:
        """The summed loss."""
        return float(self.losses.sum())


class Criterion(Protocol):
    """`tolerance` is how many standard errors a curve must gain to be kept; the reported
    score is the summed loss over `count`. With `raw_discrepancy`, a curve's distance from its
    mean is left in its covariate's units."""

    tolerance: float
    count: int
    raw_discrepancy: bool
    description: str

    @property
    def bandwidth(self) -> float | None: ...

    def __call__(self, candidate: Candidate, near: Score | None = None) -> Score:
        """`near` is the score of a similar candidate, and only saves time."""
