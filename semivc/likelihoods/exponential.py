"""The log densities of statsmodels' families, for any link."""

from __future__ import annotations

import copy

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from semivc.core.families import Family, Response
from semivc.core.linalg import Array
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


def _probit_kernel(y: Array, eta: Array, order: int) -> list[Array]:
    hits, misses = tails.log_normal_cdf(eta, order), tails.log_normal_cdf(-eta, order)
    return [y * hits[k] + (-1) ** k * (1 - y) * misses[k] for k in range(order + 1)]


def _cloglog_kernel(y: Array, eta: Array, order: int) -> list[Array]:
    misses = (1 - y) * np.exp(np.minimum(eta, 600))
    return [y * hits - misses for hits in tails.log_gumbel_cdf(eta, order)]


def _power_kernel(y: Array, power: float, eta: Array, order: int) -> list[Array]:
    """For the log link and a variance of mean^power."""
    a, b = 1 - power, 2 - power
    first, second = y * np.exp(a * eta) if a else y, np.exp(b * eta) if b else 1.0
    value = (first / a if a else y * eta) - (second / b if b else eta)
    return [value, *(a**k * first - b**k * second for k in range(order))]


def whole(values: Array) -> bool:
    """Whether all the values are whole numbers."""
    return bool(np.abs(values - np.round(values)).max(initial=0) < 1e-6)


class Exponential(Family):
    """One of statsmodels' families. Its one parameter, if it has any, is the log dispersion."""

    @property
    def _power(self) -> float | None:
        return _POWERS.get(type(self.sm), getattr(self.sm, "var_power", None))

    @property
    def _power_link(self) -> bool:
        return isinstance(self.sm.link, sm.links.Power)

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        if scale is not None:
            other = copy.copy(self)
            other.scale = scale
            return other
        residual, weight, _ = self.working(response.y, eta)
        return self.at(np.log([np.mean(response.weights * weight * residual**2)]))

    def unit(self, eta: Array) -> float:
        return float(np.abs(eta).mean()) / 4 if self._power_link else 1.0

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        y, weights, link = response.y, response.weights / self.scale, self.link_name
        if self.binomial and link == "logit":
            return logistic_kernel(weights * y, weights, eta, order)
        if self.binomial and link in ("probit", "cloglog"):
            found = (_probit_kernel if link == "probit" else _cloglog_kernel)(y, eta, order)
        elif link == "log" and self._power is not None:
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
        relative = self._power_link and not self.gaussian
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
        if self.binomial and (weights == 1).all() and not (y * (1 - y)).any():
            return np.zeros(len(y))
        eta = self.start(y)
        return self.loglike(y, eta, weights, self.scale) - self.derivatives(response, eta, 0)[0]

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        found = [-part[None] for part in self.derivatives(response, eta, order)]
        up, down = (self.at(self.parameters + h).normaliser(response) for h in (1e-3, -1e-3))
        found[0] += (up - down) / 2e-3
        return found

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        if self.link_name == ("logit" if self.binomial else "log") and self.discrete:
            return observed
        return self.working(response.y, eta)[1] * response.weights / self.scale

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        if not self.discrete:
            return None
        y, mean, trials = response.y, self.mean(eta), _trials(response)
        if self.binomial and (trials == 1).all() and whole(y):
            return y * (1 - mean), 1 - (1 - y) * mean
        if not whole(y * trials if self.binomial else y) or (self.binomial and not whole(trials)):
            return None
        counts = np.round(y * trials if self.binomial else y)

        def cdf(k: Array) -> Array:
            if self.binomial:
                return special.bdtr(k, np.round(trials).astype(int), mean)
            if isinstance(self.sm, sm.NegativeBinomial):
                return special.betainc(1 / self.sm.alpha, k + 1, 1 / (1 + self.sm.alpha * mean))
            return special.pdtr(k, mean)

        return np.where(counts > 0, cdf(np.maximum(counts - 1, 0)), 0.0), cdf(counts)

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        mean, power, trials = self.mean(eta), self._power, _trials(response)
        spread = scale / trials
        if not self.gaussian:
            mean = np.clip(mean, 1e-300, 1 if self.binomial else np.inf)
        if self.binomial and whole(trials):
            return rng.binomial(np.round(trials).astype(int), mean) / trials
        if isinstance(self.sm, sm.NegativeBinomial):
            return rng.poisson(rng.gamma(1 / self.sm.alpha, mean * self.sm.alpha)).astype(float)
        if isinstance(self.sm, sm.Poisson):
            return rng.poisson(mean).astype(float)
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
            "A binomial response can be drawn only if its weights are whole numbers of trials."
            if self.binomial
            else f"This {self.name} family gives a mean and a variance but nothing to draw from. "
            "Fit a gamma family, or a Tweedie with a power between 1 and 2."
        )


def _trials(response: Response) -> Array:
    """The weights that describe a row's distribution, which sampling weights do not."""
    return np.ones(len(response.y)) if response.sampling else response.weights
