"""Normal equations far from the fit, on the way to curves with no penalty."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.penalty.coordinates import Coordinates
from semivc.engine.working import WorkingFit


def ridged_inverse(gram: Array, space: Coordinates) -> Array:
    """Its inverse in these coordinates, with only enough of a ridge to make that exist."""
    gram = linalg.congruent(space.matrix.T, gram)
    ridge = 1e-9 * (space.groups @ np.diag(gram)) @ space.groups
    gram = gram + np.diag(ridge)
    # A column that is only just identified, as a year's square is, must not pass for rounding.
    with suppress(np.linalg.LinAlgError):
        inverse = linalg.inverse(gram)[0]
        if (np.diag(inverse) * np.diag(gram) < 100 / linalg.SINGULAR).all():
            return inverse
    return linalg.pseudo_inverse(gram)


def gradient_of(work: WorkingFit, space: Coordinates) -> Array:
    """The score that the penalty holds back. What rounding leaves along straight lines is removed,
    as a far origin would magnify it."""
    normal, lines = work.normal, space.lines
    gradient, across = normal.score - normal.gram @ work.solution.coef, normal.gram @ lines
    return gradient - across @ (linalg.pseudo_inverse(lines.T @ across) @ (gradient @ lines))


def stiffening(work: WorkingFit, space: Coordinates) -> Array:
    """A row to add to the regression, with no residual, before stepping to rougher curves.

    A likelihood's equations let its variances follow the coefficients. Such a step fits noise, so
    they would shrink and it would overshoot. Along that one direction they are held instead.
    """
    none, to = np.zeros(work.matrix.width), space.matrix
    if work.profiled is None:
        return none
    gradient = gradient_of(work, space)
    step = to @ (ridged_inverse(work.normal.gram, space) @ (gradient @ to))
    gain = step @ gradient
    return gradient * np.sqrt(work.resistance(step)) / gain if gain > work.scale else none
