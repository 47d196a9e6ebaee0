"""The likelihood of a fit as a function of its parameters."""

from __future__ import annotations

from dataclasses import replace

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.engine.likelihood import loglike
from semivc.inference.bands import linear_predictor
from semivc.inference.record import Fit


class Likelihood:
    """`loglike` as a function of the parameters, with a fit's curves and covariance held."""

    def __init__(self, design: Design, fit: Fit) -> None:
        self.design, self.fit = design, fit
        self.covariance = initial_covariance(design).restored(fit.cov_state)

    def __call__(self, params: Array) -> float:
        design, fit = self.design, replace(self.fit, params=params)
        eta = linear_predictor(fit, design.x, design.terms)
        return loglike(design, eta, self.covariance, fit.scale)
