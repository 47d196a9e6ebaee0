"""A point of the search: coefficients, and any frailties' parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.engine.hazards.frailty import Frailties, Mode
from semivc.engine.hazards.likelihood import Hazards, PartialLikelihood


@dataclass(frozen=True)
class Point:
    """`fixed` has the hazards without the frailties, whose `mode` adds them."""

    coef: Array
    fixed: Hazards
    mode: Mode | None

    @classmethod
    def of(
        cls,
        model: PartialLikelihood,
        coef: Array,
        frailties: Frailties | None,
        theta: Array,
        u: Array | None = None,
    ) -> Point:
        fixed = model.at(coef)
        return cls(coef, fixed, frailties.at(fixed, theta, u) if frailties else None)

    @property
    def model(self) -> PartialLikelihood:
        return self.fixed.model

    @property
    def hazards(self) -> Hazards:
        return self.mode.hazards if self.mode else self.fixed

    @property
    def theta(self) -> Array:
        return self.mode.theta if self.mode else np.zeros(0)

    @property
    def _likelihood(self) -> Mode | Hazards:
        return self.mode or self.fixed

    @property
    def value(self) -> float:
        return self._likelihood.value

    def moved(self, model: PartialLikelihood, coef: Array, theta: Array) -> Point:
        """Another point, whose search for the mode starts from this one's."""
        mode = self.mode
        return Point.of(
            model, coef, mode.frailties if mode else None, theta, mode.u if mode else None
        )

    @cached_property
    def _of_theta(self) -> tuple[Array, Array]:
        """The information between the coefficients and `theta`, and theta's covariance with those
        held. Far from the top, the curvature that is theta's own counts whatever its sign."""
        if self.mode is None:
            return np.zeros((len(self.coef), 0)), np.eye(0)
        across, own = np.split(self.mode.differenced(self.fixed), [len(self.coef)])
        shared = across.T @ linalg.pseudo_inverse(self.mode.information) @ across
        values, axes = spectral.eigh((own + own.T) / 2 - shared)
        return across, np.linalg.inv(shared + (axes * np.maximum(np.abs(values), 1e-3)) @ axes.T)

    @property
    def theta_cov(self) -> Array:
        return self._of_theta[1]

    @cached_property
    def regression(self) -> Array:
        """How far `theta` falls as each coefficient rises."""
        return self.theta_cov @ self._of_theta[0].T

    @cached_property
    def information(self) -> Array:
        """On the coefficients, with all else profiled out. So are `gradient` and `scores`."""
        return self._likelihood.information - self._of_theta[0] @ self.regression

    def _profiled(self, values: Array) -> Array:
        own, rest = np.split(values, [len(self.coef)], axis=-1)
        return own - rest @ self.regression if self.mode else own

    @cached_property
    def gradient(self) -> Array:
        return self.gradient_at(self)

    def gradient_at(self, other: Point) -> Array:
        """The gradient at another point, as `theta` follows this one's `regression`."""
        return self._profiled(other._likelihood.gradient)

    @cached_property
    def scores(self) -> Array:
        return self._profiled(self._likelihood.scores)

    def following(self, step: Array) -> tuple[Array, float]:
        """Newton's step in `theta` that goes with one in the coefficients, and the squared length
        of the part that is its own."""
        gradient = self._likelihood.gradient[len(self.coef) :]
        own = self.theta_cov @ gradient
        return own - self.regression @ step, float(own @ gradient)
