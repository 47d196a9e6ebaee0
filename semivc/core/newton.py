"""Newton's steps on a deviance of a few parameters, whose minimum often lies on a boundary.

SciPy's bounded solvers ignore the Hessian, or cost more per step than these deviances do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, TypeVar

import numpy as np

from semivc.core import maximiser, spectral
from semivc.core.linalg import Array
from semivc.core.maximiser import Convergence, Step

D = TypeVar("D", bound="Deviance")
Bounds = tuple[Array | float, Array | float]
UNBOUNDED = (-np.inf, np.inf)


class Deviance(Protocol):
    """Minus twice a log-likelihood, at the parameters `x`. It is worked out only when asked for."""

    @property
    def x(self) -> Array: ...

    @property
    def units(self) -> Array | float:
        """The longest step in each parameter over which a quadratic is to be trusted."""

    @property
    def value(self) -> float: ...

    @property
    def rounding(self) -> float:
        """How far rounding may have moved the value."""

    @property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the Hessian."""

    def at(self: D, x: Array) -> D:
        """The same function at other parameters."""


@dataclass(frozen=True)
class Function:
    """The `Deviance` of a function that returns its value, gradient and Hessian together."""

    function: Callable[[Array], tuple[float, Array, Array]]
    x: Array
    units: float

    @cached_property
    def _all(self) -> tuple[float, Array, Array]:
        return self.function(self.x)

    @property
    def value(self) -> float:
        return self._all[0]

    @property
    def rounding(self) -> float:
        return 1e-13 * abs(self.value)

    @property
    def derivatives(self) -> tuple[Array, Array]:
        return self._all[1:]

    def at(self, x: Array) -> Function:
        return Function(self.function, x, self.units)


def _step(bounds: Bounds, here: D) -> Step[D, Array]:
    """Downhill along each axis of the Hessian, whatever the sign of its curvature there."""
    x, (low, high), (gradient, hessian) = here.x, bounds, here.derivatives
    all_units = here.units * np.ones(len(x))
    free = np.where(gradient > 0, x - low, high - x) > 1e-6 * all_units
    units = all_units[free]
    curvature, axes = spectral.eigh(hessian[free][:, free] * (units[:, None] * units))
    slope, change = axes.T @ (gradient[free] * units), np.zeros(len(x))
    along = (-slope / np.maximum(np.abs(curvature), 1e-12)).clip(-1, 1)
    change[free] = units * (axes @ along)

    def take(length: float) -> D | None:
        trial = here.at((x + length * change).clip(low, high))
        # Armijo's rule, at half of a quadratic's gain: an approximate Hessian can overshoot.
        wanted = min(gradient @ (trial.x - x), 0) / 4 + here.rounding
        return trial if trial.value - here.value < wanted else None

    largest = float(np.abs(change / all_units).max())
    return Step((x + change).clip(low, high), float(-slope @ along / 2), largest, take)


def minimise(
    start: D, bounds: Bounds = UNBOUNDED, maxiter: int = 200, tolerance: float = maximiser.NEWTON
) -> tuple[D, Convergence]:
    """The deviance at its minimum, or after `maxiter` steps towards it."""
    found = maximiser.maximise(partial(_step, bounds), start, maxiter, tolerance)
    if found.convergence.reason == maximiser.CONVERGED:
        return found.point.at(found.step.state), found.convergence
    return found.point, found.convergence
