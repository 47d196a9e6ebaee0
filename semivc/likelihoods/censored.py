"""The censored normal (Tobit) likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm

from semivc.core.families import Response
from semivc.core.linalg import Array
from semivc.likelihoods import tails
from semivc.likelihoods.exponential import Exponential


def _observed(response: Response) -> Array:
    return np.ones(len(response.y), bool) if response.observed is None else response.observed


class CensoredNormal(Exponential):
    """A Gaussian response of which some rows give only a bound. The mean is the latent one."""

    key, substitute = "censored", "the transformation"
    linear, quantile_residuals = False, True

    def __init__(self, side: str = "right", bounds: Sequence[float | None] = (None, None)) -> None:
        super().__init__(sm.Gaussian())
        low, high = bounds
        self.censoring = side
        self.bounds = (-np.inf if low is None else low, np.inf if high is None else high)
        self.name = f"Gaussian, {side}-censored"
        if side == "both":
            self.name = f"Gaussian, censored at {low:g} and {high:g}"

    def state(self) -> dict[str, Any]:
        bounds = [float(end) if np.isfinite(end) else None for end in self.bounds]
        return {"key": self.key, "arguments": {"side": self.censoring, "bounds": bounds}}

    def unit(self, eta: Array) -> float:
        return float(np.sqrt(np.mean(self.scale)))

    def starts(self, response: Response, offset: Array) -> list[Array]:
        return [response.y, super().starts(response, offset)[1]]

    def mean_of(self, response: str) -> str:
        return f"mean of {response} before censoring"

    def _stretch(self, response: Response) -> tuple[Array, Array | float]:
        """The factor from eta - y to standard units, positive towards the censored side; and
        the number of times that each row counts."""
        precision, count = response.precisions, response.weights if response.sampling else 1.0
        return np.sqrt(precision / self.scale) * self.sides(response.y), count

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        (stretch, count), cut = self._stretch(response), np.flatnonzero(~_observed(response))
        x = stretch * (eta - response.y)
        found = [-(x**2) / 2, -x, np.full(x.shape, -1.0), np.zeros(x.shape)][: order + 1]
        for k, tail in enumerate(tails.log_normal_cdf(x[..., cut], order)):
            found[k][..., cut] = tail
            found[k] *= count
            count = count * stretch
        return found

    def normaliser(self, response: Response) -> Array:
        stretch, count = self._stretch(response)
        return count * _observed(response) * np.log(np.abs(stretch) / np.sqrt(2 * np.pi))

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        d, gap = self.derivatives(response, eta, order + 1), eta - response.y
        found = [-(k * d[k] + gap * d[k + 1])[None] / 2 for k in range(order + 1)]
        found[0] -= self._stretch(response)[1] * _observed(response) / 2
        return found

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        return observed

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array]:
        at = special.ndtr(np.abs(self._stretch(response)[0]) * (response.y - eta))
        side = np.where(_observed(response), 0, self.sides(response.y))
        return np.where(side < 0, 0.0, at), np.where(side > 0, 1.0, at)
