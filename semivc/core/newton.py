"""Newton's method for the small REML problems, whose optima often lie on a boundary."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from semivc.core import progress, spectral
from semivc.core.linalg import Array

Objective = Callable[[Array], tuple[float, Array, Array]]


def minimize(
    objective: Objective,
    start: Array,
    *,
    longest_step: float,
    tolerance: float,
    bounds: tuple[Array, Array] | None = None,
) -> Array:
    """Minimise a function that returns its value, gradient and Hessian.

    The objective is a deviance, so `tolerance`, the predicted gain at which to stop, is
    the square of an error in standard errors. SciPy's bounded solvers ignore the Hessian
    or cost more per step than these objectives do.
    """
    low, high = bounds or (np.full(len(start), -np.inf), np.full(len(start), np.inf))
    x = np.clip(start, low, high)
    value, gradient, hessian = objective(x)
    for _ in range(200):
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        if not free.any():
            break
        curvature, axes = spectral.eigh(hessian[np.ix_(free, free)])
        along = -(axes.T @ gradient[free]) / np.maximum(np.abs(curvature), 1e-12)
        step = np.zeros_like(x)
        step[free] = axes @ np.clip(along, -longest_step, longest_step)
        gain = -gradient @ step
        if gain < max(tolerance, 1e-13 * abs(value)) and np.abs(step).max() < longest_step / 10:
            return np.clip(x + step, low, high)
        for _ in range(12):
            progress.tick()
            trial = np.clip(x + step, low, high)
            outcome = objective(trial)
            if outcome[0] < value:
                break
            step /= 3
        else:
            break
        x, (value, gradient, hessian) = trial, outcome
    return x
