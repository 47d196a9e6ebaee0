"""Newton's method on a marginal likelihood, with the smoother inside each step.

At each step the parameters (variances, thresholds and so on) are profiled out of the quadratic
approximation. What is left is a set of normal equations in the coefficients, which any solver
can penalise or smooth; the parameters then follow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.engine.marginal.integrators import Independent, Point
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.working import NormalEquations

# A curvature is used again until the predictor or a parameter has moved by this many units.
_STALE = 1e-3


def _positive(matrix: Array, reference: Array) -> Array:
    """A symmetric matrix with the signs of its negative eigenvalues turned, in the units that
    make `reference` a vector of ones."""
    scale = np.sqrt(np.maximum(np.abs(reference), 1e-300))
    scaled = (matrix + matrix.T) / 2 / np.outer(scale, scale)
    try:
        np.linalg.cholesky(scaled + 1e-10 * np.eye(len(scaled)))
    except np.linalg.LinAlgError:
        values, vectors = spectral.eigh(scaled)
        scaled = (vectors * np.abs(values)) @ vectors.T
    return scaled * np.outer(scale, scale)


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian at one point, made positive where it is not.

    Attributes
    ----------
    gram, inverse : (P, P) arrays
        That of the coefficients with the parameters profiled out, and a generalised inverse of
        that with the parameters held.
    cov : (A, A) array
        The inverse of that of the parameters, with the coefficients held.
    drag : (A, P) array
        How far the best parameters fall as each coefficient rises.
    weights : (n,) array
        Of a working linear model.
    sketched : bool
        Whether the parameters' part is only good enough to steer by.
    """

    point: Point
    gram: Array
    inverse: Array
    cov: Array
    drag: Array
    weights: Array
    sketched: bool


@dataclass(frozen=True)
class Step:
    """A change in the coefficients, the predictor and the parameters. `size` is its squared
    length in standard errors, and `slope` the log-likelihood's derivative along it."""

    coef: Array
    eta: Array
    parameters: Array
    size: float
    slope: float


