"""Logarithms of tail probabilities with their derivatives, accurate far into the tails."""

from __future__ import annotations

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
