"""Kernels. The compact ones are held as polynomials, so that window sums are running moments."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from semivc.core.linalg import Array

_T = Polynomial([0, 1])
# Each shape is a polynomial in |t| on [0, 1]. The cosine's series is exact to 1e-15.
_SHAPES: dict[str, Any] = {
    "epanechnikov": 1 - _T**2,
    "quartic": (1 - _T**2) ** 2,
    "biweight": (1 - _T**2) ** 2,
    "triweight": (1 - _T**2) ** 3,
    "tricube": (1 - _T**3) ** 3,
    "triangular": 1 - _T,
    "uniform": _T**0,
    "cosine": sum((-((math.pi * _T / 2) ** 2)) ** k / math.factorial(2 * k) for k in range(11)),
}
KERNELS = (*_SHAPES, "gaussian")


class Kernel(ABC):
    """A symmetric density.

    Attributes
    ----------
    radius : float
        Beyond this many bandwidths it is zero.
    half_width : float
        How many bandwidths its window reaches in effect.
    roughness, slope_roughness, variance : float
        The integrals of K squared, of K' squared, and of t squared times K.
    """

    name: str
    radius: float
    half_width: float
    roughness: float
    slope_roughness: float
    variance: float

    @abstractmethod
    def __call__(self, t: Array) -> Array:
        """The density."""

    @property
    def canonical(self) -> float:
        """The factor (R(K) / mu_2^2)^(1/5) that makes kernels smooth alike."""
        return float((self.roughness / self.variance**2) ** 0.2)


class Compact(Kernel):
    """A polynomial `shape` in |t| on [-1, 1]."""

    half_width = 1.0

    def __init__(self, name: str) -> None:
        self.name, self.shape = name, _SHAPES[name] / (2 * _SHAPES[name].integ()(1))
        self.even = not self.shape.coef[1::2].any()
        # Rounding must not decide whether a row exactly one bandwidth away is in the window.
        self.radius = 1 + 1e-10 if name == "uniform" else 1 - 1e-10
        integrands = self.shape**2, self.shape.deriv() ** 2, self.shape * _T**2
        integrals = (float(2 * each.integ()(1)) for each in integrands)
        self.roughness, self.slope_roughness, self.variance = integrals

    def __call__(self, t: Array) -> Array:
        distance = np.abs(t)
        inside = distance <= self.radius
        if self.even:
            values = np.polyval(self.shape.coef[::2][::-1], distance * distance * inside)
        else:
            values = np.polyval(self.shape.coef[::-1], distance * inside)
        return np.maximum(values, 0) * inside


class Gaussian(Kernel):
    """The standard normal density, cut where it falls to 1e-14 of its peak. Its `half_width` is
    that of Epanechnikov's kernel with the same variance."""

    name, radius, half_width, variance = "gaussian", 8.0, math.sqrt(5), 1.0
    roughness, slope_roughness = 1 / (2 * math.sqrt(math.pi)), 1 / (4 * math.sqrt(math.pi))

    def __call__(self, t: Array) -> Array:
        return np.exp(-np.square(t) / 2) / math.sqrt(2 * math.pi) * (np.abs(t) <= self.radius)


@cache
def kernel_named(name: str | None) -> Kernel:
    """One of `KERNELS`; Epanechnikov's if there is no name."""
    return Gaussian() if name == "gaussian" else Compact(name or "epanechnikov")
