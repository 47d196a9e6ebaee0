"""The negative binomial with its dispersion estimated."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.likelihoods import tails
from semivc.likelihoods.exponential import Exponential, logistic_kernel, whole
from semivc.likelihoods.registry import register

# The least 1 / theta, at which the density is Poisson's to rounding.
_POISSON = 1e-14
# Beyond this theta, differences of log-gamma functions cancel and Stirling's series takes over.
_STIRLING = 1e3


def _log_rising(y: Array, theta: Any) -> Array:
    """The log of theta (theta + 1) ... (theta + y - 1) / theta^y."""
    series = (y + theta - 0.5) * np.log1p(y / theta) - y - y / (12 * theta * (y + theta))
    exact = special.gammaln(y + theta) - special.gammaln(theta) - y * np.log(theta)
    return np.where(theta > _STIRLING, series, exact)


def _digamma_gap(y: Array, theta: Any) -> Array:
    series = np.log1p(y / theta) + y / (2 * theta * (y + theta))
    series += y * (y + 2 * theta) / (12 * (theta * (y + theta)) ** 2)
    return np.where(theta > _STIRLING, series, special.digamma(y + theta) - special.digamma(theta))


@register
class NegativeBinomial(Exponential):
    """Counts with variance mean + mean^2 / theta.

    The parameter is 1 / sqrt(theta), so that the Poisson limit is an ordinary point, zero.
    """

    key, substitute = "negbin", "family='poisson'"
    positive_parameters, limit = True, "Poisson"

    def __init__(self) -> None:
        super().__init__(sm.NegativeBinomial(alpha=1.0))
        self.parameters = np.ones(1)

    @property
    def theta(self) -> Any:
        """The shape of the gamma distribution that mixes the Poisson means."""
        return 1 / (self.parameters[0] ** 2 + _POISSON)

    @property
    def dispersion_name(self) -> str:
        return "theta"

    @property
    def log_dispersion(self) -> Any:
        return np.log(self.theta)

    def dispersion_parameter(self, log: Array) -> tuple[Array, Array]:
        parameter = np.exp(-log / 2)
        return parameter, -parameter / 2

    def log_spread(self, log_dispersion: Array) -> Array:
        """Counts keep Poisson's variance whatever theta is."""
        return np.zeros(len(log_dispersion))

    def check(self, y: Array, name: str) -> None:
        super().check(y, name)
        if not whole(y):
            raise DataError(
                f"The response {name!r} has values such as {y[np.argmax(y % 1)]:g}, and "
                "family='negbin' takes counts. For a rate, model the count with exposure=."
            )

    def state(self) -> dict[str, Any]:
        return Family.state(self)

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        mean = self.mean(eta)
        excess = ((response.y - mean) ** 2 - mean).sum() / (mean**2).sum()
        return self.at(np.sqrt(np.clip([excess], 0.01, 2)))

    def at(self, parameters: Array) -> Family:
        other = copy.copy(self)
        other.parameters = parameters
        other.sm = copy.copy(self.sm)
        other.sm.alpha = alpha = parameters[0] ** 2 + _POISSON
        other.sm.variance = sm.varfuncs.NegativeBinomial(alpha)
        return other

    def _in_predictor(self, of: Callable[[Array], list[Array]], eta: Array) -> list[Array]:
        """A function of the log mean and its derivatives, as those of the predictor."""
        if self.link_name == "log":
            return of(eta)
        eta, power = np.where(eta > 0, eta, np.nan), 1 / self.link.power
        inner = [power * part for part in (np.log(eta), 1 / eta, -(eta**-2), 2 * eta**-3)]
        return tails.composed(of(inner[0]), inner)

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        y, weights, shift = response.y, response.weights, np.log(self.theta)

        def kernel(log: Array) -> list[Array]:
            return logistic_kernel(weights * y, weights * (y + self.theta), log - shift, order)

        found = self._in_predictor(kernel, eta)
        found[0] += weights * y * shift
        return found

    def normaliser(self, response: Response) -> Array:
        y = response.y
        return response.weights * (_log_rising(y, self.theta) - special.gammaln(y + 1))

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        y, theta = response.y, self.theta

        def kernel(log: Array) -> list[Array]:
            soft = tails.softplus(log - np.log(theta), order + 1)
            return [(y + theta) * soft[k + 1] - theta * soft[k] for k in range(order + 1)]

        found = self._in_predictor(kernel, eta)
        found[0] += theta * _digamma_gap(y, theta) - y
        # So far these are derivatives in log theta.
        chain = -2 * self.parameters[0] * theta * response.weights
        return [(chain * part)[None] for part in found]

    def reported(self, errors: Array) -> dict[str, tuple[float, float]]:
        size = abs(float(self.parameters[0]))
        if size < 1e-5:
            return {"theta": (np.inf, np.nan)}
        return {"theta": (float(self.theta), float(2 * errors[0] / size**3))}

    def fitted(self, estimates: Array) -> Family:
        return self.at(estimates**-0.5)

    def overdispersion_remedy(self, response: Response) -> None:
        return None

    def cautions(self, response: Response, errors: Array) -> list[str]:
        if errors[0] < self.theta or self.theta < 10 * response.y.mean():
            return []
        return [
            "theta runs to infinity, or cannot be told from it: the counts are no more dispersed "
            "than Poisson counts. The other results stand, and family='poisson' is enough."
        ]

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        # Beyond a theta of 1e8 the beta function loses more digits than Poisson's limit does.
        nearest = self.at(np.maximum(np.abs(self.parameters), 1e-4))
        return Exponential.probabilities(cast(Exponential, nearest), response, eta)
