"""Newton's method on a marginal likelihood, with the smoother inside each step.

At each step the parameters (variances, thresholds and so on) are profiled out of the quadratic
approximation. What is left is a set of normal equations in the coefficients, which any solver
can penalise or smooth; the parameters then follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.engine.marginal.integrators import Independent, Point
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.predictors import Predictors
from semivc.engine.parts import Part, Prior
from semivc.engine.working import NormalEquations

# A curvature is used again until the predictor or a parameter has moved by this many units.
_STALE = 1e-3
# With up to this many coefficients, an approximate information is worth a gradient for each.
_DIFFERENCED = 16


def _positive(matrix: Array, metric: Callable[[], Array]) -> Array:
    """A symmetric matrix with the signs of its negative eigenvalues turned. They are taken
    relative to a positive `metric`, so that units and origins play no part."""
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(linalg.unit_diagonal(matrix)[0] + 1e-10 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        root = linalg.root(reference := metric())
        axes = linalg.pseudo_inverse(reference) @ root
        values, vectors = spectral.eigh(axes.T @ matrix @ axes)
        return linalg.congruent(root @ vectors, np.diag(np.abs(values)))
    return matrix


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian, H, in the coefficients b and the parameters t, made positive if it is not.

    Attributes
    ----------
    gram, inverse : (P, P) arrays
        The Schur complement H_bb - H_bt H_tt^-1 H_tb, and a generalised inverse of H_bb.
    cov : (A, A) array
        H_tt^-1.
    regression : (A, P) array
        H_tt^-1 H_tb: how far the best parameters fall as each coefficient rises.
    weights : (n,) array
        Of a working linear model.
    exact : bool
        Whether it is good enough to give errors.
    nodes : int
        Of the quadrature that gave it.
    whole : (P + A, P + A) array
        H itself. In the rest, H_tt has the parameters' penalty added.
    """

    point: Point
    gram: Array
    inverse: Array
    cov: Array
    regression: Array
    weights: Array
    exact: bool
    nodes: int
    whole: Array

    def under(self, prior: Prior) -> Curvature:
        """The same, under another penalty on the parameters."""
        width = len(self.inverse)
        across, cov = self.whole[width:, :width], prior.cov(self.whole[width:, width:])
        schur = self.whole[:width, :width] - across.T @ cov @ across
        return replace(self, gram=(schur + schur.T) / 2, cov=cov, regression=cov @ across)


@dataclass(frozen=True)
class Increment:
    """A change in the coefficients, the predictor and the parameters. `decrement` is its
    squared length in standard errors, and `slope` the log-likelihood's derivative along it."""

    coef: Array
    eta: Array
    parameters: Array
    decrement: float
    slope: float


