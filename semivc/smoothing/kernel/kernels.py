"""Compact kernels, held as polynomials so that window sums reduce to running moments."""

from __future__ import annotations

import math
from functools import cached_property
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
KERNELS = tuple(_SHAPES)


class Kernel:
    """A symmetric density on [-1, 1], by name: Epanechnikov's if there is none."""

    def __init__(self, name: str | None) -> None:
        self.name = name or "epanechnikov"
        shape = _SHAPES[self.name]
        self.shape = shape / (2 * shape.integ()(1))
        self.even = not self.shape.coef[1::2].any()
        # Rounding must not decide whether a row exactly one bandwidth away is in the window.
        self.radius = 1 + 1e-10 if name == "uniform" else 1 - 1e-10

    def __call__(self, t: Array) -> Array:
        distance = np.abs(t)
        inside = distance <= self.radius
        if self.even:
            values = np.polyval(self.shape.coef[::2][::-1], distance * distance * inside)
        else:
            values = np.polyval(self.shape.coef[::-1], distance * inside)
        return np.maximum(values, 0) * inside

    @property
    def roughness(self) -> float:
        """The integral of K squared."""
        return float(2 * (self.shape**2).integ()(1))

    @property
    def slope_roughness(self) -> float:
        """The integral of K' squared."""
        return float(2 * (self.shape.deriv() ** 2).integ()(1))

    @cached_property
    def variance(self) -> float:
        """The second moment, mu_2."""
        return float(2 * (self.shape * _T**2).integ()(1))

    @property
    def canonical(self) -> float:
        """The factor (R(K) / mu_2^2)^(1/5) that makes kernels smooth alike."""
        return float((self.roughness / self.variance**2) ** 0.2)
