"""What the package needs from a response distribution. `likelihoods` has the densities."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy
from statsmodels.genmod import families as sm

from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, choose

NAMED = {
    "gaussian": sm.Gaussian,
    "binomial": sm.Binomial,
    "poisson": sm.Poisson,
    # The canonical inverse link lets a smooth predictor cross zero; the log link cannot fail.
    "gamma": lambda: sm.Gamma(sm.links.Log()),
}


@dataclass(frozen=True)
class Response:
    """The response of some rows, with its weights and its censoring, as in `Design`."""

    y: Array
    weights: Array
    observed: Array | None = None
    sampling: bool = False

    def take(self, rows: Array | slice) -> Response:
        """The same for some of the rows."""
        observed = None if self.observed is None else self.observed[rows]
        return Response(self.y[rows], self.weights[rows], observed, self.sampling)


class Family:
    """A response distribution and link.

    The first methods serve a working linear model, and those from `started` on a likelihood.
    A family is never changed: `at` and `fitted` give copies with other parameters.

    Parameters
    ----------
    family : str or statsmodels Family

    Attributes
    ----------
    key : str
        The name of a family that is not statsmodels' own, and so has no working linear model.
    discrete : bool
        Whether the likelihood is a probability, and not a density.
    ordered : bool
        Whether the response holds codes of the categories in `labels`.
    carries_level : bool
        Whether the parameters are thresholds, which take the place of an intercept.
    side : {"left", "right"} or None
        Where the response is censored.
    parameters : array
        What is estimated beside the predictor, on a scale free of bounds.
    scale : float
        The dispersion that goes with them.
    """

    key = ""
    ordered = carries_level = False
    labels: tuple[Any, ...] = ()
    side: str | None = None
    parameters: Array = np.zeros(0)
    scale = 1.0

    def __init__(self, family: Any = "gaussian") -> None:
        if isinstance(family, type) and issubclass(family, sm.Family):
            family = family()
        elif isinstance(family, sm.Family):
            family = copy.deepcopy(family)
        else:
            word = family.lower() if isinstance(family, str) else family
            family = NAMED[choose("family", word, NAMED)]()
        self.sm = family
        self.name = type(family).__name__
        self.link_name = type(family.link).__name__.lower()
        self.binomial = isinstance(family, sm.Binomial)
        self.gaussian = isinstance(family, sm.Gaussian)
        self.linear = self.gaussian and self.link_name == "identity"
        self.unit_scale = isinstance(family, (sm.Binomial, sm.Poisson, sm.NegativeBinomial))
        self.discrete = self.unit_scale

    @property
    def bounded(self) -> bool:
        """Whether some predictors give no valid mean."""
        if self.key or self.linear:
            return False
        power = isinstance(self.sm.link, sm.links.Power)
        return power or (self.binomial and self.link_name in ("log", "logc"))

    def with_levels(self, labels: Sequence[object]) -> Family:
        """An `ordered` family for these categories, lowest first."""
        raise NotImplementedError

    def check(self, y: Array, name: str) -> None:
        """Refuse a response outside the family's range."""
        if self.binomial:
            bad, allowed = (y < 0) | (y > 1), "0/1, or proportions with the trials as weights="
        elif isinstance(self.sm, (sm.Gamma, sm.InverseGaussian)) or (
            getattr(self.sm, "var_power", 0) >= 2
        ):
            bad, allowed = y <= 0, "positive values"
        else:
            bad, allowed = (y < 0) & (not self.gaussian), "values of zero or more"
        if bad.any():
            raise DataError(
                f"The response {name!r} is out of range in {bad.sum()} rows (such as "
                f"{y[bad][0]:g}): the {self.name} family takes {allowed}. Recode it or choose "
                "another family."
            )
        if np.ptp(y) == 0:
            raise DataError(
                f"The response {name!r} is {y[0]:g} in every row, so there is nothing to "
                "explain. Check the column and any filter applied to the data."
            )

    def start(self, y: Array) -> Array:
        """A linear predictor to start from."""
        mean = self.sm.starting_mu(y)
        with np.errstate(all="ignore"):
            eta = self.sm.link(mean)
            return np.where(np.isfinite(eta), eta, self.sm.link(np.abs(mean).mean()))

    def mean(self, eta: Array) -> Array:
        """The inverse link."""
        with np.errstate(all="ignore"):
            return self.sm.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        """The derivative of `mean`."""
        with np.errstate(all="ignore"):
            return self.sm.link.inverse_deriv(eta)

    def outcomes(self, eta: Array) -> tuple[Array, Array, Array]:
        """What is predicted, as (n, K): the mean, or each category's probability. Also its
        derivative in `eta`, and the (n, K, E) one in the `parameters` that move it."""
        return self.mean(eta)[:, None], self.slope(eta)[:, None], np.zeros((len(eta), 1, 0))

    def values(self, y: Array) -> Array:
        """The response on the scale of `mean`."""
        return y

    def limits(self, eta: Array) -> Array:
        """Intervals for the mean from (n, 2) ones for the predictor, cut at the family's range."""
        mean = self.mean(eta)
        if not self.gaussian:
            falling = self.sm.link(0.6) < self.sm.link(0.4)
            outside = ~(mean >= 0) & ~np.isnan(eta)
            mean = np.where(outside, np.inf if falling else 0.0, mean)
        return np.sort(np.minimum(mean, 1) if self.binomial else mean, axis=1)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Working residual, working weight and d mean / d eta. NaN marks an invalid mean."""
        with np.errstate(all="ignore"):
            mean = self.sm.link.inverse(eta)
            valid = np.isfinite(mean) & (self.gaussian | (mean >= 0))
            if self.binomial:
                valid &= mean <= 1
                mean = np.clip(mean, 1e-14, 1 - 1e-14)
            elif not self.gaussian:
                mean = np.maximum(mean, 1e-100)
            slope = 1 / self.sm.link.deriv(mean)
            weight = np.where(valid, slope**2 / self.sm.variance(mean), np.nan)
            return (y - mean) / slope, weight, slope

    def loglike(self, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        """Each row's log-likelihood. Binomial weights count trials."""
        mean = self.mean(eta)
        if self.binomial:
            mean = np.clip(mean, 1e-15, 1 - 1e-15)
            hits, misses = weights * y, weights * (1 - y)
            ways = gammaln(weights + 1) - gammaln(hits + 1) - gammaln(misses + 1)
            return ways + xlogy(hits, mean) + xlogy(misses, 1 - mean)
        with np.errstate(all="ignore"):
            if isinstance(self.sm, sm.Tweedie):
                return _tweedie_loglike(self.sm, y, mean, weights, scale)
            return self.sm.loglike_obs(y, mean, weights, 1.0 if self.unit_scale else scale)

    def state(self) -> dict[str, Any]:
        """The family as public statsmodels names and arguments."""
        link = self.sm.link
        link_class = type(link).__name__
        known = getattr(sm, self.name, None) is type(self.sm)
        if (
            not known
            or getattr(sm.links, link_class, None) is not type(link)
            or (link_class == "CDFLink")
        ):
            raise SemivcError(
                f"The family {self.name} with link {link_class} cannot be stored, as it is not "
                "one of statsmodels' own. Refit with a built-in family and link to store it."
            )
        link_argument = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(link_class, [])
        arguments = [key for key in ("alpha", "var_power", "eql") if hasattr(self.sm, key)]
        return {
            "name": self.name,
            "link": link_class,
            "arguments": {key: getattr(self.sm, key) for key in arguments},
            "link_arguments": {key: getattr(link, key) for key in link_argument},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Family:
        """The inverse of `state`."""
        link = getattr(sm.links, state["link"])(**state["link_arguments"])
        return cls(getattr(sm, state["name"])(link, check_link=False, **state["arguments"]))

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        """The family with first guesses of its parameters. `scale` fixes the dispersion."""
        raise NotImplementedError

    def at(self, parameters: Array) -> Family:
        """The family with other parameters. By default these are the log of `scale`, or none."""
        other = copy.copy(self)
        other.parameters = parameters
        if len(parameters) and not self.unit_scale:
            other.scale = float(np.exp(parameters[0]))
        return other

    def unit(self, eta: Array) -> float:
        """The size of a substantial change in the predictor."""
        return 1.0

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        """Each row's log density less its `normaliser`, then up to three derivatives in `eta`.

        The rows lie along the last axis of `eta`. NaN marks an invalid mean.
        """
        raise NotImplementedError

    def normaliser(self, response: Response) -> Array:
        """The part of each row's log density that is free of the predictor."""
        raise NotImplementedError

    def slots(self, response: Response) -> Array:
        """The (S, n) positions of the parameters that each row depends on."""
        return np.zeros((len(self.parameters), len(response.y)), int)

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        """How the whole log density, and up to two of its derivatives in `eta`, change with the
        parameter in each of the `slots`, which lie along a new first axis."""
        raise NotImplementedError

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        """Positive weights for a working linear model, given each row's `observed` information."""
        return observed

    def reported(self, errors: Array) -> dict[str, tuple[float, float]]:
        """The estimate and error of each parameter but the scale, as users see them."""
        return {}

    def fitted(self, estimates: Array) -> Family:
        """The family at the estimates that were `reported`."""
        return self

    def cautions(self, response: Response, errors: Array) -> list[str]:
        """What a user must be told of the `fitted` parameters, given their reported errors."""
        return []

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        """The distribution function just below and at each response, where it has jumps."""
        return None

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        """New responses for the same rows."""
        raise NotImplementedError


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
