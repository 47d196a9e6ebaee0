"""The log densities of statsmodels' families, for any link."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from semivc.core.families import LINKS, Family, Response, link_class, link_named
from semivc.core.linalg import Array
from semivc.core.supports import COUNTS, NON_NEGATIVE, POSITIVE, REAL, Support
from semivc.errors import SemivcError
from semivc.likelihoods import tails

_POWERS = {sm.Gaussian: 0, sm.Poisson: 1, sm.Gamma: 2, sm.InverseGaussian: 3}


def logistic_kernel(y: Array, size: Array | float, eta: Array, order: int) -> list[Array]:
    """y eta - size log(1 + e^eta) and its derivatives: the binomial and negative binomial's."""
    found = tails.softplus(eta, order)
    for part in found:
        part *= -size
    found[0] += y * eta
    if order:
        found[1] += y
    return found


def _power_kernel(y: Array, power: float, eta: Array, order: int) -> list[Array]:
    """For the log link and a variance of mean^power."""
    a, b = 1 - power, 2 - power
    first, second = y * np.exp(a * eta) if a else y, np.exp(b * eta) if b else 1.0
    value = (first / a if a else y * eta) - (second / b if b else eta)
    return [value, *(a**k * first - b**k * second for k in range(order))]


def whole(values: Array) -> bool:
    """Whether all the values are whole numbers."""
    return bool(np.abs(values - np.round(values)).max(initial=0) < 1e-6)


def _tweedie_loglike(family: Any, y: Array, mean: Array, weights: Array, scale: float) -> Array:
    """statsmodels' series, or the saddlepoint approximation where that is missing or overflows."""
    power = family.var_power
    deviance = family.resid_dev(y, mean, weights, scale) ** 2
    spread = np.log(2 * np.pi * scale / weights) + power * np.log(y)
    saddlepoint = -(deviance + np.where(y > 0, spread, 0)) / 2
    if not (1 < power < 2 or family.eql):
        return saddlepoint
    series = family.loglike_obs(y, mean, weights, scale)
    return np.where(np.isfinite(series), series, saddlepoint)


def _support(family: Any) -> Support:
    if isinstance(family, (sm.Poisson, sm.NegativeBinomial)):
        return COUNTS
    if isinstance(family, (sm.Gamma, sm.InverseGaussian)) or getattr(family, "var_power", 0) >= 2:
        return POSITIVE
    return REAL if isinstance(family, sm.Gaussian) else NON_NEGATIVE


def _has_own_variance(family: Any) -> bool:
    """Whether the variance function is not the one that goes with the family's density."""
    mean = np.array([0.1, 0.5, 0.8])
    if isinstance(family, sm.Binomial):
        usual = mean * (1 - mean)
    elif isinstance(family, sm.NegativeBinomial):
        usual = mean + family.alpha * mean**2
    elif isinstance(family, sm.Tweedie):
        usual = mean**family.var_power
    elif powers := [power for kind, power in _POWERS.items() if isinstance(family, kind)]:
        usual = mean ** powers[0]
    else:
        return False
    return not (np.abs(family.variance(mean) - usual) <= 1e-8 + 1e-5 * np.abs(usual)).all()


