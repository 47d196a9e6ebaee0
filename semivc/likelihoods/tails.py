"""Logarithms of tail probabilities with their derivatives, accurate far into the tails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from semivc.core.linalg import Array

# exp overflows at 709, and its result is multiplied by weights.
_LARGEST = 600.0


def softplus(x: Array, order: int) -> list[Array]:
    """log(1 + e^x), which is minus the log of the logistic upper tail, and its derivatives."""
    odds = np.exp(np.minimum(x, _LARGEST))
    found = [np.maximum(np.log1p(odds), x)]
    if order:
        upper = 1 / (1 + odds)
        found.append(lower := odds * upper)
    if order > 1:
        found.append(lower * upper)
    if order > 2:
        found.append(found[2] * (upper - lower))
    return found


def log_normal_cdf(x: Array, order: int) -> list[Array]:
    """log Phi(x) and its derivatives."""
    found = [special.log_ndtr(x)]
    if order:
        found.append(ratio := np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)))
    if order > 1:
        found.append(-ratio * (x + ratio))
    if order > 2:
        found.append(-found[2] * (x + 2 * ratio) - ratio)
    return found


def log_gumbel_cdf(x: Array, order: int) -> list[Array]:
    """log(1 - exp(-e^x)), the inverse of the complementary log-log link, and its derivatives."""
    hazard = np.exp(np.clip(x, -_LARGEST, np.log(_LARGEST)))
    ratio = hazard / np.expm1(hazard)
    rest = 1 - hazard - ratio
    third = ratio * (rest**2 - hazard - ratio * rest)
    return [np.log(-np.expm1(-hazard)), ratio, ratio * rest, third][: order + 1]


def composed(outer: list[Array], inner: list[Array]) -> list[Array]:
    """f(g(x)) and up to three derivatives, from those of f at g(x) and those of g."""
    found = [outer[0]]
    if len(outer) > 1:
        found.append(outer[1] * inner[1])
    if len(outer) > 2:
        found.append(outer[2] * inner[1] ** 2 + outer[1] * inner[2])
    if len(outer) > 3:
        found.append(
            outer[3] * inner[1] ** 3 + 3 * outer[2] * inner[1] * inner[2] + outer[1] * inner[3]
        )
    return found


def _mirrored(found: list[Array]) -> list[Array]:
    """The derivatives of f(-x), from those of f at -x."""
    return [(-1) ** k * part for k, part in enumerate(found)]


def _log_gumbel_tail(x: Array, order: int) -> list[Array]:
    return [-np.exp(np.minimum(x, _LARGEST))] * (order + 1)


@dataclass(frozen=True)
class Latent:
    """The distribution whose quantile function is a link.

    `lower` and `upper` give the logs of its two tails, each with its derivatives.
    """

    lower: Callable[[Array, int], list[Array]]
    upper: Callable[[Array, int], list[Array]]
    variance: float

    def mirrored(self) -> Latent:
        """That of minus the variable."""
        return Latent(
            lambda x, order: _mirrored(self.upper(-x, order)),
            lambda x, order: _mirrored(self.lower(-x, order)),
            self.variance,
        )

    def cdf(self, x: Array, order: int = 0) -> list[Array]:
        """The distribution function and its derivatives."""
        logs = self.lower(x, order)
        return composed([np.exp(logs[0])] * (order + 1), logs)


def _log_logistic_tail(x: Array, order: int) -> list[Array]:
    return [-part for part in softplus(x, order)]


_GUMBEL = Latent(log_gumbel_cdf, _log_gumbel_tail, np.pi**2 / 6)
LATENT = {
    "logit": Latent(
        lambda x, order: _mirrored(_log_logistic_tail(-x, order)), _log_logistic_tail, np.pi**2 / 3
    ),
    "probit": Latent(log_normal_cdf, lambda x, order: _mirrored(log_normal_cdf(-x, order)), 1.0),
    "cloglog": _GUMBEL,
    "loglog": _GUMBEL.mirrored(),
}
