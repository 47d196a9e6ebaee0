"""The likelihood of a fit as a function of its parameters."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.engine.fitting import with_fixed_effects
from semivc.engine.hazards.point import Point as HazardPoint
from semivc.engine.likelihood import loglike, loglike_gradient
from semivc.engine.marginal.integrators import Point
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import integrator_for
from semivc.inference.bands import linear_predictor, predictor_contrast
from semivc.inference.contrasts import joint_cov
from semivc.inference.hazards.baseline import fitted_point
from semivc.inference.record import Fit


class _Working:
    """The log-likelihood of a predictor, with the covariance held. It has no other parameters."""

    def __init__(self, design: Design, fit: Fit) -> None:
        self.design, self.scale = design, fit.variances.scale
        self.covariance = initial_covariance(design).restored(fit.variances.cov_state)

    def _whole(self, eta: Array) -> Array:
        """With the best fixed effects. The likelihood is flat in those, so no gradient changes."""
        absorbed = self.design.terms.absorbed and not self.design.family.linear
        return with_fixed_effects(self.design, eta) if absorbed else eta

    def value(self, eta: Array, change: Array) -> float:
        return loglike(self.design, self._whole(eta), self.covariance, self.scale)

    def gradients(self, eta: Array, change: Array) -> tuple[Array, Array]:
        found = loglike_gradient(self.design, self._whole(eta), self.covariance, self.scale)
        return found, np.zeros(len(change))


class _Marginal:
    """The log-likelihood of a predictor and of a change in `Variances.nuisance`."""

    def __init__(self, design: Design, fit: Fit, eta: Array) -> None:
        nuisance, self.places = fit.variances.nuisance, fit.places_of_parts
        assert nuisance is not None
        self.own = slice(min((place.start for place in self.places.values()), default=None))
        self.estimate = nuisance.estimate
        scale = fit.variances.scale if len(self.estimate) == fit.variances.n_cov_params else None
        self.family = design.family.started(design.response, eta, scale)
        parts = {n: (fit.parts[n], design.x.parts[n], design.terms.parts[n]) for n in self.places}
        self.values = {name: linear_predictor(*part) for name, part in parts.items()}
        self.contrasts = {name: predictor_contrast(*part) for name, part in parts.items()}
        self.integrator = integrator_for(design, self.family.given(self.values), nuisance.nodes)
        with np.errstate(all="ignore"):
            self.near = self.integrator(eta, self.estimate[self.own])

    def _point(self, eta: Array, change: Array) -> Point | None:
        moved = {n: self.values[n] + self.contrasts[n] @ change[k] for n, k in self.places.items()}
        self.integrator.family = self.family.given(moved)
        try:
            with np.errstate(all="ignore"):
                return self.integrator(eta, (self.estimate + change)[self.own], self.near)
        except Infeasible:
            return None

    def value(self, eta: Array, change: Array) -> float:
        point = self._point(eta, change)
        return point.value if point else -np.inf

    def gradients(self, eta: Array, change: Array) -> tuple[Array, Array]:
        """In the predictor, and in the change."""
        found = np.full(len(change), np.nan)
        if not (point := self._point(eta, change)):
            return np.full(len(eta), np.nan), found
        found[self.own] = self.integrator.parameter_gradient(point)
        for name, scores in zip(self.family.parts, self.integrator.in_parts(point.in_family)):
            found[self.places[name]] = scores @ self.contrasts[name]
        return point.gradient, found


class Likelihood:
    """The profile log-likelihood of a fit's constants and index coefficients.

    As these leave their estimates, the curves and a likelihood's other parameters follow their
    regression on them, which is the profile to first order. A working covariance is held.
    """

    def __init__(self, design: Design, fit: Fit) -> None:
        self.design, self.fit, k = design, fit, len(fit.params)
        cov, x, width = joint_cov(fit), design.x, len(fit.uncertainty.cov)
        precision = linalg.pseudo_inverse(cov[:k, :k])
        path = cov[:, :k] @ precision
        self.others, self.drift = (
            path[
                width : width + len(fit.variances.nuisance.cov) if fit.variances.nuisance else width
            ],
            None,
        )
        # Differences are taken on the scale of each parameter's error, given the others.
        self.steps = np.diag(np.diag(precision).clip(1e-300) ** -0.5)
        if fit.index_frame is not None:
            self.steps = np.minimum(self.steps, np.sqrt(np.diag(cov)[:k]))
        self.point, self.path = fitted_point(design, fit) if design.survival else None, path[:width]
        if self.point:
            return
        eta = linear_predictor(fit, x, design.terms)
        self.rows = _Marginal(design, fit, eta) if fit.variances.nuisance else _Working(design, fit)
        if fit.curves or fit.level:
            chunks = map(x.take, linalg.chunks(design.nobs, width))
            moves = [predictor_contrast(fit, part, design.terms) @ path[:width] for part in chunks]
            self.drift = np.concatenate(moves) - self._direct()

    def _direct(self) -> Array:
        """The derivative of the predictor in the parameters, with the curves held."""
        fit, x = self.fit, self.design.x
        if fit.index_frame is None:
            return x.constant
        return np.column_stack([x.constant, fit.index_slope(x)[:, None] * x.single])

    def _index_slope(self, params: Array) -> Array | float:
        """The derivative of the predictor in any single index. A kernel curve's own slope is a
        secant, and so is not that of the values from which the likelihood is found."""
        fit, x, terms = replace(self.fit, params=params), self.design.x, self.design.terms
        if fit.index_frame is None:
            return 0.0
        direction, step = params[x.constant.shape[1] :], 1e-6 * fit.index_values(x)[:, -1].std()
        move = step * direction / (direction @ direction)
        sides = (replace(x, single=x.single + own) for own in (move, -move))
        high, low = (linear_predictor(fit, side, terms) for side in sides)
        return (high - low) / (2 * step)

    def _hazards(self, point: HazardPoint, params: Array) -> HazardPoint:
        step = self.path @ (params - self.fit.params)
        return point.moved(point.model, point.coef + step, point.theta - point.regression @ step)

    def _arguments(self, params: Array) -> tuple[Array, Array]:
        """The predictor, and the change in the likelihood's other parameters."""
        design, change = self.design, params - self.fit.params
        eta = linear_predictor(replace(self.fit, params=params), design.x, design.terms)
        if self.drift is not None:
            eta = eta + self.drift @ change
        return eta, self.others @ change

    def _unpenalised(self, params: Array) -> float:
        if self.point:
            return self._hazards(self.point, params).value
        return self.rows.value(*self._arguments(params))

    def _gradient(self, params: Array) -> Array:
        """That of `_unpenalised`, by the chain rule."""
        if self.point:
            return self.point.gradient_at(self._hazards(self.point, params)) @ self.path
        in_eta, in_others = self.rows.gradients(*self._arguments(params))
        x, in_index = self.design.x, in_eta * self._index_slope(params)
        found = np.append(in_eta @ x.constant, in_index @ x.single) + in_others @ self.others
        return found if self.drift is None else found + in_eta @ self.drift

    @cached_property
    def _penalty_slope(self) -> Array:
        """Smoothed curves stop where their roughness grows as fast as the likelihood."""
        if not self.fit.smoothed:
            return np.zeros(len(self.fit.params))
        return self._gradient(self.fit.params)

    def __call__(self, params: Array) -> float:
        change = params - self.fit.params
        return self._unpenalised(params) - float(
            self._penalty_slope @ change if change.any() else 0
        )

    def score(self, params: Array) -> Array:
        """The gradient."""
        return self._gradient(params) - self._penalty_slope

    def hessian(self, params: Array) -> Array:
        """The Hessian, by central differences of the gradient."""
        steps = 0.02 * self.steps
        rises = [self._gradient(params + step) - self._gradient(params - step) for step in steps]
        found = np.reshape(rises, steps.shape) / (2 * np.diag(steps))[:, None]
        return (found + found.T) / 2
