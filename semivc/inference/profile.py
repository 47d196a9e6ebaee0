"""The likelihood of a fit as a function of its parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.engine.fitting import with_fixed_effects
from semivc.engine.likelihood import loglike
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.marginal.nodes import integrator_for
from semivc.inference.bands import linear_predictor, predictor_contrast
from semivc.inference.contrasts import joint_cov
from semivc.inference.hazards.baseline import fitted_point
from semivc.inference.record import Fit


def _evaluator(design: Design, fit: Fit, eta: Array) -> Callable[[Array, Array], float]:
    """The log-likelihood as a function of the predictor and of a change in `Variances.nuisance`."""
    if (nuisance := fit.variances.nuisance) is None:
        covariance = initial_covariance(design).restored(fit.variances.cov_state)
        scale = fit.variances.scale
        if design.terms.absorbed and not design.family.linear:
            return lambda at, _: loglike(design, with_fixed_effects(design, at), covariance, scale)
        return lambda at, _: loglike(design, at, covariance, scale)
    places = fit.places_of_parts
    own = slice(min((place.start for place in places.values()), default=None))
    held = len(nuisance.estimate) == fit.variances.n_cov_params
    family = design.family.started(design.response, eta, fit.variances.scale if held else None)
    others = {
        name: (fit.parts[name], design.x.parts[name], design.terms.parts[name]) for name in places
    }
    values = {name: linear_predictor(*part) for name, part in others.items()}
    contrasts = {name: predictor_contrast(*part) for name, part in others.items()}
    integrator = integrator_for(design, family.given(values), nuisance.nodes)
    with np.errstate(all="ignore"):
        near = integrator(eta, nuisance.estimate[own])

    def value(at: Array, change: Array) -> float:
        moved = {name: values[name] + contrasts[name] @ change[k] for name, k in places.items()}
        integrator.family = family.given(moved)
        try:
            with np.errstate(all="ignore"):
                return integrator(at, (nuisance.estimate + change)[own], near).value
        except Infeasible:
            return -np.inf

    return value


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
        self.value = _evaluator(design, fit, eta)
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

    def _unpenalised(self, params: Array) -> float:
        design, change = self.design, params - self.fit.params
        if point := self.point:
            step = self.path @ change
            return point.moved(
                point.model, point.coef + step, point.theta - point.regression @ step
            ).value
        eta = linear_predictor(replace(self.fit, params=params), design.x, design.terms)
        if self.drift is not None:
            eta = eta + self.drift @ change
        return self.value(eta, self.others @ change)

    def _gradient(self, function: Callable[[Array], float], params: Array) -> Array:
        steps = 1e-3 * self.steps
        rises = [function(params + step) - function(params - step) for step in steps]
        return np.array(rises) / (2 * np.diag(steps))

    @cached_property
    def _penalty_slope(self) -> Array:
        """Smoothed curves stop where their roughness grows as fast as the likelihood."""
        if not self.fit.smoothed:
            return np.zeros(len(self.fit.params))
        return self._gradient(self._unpenalised, self.fit.params)

    def __call__(self, params: Array) -> float:
        change = params - self.fit.params
        return self._unpenalised(params) - float(
            self._penalty_slope @ change if change.any() else 0
        )

    def score(self, params: Array) -> Array:
        """The gradient, by central differences."""
        return self._gradient(self._unpenalised, params) - self._penalty_slope

    def hessian(self, params: Array) -> Array:
        """The Hessian, by central differences."""
        steps, middle = 0.02 * self.steps, self._unpenalised(params)

        def bend(step: Array) -> float:
            return self._unpenalised(params + step) + self._unpenalised(params - step) - 2 * middle

        found = np.diag([bend(step) for step in steps])
        for i, j in itertools.combinations(range(len(steps)), 2):
            found[i, j] = found[j, i] = (bend(steps[i] + steps[j]) - found[i, i] - found[j, j]) / 2
        return found / np.outer(np.diag(steps), np.diag(steps))
