"""Hypotheses under which a single index has no direction, because its curves are flat.

The search then finds the direction in which noise looks most like a curve (Davies 1987). So they
are tested on `Tests.surface`, which has a quadratic surface in place of each such curve.
"""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array
from semivc.inference.components import departure, weighted
from semivc.inference.record import Fit
from semivc.inference.shapes import Shapes
from semivc.inference.subspaces import beyond, conditional, split

# The other curves fix the direction if their own flatness is rejected at this level, which is then
# the most that a wrong verdict can add to a test's.
_LEVEL = 0.001


def _varying(fit: Fit, shapes: Shapes) -> Array:
    """Marks the slopes and wiggles of the index's curves."""
    own = fit.index_frame.curves if fit.index_frame else ()
    return np.isin(shapes.owner, own) & (shapes.order > 0)


def _flat(fit: Fit, matrix: Array) -> tuple[Array, Array]:
    """Weights on the curves: the combinations of the index's that a hypothesis holds flat, and
    those that it leaves free."""
    shapes = fit.tests.shapes
    slopes = _varying(fit, shapes) & (shapes.order == 1)
    rows = beyond(matrix[:, slopes], np.zeros((0, slopes.sum())))
    flat, free = split(rows.T / np.linalg.norm(rows, axis=1))
    curves = np.eye(len(fit.curves))[shapes.owner[slopes]]
    return flat @ curves, free @ curves


def _variation(surface: Shapes, combinations: Array) -> Array:
    parts = (departure(surface, weights, 1)[0] for weights in combinations)
    return np.vstack([np.zeros((0, len(surface.coef))), *parts])


def leaves_no_direction(fit: Fit, matrix: Array, target: Array) -> bool:
    """Whether no curve plainly varies with the index, if a hypothesis on `Tests.shapes` holds."""
    if (surface := fit.tests.surface) is None or target[_varying(fit, fit.tests.shapes)].any():
        return False
    flat, free = (_variation(surface, weights) for weights in _flat(fit, matrix))
    if not (len(flat) and len(free)):
        return bool(len(flat))
    rows = conditional(free, flat, surface.model_cov)
    found = weighted(surface, rows, np.ones(len(rows), int), 1)
    return found is None or not found.box(fit.statistics.between_df).pvalue < _LEVEL


def on_surface(
    fit: Fit, matrix: Array, given: Array, target: Array
) -> tuple[Shapes, Array, Array, Array]:
    """The surface, and a hypothesis, the `given` one and the `target` in its coefficients."""
    shapes, surface = fit.tests.shapes, fit.tests.surface
    assert surface is not None
    # Both regressions have the same constants and other curves, in the same order. Only the
    # surface lacks the last constants, which turn the direction.
    shared = ~_varying(fit, shapes)
    shared[np.flatnonzero(shapes.owner < 0)[(surface.owner < 0).sum() :]] = False
    to = np.zeros((len(shared), len(surface.coef)))
    to[shared, ~_varying(fit, surface)] = 1

    def moved(rows: Array) -> Array:
        own = np.vstack([rows @ to, _variation(surface, _flat(fit, rows)[0])])
        return beyond(own, own[:0])

    return surface, moved(matrix), moved(given), target @ to
