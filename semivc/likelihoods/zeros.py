"""Counts with more zeros than their distribution gives: by inflation, or by a hurdle.

With z the log odds of the zeros' own chance p, and f the counts' probabilities, a positive count
has the probability (1 - p) f(y) under inflation, and (1 - p) f(y) / (1 - f(0)) past a hurdle. So
either model adds, to the counts' log density, a function of z and of log f(0).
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
    def added(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        """What is added to a positive count's log density, or is all of a zero's; and its
        derivatives in `empty`."""

    @abstractmethod
    def in_odds(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        """The derivative of that in z, and its own in `empty`."""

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

    def added(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        found = [zero * part for part in tails.softplus(empty - z, order)]
        found[0] += zero * z - np.logaddexp(0, z)
        return found

    def in_odds(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        first, *rest = tails.softplus(z - empty, order + 1)[1:]
        higher = ((-1) ** k * zero * part for k, part in enumerate(rest, 1))
        return [zero * first - special.expit(z), *higher]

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

    def added(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        odds = np.where(zero, 0, _odds(empty))
        found = [
            np.log1p(odds) + zero * z - np.logaddexp(0, z),
            odds,
            odds * (1 + odds),
            odds * (1 + odds) * (1 + 2 * odds),
        ]
        return found[: order + 1]

    def in_odds(self, zero: Array, z: Array, empty: Array, order: int) -> list[Array]:
        none = np.zeros(empty.shape)
        return [none + zero - special.expit(z)] + [none] * order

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