class Exponential(Family):
    """One of statsmodels' families. Its one parameter, if it has any, is the log dispersion."""

    _canonical, _own_variance = "log", False

    def __init__(self, family: Any) -> None:
        self.sm, self.link, self.name = family, family.link, type(family).__name__
        self._own_variance = _has_own_variance(family)
        if not hasattr(self, "support"):
            self.support = _support(family)

    def as_statsmodels(self) -> Any:
        return self.sm

    def state(self) -> dict[str, Any]:
        """The family as public statsmodels names and arguments."""
        if self._own_variance:
            raise SemivcError(
                f"This {self.name} family cannot be stored, as it has a variance function of its "
                "own. Refit with a built-in family to store it."
            )
        link, kind = self.link, link_class(self.link)
        known = getattr(sm, self.name, None) is type(self.sm)
        if not known or kind not in LINKS.values() or kind is sm.links.CDFLink:
            raise SemivcError(
                f"The family {self.name} with link {kind.__name__} cannot be stored, as it is not "
                "one of statsmodels' own. Refit with a built-in family and link to store it."
            )
        link_argument = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(kind.__name__, [])
        arguments = [key for key in ("alpha", "var_power", "eql") if hasattr(self.sm, key)]
        return {
            "name": self.name,
            "link": kind.__name__,
            "arguments": {key: getattr(self.sm, key) for key in arguments},
            "link_arguments": {key: getattr(link, key) for key in link_argument},
        }

    @property
    def link_names(self) -> tuple[str, ...]:
        if self.support == REAL:
            return "identity", "log", "inverse"
        own = ("sqrt",) if self.support.discrete else ("inverse", "sqrt", "1/mu^2")
        return ("log", "identity", *own)

    def with_link(self, name: str) -> Family:
        other = copy.copy(self)
        other.sm = copy.copy(self.sm)
        # Its setter would refuse the square root for a gamma response, and warn of others.
        other.link = other.sm._link = link_named(name)
        return other

    @property
    def normal(self) -> bool:
        return self.support == REAL and self.link_name == "identity" and not self._own_variance

    @property
    def linear(self) -> bool:
        return self.normal

    @property
    def substitute(self) -> str | None:
        return None

    @property
    def exact_likelihood(self) -> bool:
        return not (isinstance(self.sm, sm.Tweedie) or self._own_variance)

    @property
    def known_scale(self) -> float | None:
        return 1.0 if self.support.discrete else None

    def at(self, parameters: Array) -> Family:
        other = super().at(parameters)
        if len(parameters) and self.known_scale is None:
            other.scale = np.exp(parameters[0])
        return other

    @property
    def dispersion_name(self) -> str | None:
        if self.known_scale or not self.exact_likelihood:
            return None
        return "variance" if self.support == REAL else "dispersion"

    def why_not_absorbed(self) -> str | None:
        if self._own_variance:
            return "fe(...) cannot serve a family with a variance function of its own. Use groups=."
        poisson = isinstance(self.sm, sm.Poisson) and self.link_name == "log"
        return None if self.normal or poisson else super().why_not_absorbed()

    def safer_link(self) -> str | None:
        return "log" if self._power_link and not self.normal else None

    def overdispersion_remedy(self, response: Response) -> str | None:
        return "Use family='negbin'" if self.support.discrete else None

    def start(self, y: Array) -> Array:
        mean = self.sm.starting_mu(y)
        with np.errstate(all="ignore"):
            eta = self.link(mean)
            return np.where(np.isfinite(eta), eta, self.link(np.abs(mean).mean()))

    def starts(self, response: Response, offset: Array) -> list[Array]:
        if self._own_variance:
            raise SemivcError(
                f"This {self.name} family has a variance function of its own, and so no likelihood "
                "to integrate. Use fit(integration='pql'), or groups= in place of the bar."
            )
        return super().starts(response, offset)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mean, low, high = self.mean(eta), self.support.low, self.support.high
        with np.errstate(all="ignore"):
            valid = np.isfinite(mean) & (mean >= low) & (mean <= high)
            # Just inside the support, where the link's slope and the variance are not zero.
            mean = np.clip(mean, low + (1e-14 if high == 1 else 1e-100), high - 1e-14)
            slope = 1 / self.link.deriv(mean)
            weight = np.where(valid, slope**2 / self.sm.variance(mean), np.nan)
            return (y - mean) / slope, weight, slope

    def loglike(self, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        with np.errstate(all="ignore"):
            if isinstance(self.sm, sm.Tweedie):
                return _tweedie_loglike(self.sm, y, self.mean(eta), weights, scale)
            return self.sm.loglike_obs(y, self.mean(eta), weights, self.known_scale or scale)

    @property
    def _power(self) -> float | None:
        return _POWERS.get(type(self.sm), getattr(self.sm, "var_power", None))

    @property
    def _power_link(self) -> bool:
        return isinstance(self.link, sm.links.Power)

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        if scale is not None:
            other = copy.copy(self)
            other.scale = scale
            return other
        residual, weight, _ = self.working(response.y, eta)
        return self.at(np.log([np.mean(response.weights * weight * residual**2)]))

    def link_variance(self, response: Response, scale: float) -> float:
        """At the mean response: log-normal under the log link, and otherwise by the delta method
        (Nakagawa, Johnson and Schielzeth 2017)."""
        mean = np.array([np.average(response.y, weights=response.weights)])
        spread = scale * self.sm.variance(mean) * self.link.deriv(mean) ** 2
        variance = float(spread[0] * np.mean(1 / response.precisions))
        return float(np.log1p(variance)) if self.link_name == "log" else variance

    def unit(self, eta: Array) -> float:
        return float(np.abs(eta).mean()) / 4 if self._power_link else 1.0

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        y, weights, link = response.y, response.weights / self.scale, self.link_name
        if link == "log" and self._power is not None:
            found = _power_kernel(y, self._power, eta, order)
        elif link == "log" and isinstance(self.sm, sm.NegativeBinomial):
            found = logistic_kernel(y, y + 1 / self.sm.alpha, eta + np.log(self.sm.alpha), order)
        else:
            found = self._any_kernel(y, eta, order)
        return [weights * part for part in found]

    def _any_kernel(self, y: Array, eta: Array, order: int) -> list[Array]:
        """Minus half the deviance. A link gives one derivative; the rest are differences of it."""

        def score(at: Array) -> Array:
            residual, weight, _ = self.working(y, at)
            return residual * weight

        first, both = score(eta), np.broadcast_arrays(y, self.mean(eta))
        value = -(self.sm.resid_dev(*(part.ravel() for part in both)).reshape(eta.shape) ** 2) / 2
        relative = self._power_link and self.support != REAL
        found = [np.where(np.isnan(first) | (relative & (eta <= 0)), np.nan, value), first]
        if order > 1:
            h = 1e-3 * np.maximum(np.abs(eta), 1e-300) if relative else 1e-3 * self.unit(eta)
            up, down, far_up, far_down = (score(eta + k * h) for k in (1, -1, 2, -2))
            found.append((8 * (up - down) - (far_up - far_down)) / (12 * h))
            found.append((16 * (up + down) - (far_up + far_down) - 30 * first) / (12 * h**2))
            found[2:] = np.nan_to_num(found[2:])
        return found[: order + 1]

    def normaliser(self, response: Response) -> Array:
        y, weights = response.y, response.weights
        eta = self.start(y)
        return self.loglike(y, eta, weights, self.scale) - self.derivatives(response, eta, 0)[0]

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        found = [-part[None] for part in self.derivatives(response, eta, order)]
        up, down = (self.at(self.parameters + h).normaliser(response) for h in (1e-3, -1e-3))
        found[0] += (up - down) / 2e-3
        return found

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        if self.link_name == self._canonical and self.support.discrete:
            return observed
        return self.working(response.y, eta)[1] * response.weights / self.scale

    def _exposures(self, response: Response) -> Array:
        """What turns each response into a count. The weights of rates are their denominators;
        those of whole counts stand for identical rows."""
        return np.ones(len(response.y)) if whole(response.y) else response.precisions

    def _continuous_probabilities(
        self, response: Response, eta: Array
    ) -> tuple[Array, Array] | None:
        y, mean, spread = response.y, self.mean(eta), self.scale / response.precisions
        if self._power == 0:
            found = special.ndtr((y - mean) / np.sqrt(spread))
        elif self._power == 2:
            found = special.gammainc(1 / spread, y / (mean * spread))
        elif self._power == 3:
            root = np.sqrt(1 / (spread * y))
            far = 2 / (spread * mean) + special.log_ndtr(-root * (y / mean + 1))
            found = special.ndtr(root * (y / mean - 1)) + np.exp(far)
        else:
            return None
        return found, found

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        if self._own_variance:
            return None
        if not self.support.discrete:
            return self._continuous_probabilities(response, eta)
        exposure, mean = self._exposures(response), self.mean(eta)
        if not whole(response.y * exposure):
            return None
        counts = np.round(response.y * exposure)

        def cdf(k: Array) -> Array:
            if isinstance(self.sm, sm.NegativeBinomial):
                alpha = self.sm.alpha
                return special.betainc(exposure / alpha, k + 1, 1 / (1 + alpha * mean))
            return special.pdtr(k, exposure * mean)

        return np.where(counts > 0, cdf(np.maximum(counts - 1, 0)), 0.0), cdf(counts)

    def _check_drawable(self) -> None:
        if self._own_variance:
            raise SemivcError(
                f"This {self.name} family has a variance function of its own, and so nothing to "
                "draw from. Fit a built-in family."
            )

    def _draw_counts(self, rng: np.random.Generator, response: Response, mean: Array) -> Array:
        if whole(response.y):
            response.warn_of_repeats()
        exposure = self._exposures(response)
        if isinstance(self.sm, sm.NegativeBinomial):
            expected = rng.gamma(exposure / self.sm.alpha, mean * self.sm.alpha)
        else:
            expected = exposure * mean
        if expected.max() > 1e18:  # NumPy's limit
            raise SemivcError(
                f"A mean of {expected.max():.2g} is too large to draw counts from. Check that the "
                "fit converged, and the size of its random effects."
            )
        return rng.poisson(expected) / exposure

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        self._check_drawable()
        mean = np.maximum(self.mean(eta), self.support.low + 1e-300)
        power, spread = self._power, scale / response.precisions
        if self.support.discrete:
            return self._draw_counts(rng, response, mean)
        if power == 0:
            return rng.normal(mean, np.sqrt(spread))
        if power == 2:
            return rng.gamma(1 / spread, mean * spread)
        if power == 3:
            return rng.wald(mean, 1 / spread)
        if power is not None and 1 < power < 2:
            claims = rng.poisson(mean ** (2 - power) / (spread * (2 - power)))
            size = spread * (power - 1) * mean ** (power - 1)
            return rng.gamma(claims * (2 - power) / (power - 1), size)
        raise SemivcError(
            f"This {self.name} family gives a mean and a variance but nothing to draw from. "
            "Fit a gamma family, or a Tweedie with a power between 1 and 2."
        )
