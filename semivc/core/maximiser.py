"""The one loop that climbs to an estimate, and the record of why it stopped.

A problem supplies `propose`, which looks at a point and returns the `Step` that it would take from
there. How far to go, when to stop and what to call that are decided here, alike for every problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from semivc.core import progress
from semivc.core.linalg import Array

P = TypeVar("P")
S = TypeVar("S")

EXACT = "solved exactly"
CONVERGED = "the gradient is negligible"
ROUGH = "no better point lies within 0.1 standard errors"
MAXITER = "maxiter was reached"
STALLED = "no step improved the fit"
DIVERGING = "an estimate runs to infinity"

# The squared length of a last step, in standard errors. Taking a step of Newton's leaves about the
# square of the error. Other steps leave a share of it, so they must be shorter.
NEWTON, LINEAR = 1e-5, 1e-8
# In natural units. A logit on its way to infinity gains 1 at each step, however little it matters.
_SHORT = 0.01
# So many long steps that gain nothing, or steps that are cut to nearly nothing, end a search.
_IN_A_ROW = 3
# Each cut leaves a third of a step, so the last is at the square root of the machine's precision.
_CUTS = 16


@dataclass(frozen=True)
class Convergence:
    """How a search ended.

    `gradient` is sqrt(g'H^-1 g) at the last point: the distance still to go, in standard errors.
    """

    converged: bool
    reason: str
    iterations: int | None
    gradient: float


SOLVED = Convergence(True, EXACT, 1, 0.0)


@dataclass(frozen=True)
class Step(Generic[P, S]):
    """What a problem proposes at one point.

    Attributes
    ----------
    state : object
        What it worked out there, which is the answer if this step is the last.
    decrement : float
        The step's squared length in standard errors: Newton's decrement g'H^-1 g.
    largest : float
        Its largest change in natural units, such as logits.
    take : callable
        The point at some share of the step, or None if that is invalid or worse.
    direction : array, optional
        The step as a vector, by which successive steps are seen to undo each other.
    """

    state: S
    decrement: float
    largest: float
    take: Callable[[float], P | None]
    direction: Array | None = None


@dataclass(frozen=True)
class Outcome(Generic[P, S]):
    """The last point that was reached, and the last step that was proposed."""

    point: P
    step: Step[P, S]
    convergence: Convergence


def _line_search(step: Step[P, S], length: float) -> tuple[P | None, float]:
    """The first acceptable point and its share of the step, by backtracking from `length`."""
    for cut in range(_CUTS):
        if (point := step.take(length / 3**cut)) is not None:
            return point, length / 3**cut
    return None, 0.0


def _relaxed(length: float, last: Array | None, new: Array | None) -> float:
    """Aitken's relaxation (Irons and Tuck 1969), unless a step undoes but little of the last."""
    if last is None or new is None:
        return length
    repeated = float(new @ last / max(last @ last, 1e-300))
    if -0.5 < repeated < 0:
        return length
    return min(length / max(1 - repeated, 0.5), 1.0)


def maximise(
    propose: Callable[[P], Step[P, S]], start: P, maxiter: int, tolerance: float
) -> Outcome[P, S]:
    """Take steps from `start` until one's decrement is below `tolerance`. That one is not taken."""
    point, last, length, flat, blocked, reason = start, None, 1.0, 0, 0, MAXITER
    for iteration in range(1, maxiter + 1):  # noqa: B007
        progress.tick()
        step = propose(point)
        if step.decrement < tolerance and step.largest < _SHORT:
            reason = CONVERGED
            break
        flat = flat + 1 if step.decrement < NEWTON / 10 and step.largest > 5 * _SHORT else 0
        if flat == _IN_A_ROW:
            reason = DIVERGING
            break
        length, last = _relaxed(length, last, step.direction), step.direction
        following, share = _line_search(step, length)
        blocked = blocked + 1 if share / length * max(step.largest, 1) < 2 * _SHORT else 0
        if following is None or blocked == _IN_A_ROW:
            # Rounding, and a log density that turns convex, put small kinks in a likelihood.
            reason = ROUGH if step.decrement < 0.1**2 and step.largest < 0.1 else STALLED
            break
        point = following
    gradient = float(np.sqrt(abs(step.decrement)))
    return Outcome(
        point, step, Convergence(reason in (CONVERGED, ROUGH), reason, iteration, gradient)
    )
