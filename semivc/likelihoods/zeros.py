"""Counts with more zeros than their distribution gives: by inflation, or by a hurdle.

With z the log odds of the zeros' own chance p, and f the counts' probabilities, a positive count
has the probability (1 - p) f(y) under inflation, and (1 - p) f(y) / (1 - f(0)) past a hurdle. So
either log density is that of a logistic model for the zeros, plus log f(y) for a positive count,
plus for some rows a function of log f(0).
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from semivc.core.linalg import Array
from semivc.likelihoods import tails


class Zeros(ABC):
    """How zeros come about. `empty` is log f(0) throughout, and `zero` marks the zeros."""

    adjective: str
    chance: str

    @abstractmethod
    def affected(self, zero: Array) -> Array:
        """Marks the rows that have such a function."""

    @abstractmethod
    def added(self, z: Array, empty: Array, order: int) -> list[Array]:
        """That function, and its derivatives in `empty`."""

    @abstractmethod
    def in_odds(self, added: list[Array]) -> list[Array]:
        """From those, its derivative in z, and that one's own in `empty`."""

    @abstractmethod
    def factor(self, z: Array, empty: Array) -> tuple[Array, Array]:
        """What multiplies each positive count's probability, and so the mean; and the derivative
        of its logarithm in `empty`."""

    @abstractmethod
    def information(
        self, zero: Array, z: Array, empty: list[Array], own: Array
    ) -> tuple[Array, Array]:
        """That expected on the counts' predictor and on z. `empty` comes with its derivative in
        that predictor, on which the counts alone have their `own` information."""


class Inflation(Zeros):
    """With chance p a row is zero whatever its count."""

    adjective, chance = "zero-inflated", "an extra zero"

    def affected(self, zero: Array) -> Array:
        return zero

    def added(self, z: Array, empty: Array, order: int) -> list[Array]:
        return tails.softplus(empty - z, order)

    def in_odds(self, added: list[Array]) -> list[Array]:
        return [-part for part in added[1:]]

    def factor(self, z: Array, empty: Array) -> tuple[Array, Array]:
        return special.expit(-z), np.zeros(np.shape(empty))

    def information(
        self, zero: Array, z: Array, empty: list[Array], own: Array
    ) -> tuple[Array, Array]:
        extra, kept = special.expit(z - empty[0]), special.expit(-z)
        hidden = np.exp(empty[0]) * empty[1] ** 2 * extra
        return kept * (own - hidden), special.expit(z) * extra * kept * -np.expm1(empty[0])


class Hurdle(Zeros):
    """With chance p a row is zero, and otherwise its count is at least one."""

    adjective, chance = "hurdle", "a zero"

    def affected(self, zero: Array) -> Array:
        return ~zero

    def added(self, z: Array, empty: Array, order: int) -> list[Array]:
        odds = _odds(empty)
        found = [np.log1p(odds), odds][: order + 1]
        if order > 1:
            found += [bend := odds * (1 + odds), bend * (1 + 2 * odds)][: order - 1]
        return found

    def in_odds(self, added: list[Array]) -> list[Array]:
        return [np.zeros(added[0].shape)] * (len(added) - 1)

    def factor(self, z: Array, empty: Array) -> tuple[Array, Array]:
        odds = _odds(empty)
        return special.expit(-z) * (1 + odds), odds

    def information(
        self, zero: Array, z: Array, empty: list[Array], own: Array
    ) -> tuple[Array, Array]:
        odds = _odds(empty[0])
        positive = (1 + odds) * (own - odds * empty[1] ** 2)
        return ~zero * positive, special.expit(z) * special.expit(-z)


def _odds(log: Array) -> Array:
    """Those of a probability, from its logarithm."""
    return np.exp(log) / -np.expm1(np.minimum(log, -1e-100))


ZEROS: dict[str, Zeros] = {"inflation": Inflation(), "hurdle": Hurdle()}
