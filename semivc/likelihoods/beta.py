"""Shares between 0 and 1, by the beta distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special
from statsmodels.genmod.families import links

from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.core.supports import SHARES
from semivc.errors import DataError
from semivc.likelihoods import tails
from semivc.likelihoods.registry import register

# Bernoulli's numbers B_2 to B_12, with which the series below errs by 1e-12 from _SHIFT onwards.
_BERNOULLI, _SHIFT = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730]), 7


def _polygamma(x: Array, order: int) -> list[Array]:
    """The trigamma function, and its derivative if `order` is 2, by their recurrences and series
    (Abramowitz and Stegun 6.4). SciPy's take ten times as long, which was most of a fit."""
    second, third = np.zeros(np.shape(x)), np.zeros(np.shape(x))
    for k in range(_SHIFT):
        square = (inverse := 1 / (x + k)) * inverse
        second += square
        if order > 1:
            third += square * inverse
    square = (inverse := 1 / (x + _SHIFT)) * inverse
    found = [second + inverse + square * (0.5 + inverse * polyval(square, _BERNOULLI))]
    if order > 1:
        series = polyval(square, _BERNOULLI * (3 + 2 * np.arange(len(_BERNOULLI))))
        found.append(-2 * third - square * (1 + inverse + square * series))
    return found


def _log_gamma(x: Array, order: int) -> list[Array]:
    """log Gamma(x) and its derivatives."""
    found = [function(x) for function in (special.gammaln, special.digamma)[: order + 1]]
    return found + _polygamma(x, order - 1) if order > 1 else found


@register
class Beta(Family):
    """Ferrari and Cribari-Neto's (2004) form, with variance mean (1 - mean) / (1 + precision).

    The parameter is the log precision. A weight counts identical rows.
    """

    key, name, link, support = "beta", "Beta", links.Logit(), SHARES
    parameters, parameter_names = np.log([10.0]), ("precision",)
    substitute = "family='binomial' with fit(scale='X2')"
    positive_parameters = quantile_residuals = signed_curvature = True

    @property
    def precision(self) -> Any:
        return np.exp(self.parameters[0])

    @property
    def dispersion_name(self) -> str:
        return "precision"

    def log_spread(self, log_dispersion: Array) -> Array:
        return -np.logaddexp(0, log_dispersion)

    @property
    def link_names(self) -> tuple[str, ...]:
        return tuple(tails.LATENT)

    def check(self, y: Array, name: str) -> None:
        if (ends := (y == 0) | (y == 1)).any() and y.min() >= 0 and y.max() <= 1:
            raise DataError(
                f"The response {name!r} is exactly 0 or 1 in {ends.sum()} rows, where a beta "
                f"distribution has no density. Use {self.substitute}, which models the mean of "
                "any share. If they were only rounded, move them inside by half a last digit."
            )
        super().check(y, name)

    def _shapes(self, eta: Array, order: int) -> list[list[Array]]:
        """The two shape parameters, each with its derivatives in the predictor."""
        latent = tails.LATENT[self.link_name]
        sides = (latent.lower(eta, order), latent.upper(eta, order))
        return [tails.composed([self.precision * np.exp(s[0])] * (order + 1), s) for s in sides]

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        total = [0.0] * (order + 1)
        for shape, log in zip(
            self._shapes(eta, order), (np.log(response.y), np.log1p(-response.y))
        ):
            gammas = tails.composed(_log_gamma(shape[0], order), shape)
            total = [own + log * a - gamma for own, a, gamma in zip(total, shape, gammas)]
        return [response.weights * part for part in total]

    def normaliser(self, response: Response) -> Array:
        y = response.y
        return response.weights * (special.gammaln(self.precision) - np.log(y) - np.log1p(-y))

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        total = [self.precision * special.digamma(self.precision), 0.0, 0.0][: order + 1]
        for shape, log in zip(
            self._shapes(eta, order), (np.log(response.y), np.log1p(-response.y))
        ):
            # A shape a adds a (log - digamma(a)), as it is proportional to the precision.
            a = shape[0]
            gammas = [0.0, special.digamma(a), *(_polygamma(a, order) if order else ())]
            outer = [-a * gammas[k + 1] - k * gammas[k] for k in range(order + 1)]
            parts = zip(total, shape, tails.composed(outer, shape))
            total = [own + log * value + rest for own, value, rest in parts]
        return [(response.weights * part)[None] for part in total]

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        """The expected information."""
        (a, slope), (b, _) = self._shapes(eta, 1)
        return response.weights * slope**2 * (_polygamma(a, 1)[0] + _polygamma(b, 1)[0])

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        mean = self.mean(eta)
        ratio = np.mean(mean * (1 - mean)) / np.mean((response.y - mean) ** 2)
        return self.at(np.log(np.clip([ratio - 1], 0.5, 1e12)))

    def start(self, y: Array) -> Array:
        return self.link(y)

    def reported(self, errors: Array) -> dict[str, tuple[float, float]]:
        return {"precision": (float(self.precision), float(self.precision * errors[0]))}

    def fitted(self, estimates: Array) -> Family:
        return self.at(np.log(estimates))

    def link_variance(self, response: Response, scale: float) -> float:
        """At the mean response, by the delta method."""
        mean = np.average(response.y, weights=response.weights)
        return float(np.mean(mean * (1 - mean) / (1 + self.precision)) * self.link.deriv(mean) ** 2)

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array]:
        (a,), (b,) = self._shapes(eta, 0)
        return (special.betainc(a, b, response.y),) * 2

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        response.warn_of_repeats()
        (a,), (b,) = self._shapes(eta, 0)
        return np.clip(rng.beta(a, b), np.finfo(float).tiny, np.nextafter(1, 0))
