"""Binary responses, and proportions whose weights count their trials."""

from __future__ import annotations

import numpy as np
from scipy import special

from semivc.core.families import Response
from semivc.core.linalg import Array
from semivc.core.supports import PROPORTIONS
from semivc.errors import SemivcError
from semivc.likelihoods import tails
from semivc.likelihoods.exponential import Exponential, logistic_kernel, whole


class Binomial(Exponential):
    """statsmodels' binomial family, with any link."""

    support, takes_trials = PROPORTIONS, True
    _canonical = "logit"

    @property
    def link_names(self) -> tuple[str, ...]:
        return (*tails.LATENT, "cauchit", "log", "identity")

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        y, weights = response.y, response.weights / self.scale
        if self.link_name == "logit":
            return logistic_kernel(weights * y, weights, eta, order)
        if (latent := tails.LATENT.get(self.link_name)) is None:
            return [weights * part for part in self._any_kernel(y, eta, order)]
        sides = zip(latent.lower(eta, order), latent.upper(eta, order))
        return [weights * (y * hits + (1 - y) * misses) for hits, misses in sides]

    def link_variance(self, response: Response, scale: float) -> float:
        """That of the latent variable behind one trial."""
        if latent := tails.LATENT.get(self.link_name):
            return latent.variance
        return super().link_variance(Response(response.y, response.weights, sampling=True), scale)

    def normaliser(self, response: Response) -> Array:
        if (response.weights == 1).all() and whole(response.y):
            return np.zeros(len(response.y))
        return super().normaliser(response)

    def loglike(self, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        mean = np.clip(self.mean(eta), 1e-15, 1 - 1e-15)
        hits, misses = weights * y, weights * (1 - y)
        ways = (
            special.gammaln(weights + 1) - special.gammaln(hits + 1) - special.gammaln(misses + 1)
        )
        return ways + special.xlogy(hits, mean) + special.xlogy(misses, 1 - mean)

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        if self._own_variance:
            return None
        y, mean, trials = response.y, self.mean(eta), response.precisions
        if (trials == 1).all() and whole(y):
            return y * (1 - mean), 1 - (1 - y) * mean
        if not (whole(y * trials) and whole(trials)):
            return None
        hits, trials = np.round(y * trials), np.round(trials).astype(int)
        below, at = (special.bdtr(np.maximum(k, 0), trials, mean) for k in (hits - 1, hits))
        return np.where(hits > 0, below, 0.0), at

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        self._check_drawable()
        if not whole(trials := response.precisions):
            raise SemivcError(
                "A binomial response can be drawn only if its weights are whole numbers of trials."
            )
        mean = np.clip(self.mean(eta), 1e-300, 1)
        return rng.binomial(np.round(trials).astype(int), mean) / trials

    def starts(self, response: Response, offset: Array) -> list[Array]:
        # One step of iterated least squares from a constant is all that a binary response allows.
        level = super().starts(response, offset)[1]
        return [level + self.working(response.y, level)[0], level]

    def outcomes_in_rows(self, response: Response) -> Array | None:
        return None if (response.y % 1).any() else response.precisions

    def mean_of(self, response: str) -> str:
        return f"probability of {response}"

    def why_not_absorbed(self) -> str:
        return (
            "fe(...) cannot serve a binomial response: with few rows a level, estimating the "
            "effects biases every coefficient (the incidental parameter problem). Use (1|g), or "
            "a Gaussian family for a linear probability model."
        )

    def safer_link(self) -> str | None:
        return "logit" if self._power_link or self.link_name in ("log", "logc") else None

    def overdispersion_remedy(self, response: Response) -> str | None:
        if response.sampling or self.outcomes_in_rows(response) is not None:
            return None
        return (
            "Add a random effect with a level for each row, as in (1|row), or use fit(scale='X2')"
        )
