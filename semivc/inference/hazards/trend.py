"""What suits the test of a curve's shape to proportional hazards. docs/studies/survival.md gives
its level and its power."""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array
from semivc.inference.record import Fit
from semivc.inference.subspaces import beyond, conditional

# The level's shares for the trend and for the wiggles. A hazard ratio that is not constant nearly
# always fades or grows.
SHARES = (0.9, 0.1)
# Each other curve's smoothest wiggles, which a trend could be mistaken for, are estimated freely.
_FREE_WIGGLES = 3


def _over_follow_up(fit: Fit) -> Array:
    """Marks the slopes and wiggles of the curves that have a `Shapes.trend`."""
    shapes = fit.tests.shapes
    curves = [] if shapes.trend is None else shapes.owner[shapes.trend != 0]
    return np.isin(shapes.owner, curves) & (shapes.order > 0)


def is_proportionality(fit: Fit, rows: Array) -> bool:
    """Whether a hypothesis says only that some such curves are flat."""
    shapes, used = fit.tests.shapes, np.abs(rows).sum(axis=0) > 0
    if shapes.trend is None or not used.any() or not _over_follow_up(fit)[used].all():
        return False
    return not len(beyond(_about_trend(fit, rows), rows))


def _about_trend(fit: Fit, rows: Array) -> Array:
    shapes = fit.tests.shapes
    slopes = np.equal.outer(shapes.owner, shapes.owner) & (shapes.order == 1)
    return rows - (rows * shapes.trend) @ slopes


def sharpened(fit: Fit, rows: Array, target: Array) -> tuple[Array, Array]:
    """Such a hypothesis, with its wiggles measured from the trend.

    The rough parts of curves in other indices are held at their estimates. They are nearly
    orthogonal to it, and with few events their noise would cost a tenth of the power.
    """
    shapes = fit.tests.shapes
    assert shapes.matrix is not None
    held, fitted = np.zeros(len(target), bool), np.zeros(len(target))
    for j in np.unique(shapes.owner[(shapes.order == 2) & ~_over_follow_up(fit)]):
        held[np.flatnonzero((shapes.owner == j) & (shapes.order == 2))[_FREE_WIGGLES:]] = True
    coef = np.concatenate([curve.coef for curve in fit.curves])
    fitted[shapes.owner >= 0] = np.linalg.lstsq(shapes.matrix, coef, rcond=None)[0]
    rows = conditional(_about_trend(fit, rows), np.eye(len(held))[held], shapes.model_cov)
    return rows, np.where(held, fitted, target)