@dataclass(frozen=True)
class Iterate:
    """The coefficients, the likelihood at them and at the parameters, and a recent curvature.

    With quadrature, more nodes would move the estimates by `error` standard errors, when they were
    last tried, at the roots `checked`.
    """

    integrator: Independent
    x: Predictors
    coef: Array
    point: Point
    curvature: Curvature | None = None
    checked: Array | None = None
    error: float = 0.0

    @property
    def hessian(self) -> Curvature:
        """The curvature, which must have been `measured`."""
        assert self.curvature is not None
        return self.curvature

    @property
    def unit(self) -> float:
        """The size of a substantial change in the predictor."""
        return self.point.family.unit(self.point.eta)

    @property
    def units(self) -> Array:
        """The same for each parameter."""
        integrator, found = self.integrator, np.ones(len(self.point.parameters))
        found[integrator.of_roots] = self.unit
        for name, own in integrator.of_parts.items():
            found[own] = integrator.parts[name].units
        return found

    @cached_property
    def prior(self) -> Prior:
        """The penalty on the parameters, which only the parts' curves have."""
        free = Prior.flat(np.eye(self.integrator.of_roots.stop))
        return Prior.joint(free, *(part.prior for part in self.integrator.parts.values()))

    def penalty(self, parameters: Array) -> float:
        return float(parameters @ self.prior.precision @ parameters / 2)

    @cached_property
    def gradient(self) -> Array:
        """That of the penalised log-likelihood in the parameters."""
        pull = self.prior.precision @ self.point.parameters
        return self.integrator.parameter_gradient(self.point) - pull

    def with_parts(self, parts: dict[str, Part]) -> Iterate:
        """The same point, with other penalties on the parts."""
        other = replace(self, integrator=self.integrator.with_parts(parts))
        return replace(other, curvature=self.hessian.under(other.prior))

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

    def _in_parameters(self, of_roots: Array | None, of_parts: Array | None) -> tuple[Array, Array]:
        """Minus the Hessian's rows for the parameters: H_tt and H_tb.

        They are differences of the exact gradient, but for the blocks that are given.
        """
        point, integrator, width = self.point, self.integrator, self.x.width
        count, gradient = len(point.parameters), integrator.parameter_gradient(point)
        own, across = np.zeros((count, count)), np.zeros((count, width))
        roots, given = integrator.of_roots, np.zeros(count, bool)
        if of_roots is not None:
            own[roots, roots], given[roots] = of_roots, True
        if of_parts is not None:
            parts = slice(roots.stop, None)
            (across[parts], own[parts, parts]), given[parts] = np.hsplit(of_parts, [width]), True
        for j, h in zip(np.flatnonzero(~given), 1e-5 * self.units[~given]):
            shifted = integrator(point.eta, point.parameters + h * np.eye(count)[j], point, True)
            own[j] = (gradient - integrator.parameter_gradient(shifted)) / h
            own[given, j] = own[j, given]
            across[j] = self.x.project(point.gradient - shifted.gradient) / h
        return own, across

    def holds(self, curvature: Curvature, exactly: bool) -> bool:
        """Whether an earlier curvature will do here."""
        change = (self.point.eta - curvature.point.eta) / self.unit
        turned = np.abs(self.point.parameters - curvature.point.parameters) / self.units
        near = max(np.sqrt(np.mean(change**2)), np.abs(change).max() / 20, *turned) < _STALE
        return near and curvature.nodes == self.integrator.count and curvature.exact >= exactly

    def measured(self, exactly: bool) -> Iterate:
        """The same with a curvature that holds here. Unless it is wanted `exactly`, for errors,
        it need only be good enough to steer by."""
        point, integrator, old = self.point, self.integrator, self.curvature
        if old is not None and self.holds(old, exactly):
            return self
        gram, weights = integrator.information(point, self.x)
        gram = _positive(gram, lambda: self.x.gram(np.abs(weights)))
        improvable = not integrator.exact and 0 < self.x.width <= _DIFFERENCED
        if exactly and improvable:
            gram = _positive(self._differenced(gram), gram.copy)
        of_roots = None if exactly else integrator.approximate_hessian(point)
        few = len(point.parameters) - integrator.of_roots.stop <= _DIFFERENCED
        rough = bool(integrator.parts) and few and not integrator.exact_parts
        direct = integrator.parts and not (exactly and rough)
        of_parts = integrator.part_information(point, self.x) if direct else None
        own, across = self._in_parameters(of_roots, of_parts)
        inverse = linalg.pseudo_inverse(gram)
        shared = across @ inverse @ across.T
        net = _positive(own - shared, lambda: np.diag(np.abs(np.diag(own)) + np.diag(shared)))
        at = point.eta if point.mode is None else point.mode.eta
        weights = point.family.working_weights(integrator.response, at, weights)
        weights = np.maximum(weights, 1e-12 * weights.mean() + 1e-300)
        exact = exactly or (of_roots is None and not improvable and not rough)
        whole = np.block([[gram, across.T], [across, shared + net]])
        found = Curvature(
            point, gram, inverse, own, across, weights, exact, integrator.count, whole
        )
        return replace(self, curvature=found.under(self.prior))

    def normal_equations(self, base: Array) -> NormalEquations:
        """The quadratic approximation in the coefficients less `base`, times the dispersion as a
        linear model's would be."""
        curvature, point, scale = self.hessian, self.point, self.point.family.scale
        gradient, coef = self.x.project(point.gradient), self.coef - base
        gradient -= curvature.regression.T @ self.gradient
        score, nobs = gradient + curvature.gram @ coef, len(point.eta)
        # With the scale known, the total need only exceed what any fit could explain.
        total = coef @ (score + gradient) + nobs + 100 * gradient @ curvature.inverse @ gradient
        return NormalEquations(scale * curvature.gram, scale * score, scale * total, nobs, scale)

    def towards(self, coef: Array) -> Increment:
        """The step to these coefficients and the best parameters for them."""
        curvature, gradient = self.hessian, self.gradient
        change, own = coef - self.coef, curvature.cov @ gradient
        eta, parameters = self.x @ change, own - curvature.regression @ change
        size = change @ curvature.gram @ change + gradient @ own
        slope = self.point.gradient @ eta + gradient @ parameters
        return Increment(change, eta, parameters, float(size), float(slope))

    def moved(self, step: Increment, length: float) -> Iterate | None:
        """The end of some share of a step, if the quadratic approximation holds that far.

        The penalty is unknown here. But it is quadratic, so the penalised likelihood rises if
        the likelihood keeps near enough to its approximation.
        """
        point = self.point
        try:
            trial = self.integrator(
                point.eta + length * step.eta, point.parameters + length * step.parameters, point
            )
        except Infeasible:
            return None
        expected = length * step.slope - length**2 * step.decrement / 2
        allowance = 0.8 * (length - length**2 / 2) * step.decrement + point.rounding + 1e-9
        roughened = self.penalty(trial.parameters) - self.penalty(point.parameters)
        if not trial.value - point.value - roughened > expected - allowance:
            return None
        return replace(self, coef=self.coef + length * step.coef, point=trial)

    def distance(self, other: Point) -> float:
        """How many standard errors the maximum moves if `other`'s gradient replaces this one."""
        curvature, gradient = self.hessian, self.integrator.parameter_gradient
        own = gradient(other) - gradient(self.point)
        rest = self.x.project(other.gradient - self.point.gradient) - curvature.regression.T @ own
        size = own @ curvature.cov @ own + rest @ linalg.pseudo_inverse(curvature.gram) @ rest
        return float(np.sqrt(abs(size)))
