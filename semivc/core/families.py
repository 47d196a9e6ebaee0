"""statsmodels' families, with what a working linear model needs from them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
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


class Family:
    """A response distribution and link.

    Parameters
    ----------
    family : str or statsmodels Family
    """

    key = ""
    ordered = False
    carries_level = False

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

    def with_levels(self, labels: Sequence[object]) -> Family:
        """An `ordered` family for these categories, lowest first."""
        raise NotImplementedError

    def check(self, y: Array, name: str) -> None:
        """Refuse a response outside the family's range."""
        if self.binomial:
            bad, allowed = (y < 0) | (y > 1), "0/1, or proportions with the trials as weights="
        elif isinstance(self.sm, (sm.Gamma, sm.InverseGaussian)):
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