@dataclass(frozen=True)
class Position:
    """Where the ascent stands."""

    integrator: Independent
    x: Predictors
    coef: Array
    point: Point
    curvature: Curvature | None = None
    stale: bool = False

    @property
    def unit(self) -> float:
        """The size of a substantial change in the predictor."""
        return self.point.family.unit(self.point.eta)

    @property
    def units(self) -> Array:
        """The same for each parameter."""
        own = np.arange(len(self.point.parameters)) < self.integrator.own
        return np.where(own, 1.0, self.unit)

    @property
    def sketched(self) -> bool:
        """Whether the curvature is too rough to give errors."""
        return self.curvature is not None and self.curvature.sketched

    def _differenced(self, approximate: Array) -> Array:
        """Minus the Hessian in the coefficients, by differences along orthonormal directions."""
        point, x, axes = self.point, self.x, linalg.root(linalg.pseudo_inverse(approximate))
        if axes.shape[1] < x.width:
            return approximate
        columns = []
        for axis in axes.T:
            h = 1e-5 * self.unit / np.abs(change := x @ axis).max()
            shifted = self.integrator(point.eta + h * change, point.parameters, point, True)
            columns.append(axes.T @ x.project(point.gradient - shifted.gradient) / h)
        back = approximate @ axes
        return back @ np.array(columns) @ back.T

    def _in_parameters(self, sketch: Array | None) -> tuple[Array, Array]:
        """Minus the Hessian's rows for the parameters: among them, and with the coefficients.

        They are differences of the exact gradient, but for the roots' if there is a `sketch`.
        """
        point, integrator = self.point, self.integrator
        count, gradient = len(point.parameters), integrator.parameter_gradient(point)
        own, across = np.zeros((count, count)), np.zeros((count, self.x.width))
        last = count if sketch is None else integrator.own
        for j, h in enumerate(1e-5 * self.units[:last]):
            shifted = integrator(point.eta, point.parameters + h * np.eye(count)[j], point, True)
            own[j] = (gradient - integrator.parameter_gradient(shifted)) / h
            across[j] = self.x.project(point.gradient - shifted.gradient) / h
        if sketch is not None:
            own[last:] = np.hstack([own[:last, last:].T, sketch])
        return own, across

    def measured(self, exactly: bool = False, roughly: bool = False) -> Position:
        """The same with a curvature that holds here.

        `exactly` is for an integrator whose own information is approximate, and costs a gradient
        for each coefficient. `roughly` allows a sketch in place of one for each parameter.
        """
        point, integrator, old = self.point, self.integrator, self.curvature
        if old is not None and not (self.stale or exactly or (old.sketched and not roughly)):
            moved = np.sqrt(np.mean((point.eta - old.point.eta) ** 2)) / self.unit
            turned = np.abs(point.parameters - old.point.parameters) / self.units
            far = np.abs(point.eta - old.point.eta).max() / self.unit
            if max(moved, far / 20, *turned) < _STALE:
                return self
        gram, weights = integrator.information(point, self.x)
        gram = _positive(gram, np.diag(gram))
        if exactly:
            gram = _positive(self._differenced(gram), np.diag(gram))
        sketch = integrator.sketch(point) if roughly else None
        own, across = self._in_parameters(sketch)
        inverse = linalg.pseudo_inverse(gram)
        shared = across @ inverse @ across.T
        net = _positive(own - shared, np.abs(np.diag(own)) + np.diag(shared))
        cov = linalg.pseudo_inverse(shared + net)
        at = point.eta if point.mode is None else point.mode.eta
        weights = point.family.working_weights(integrator.response, at, weights)
        weights = np.maximum(weights, 1e-12 * weights.mean() + 1e-300)
        profiled = gram - across.T @ cov @ across
        profiled, sketched = (profiled + profiled.T) / 2, sketch is not None
        found = Curvature(point, profiled, inverse, cov, cov @ across, weights, sketched)
        return replace(self, curvature=found, stale=False)

    def normal_equations(self) -> NormalEquations:
        """The quadratic approximation, times the dispersion as a linear model's would be."""
        curvature, point, scale = self.curvature, self.point, self.point.family.scale
        assert curvature is not None
        gradient = self.x.project(point.gradient)
        gradient -= curvature.drag.T @ self.integrator.parameter_gradient(point)
        score, nobs = gradient + curvature.gram @ self.coef, len(point.eta)
        # With the scale known, the total need only exceed what any fit could explain.
        total = (
            self.coef @ (score + gradient) + nobs + 100 * gradient @ curvature.inverse @ gradient
        )
        return NormalEquations(scale * curvature.gram, scale * score, scale * total, nobs, scale)

    def towards(self, coef: Array) -> Step:
        """The step to these coefficients and the best parameters for them."""
        curvature, gradient = self.curvature, self.integrator.parameter_gradient(self.point)
        assert curvature is not None
        change, own = coef - self.coef, curvature.cov @ gradient
        eta, parameters = self.x @ change, own - curvature.drag @ change
        size = change @ curvature.gram @ change + gradient @ own
        slope = self.point.gradient @ eta + gradient @ parameters
        return Step(change, eta, parameters, float(size), float(slope))

    def moved(self, step: Step, length: float = 1.0) -> Position | None:
        """Go as far along a step as the approximation holds; None if that is nowhere.

        The penalty is unknown here. But it is quadratic, so the penalised likelihood rises if
        the likelihood keeps near enough to its approximation.
        """
        point = self.point
        reach = self.units + np.abs(point.parameters)
        length /= max(1.0, *np.abs(step.parameters) / (2 * reach))
        for _ in range(12):
            try:
                trial = self.integrator(
                    point.eta + length * step.eta,
                    point.parameters + length * step.parameters,
                    point,
                )
            except Infeasible:
                length /= 8
                continue
            expected = length * step.slope - length**2 * step.size / 2
            allowance = 0.8 * (length - length**2 / 2) * step.size + point.rounding + 1e-9
            if trial.value - point.value > expected - allowance:
                return replace(self, coef=self.coef + length * step.coef, point=trial)
            length /= 3
        return None

    def distance(self, other: Point) -> float:
        """How many standard errors the maximum moves if `other`'s gradient replaces this one."""
        curvature, gradient = self.curvature, self.integrator.parameter_gradient
        assert curvature is not None
        own = gradient(other) - gradient(self.point)
        rest = self.x.project(other.gradient - self.point.gradient) - curvature.drag.T @ own
        size = own @ curvature.cov @ own + rest @ linalg.pseudo_inverse(curvature.gram) @ rest
        return float(np.sqrt(abs(size)))
