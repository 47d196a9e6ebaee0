"""Ordered categories by the cumulative logit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from semivc.core import limits
from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.core.supports import CATEGORIES
from semivc.errors import DataError, listing
from semivc.likelihoods import tails
from semivc.likelihoods.registry import register

MAX_CATEGORIES = 50


def _plain(label: object) -> Any:
    """A label that can be stored, and that prints 2.0 as 2."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


@register
class Ordinal(Family):
    """P(y <= j) = expit(threshold_j - eta). The response holds the codes 0, ..., K - 1.

    A category's probability is that of two binary outcomes, below its upper threshold and
    above its lower one, times a factor that is free of eta.
    """

    key, name, link, support = "ordinal", "Ordinal", links.Logit(), CATEGORIES
    carries_level, substitute = True, "a Gaussian model of the score"

    def __init__(self, labels: Sequence[object] = ()) -> None:
        self.categories = tuple(map(_plain, labels))
        self.parameter_names = tuple(f"{a}|{b}" for a, b in itertools.pairwise(self.categories))
        self.parameters = special.logit(np.arange(1, len(labels)) / max(len(labels), 1))

    def with_levels(self, labels: Sequence[object]) -> Ordinal:
        remedy = "Merge neighbouring values, or model the score as a number."
        limits.check(len(labels), MAX_CATEGORIES, "ordered categories", remedy)
        return Ordinal(labels)

    def check(self, y: Array, name: str) -> None:
        counts = np.bincount(y.astype(int), minlength=len(self.categories))
        if (counts > 0).sum() == 1:
            raise DataError(
                f"The response {name!r} is {self.categories[int(y[0])]!r} in every row, so there "
                "is nothing to explain. Check the column and any filter applied to the data."
            )
        if empty := [label for label, count in zip(self.categories, counts) if not count]:
            raise DataError(
                f"The category {listing(empty)} of {name!r} is empty in the rows used, so its "
                "thresholds cannot be estimated. Drop it with .cat.remove_unused_categories()."
            )

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "arguments": {"labels": list(self.categories)}}

    @property
    def _scores(self) -> Array:
        """The labels if they are numbers, and otherwise their codes."""
        numeric = all(isinstance(label, Real) for label in self.categories)
        return np.array(self.categories if numeric else range(len(self.categories)), float)

    def values(self, y: Array) -> Array:
        return self._scores[y.astype(int)]

    def start(self, y: Array) -> Array:
        return np.zeros(len(y))

    def mean(self, eta: Array) -> Array:
        """The expected score."""
        steps = zip(np.diff(self._scores), self.parameters)
        return self._scores[0] + sum(step * special.expit(eta - cut) for step, cut in steps)

    def outcomes(self, eta: Array) -> tuple[Array, Array, Array]:
        _, below, density = tails.softplus(self.parameters - eta[:, None], 2)
        cuts = len(self.parameters)
        signs = np.eye(cuts + 1, cuts) - np.eye(cuts + 1, cuts, -1)
        probability = np.diff(below, prepend=0, append=1, axis=1)
        return probability, -density @ signs.T, density[:, None, :] * signs

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        totals = np.cumsum(np.bincount(response.y.astype(int), response.weights))
        return self.at(special.logit(totals[:-1] / totals[-1]) + eta.mean())

    def _bounds(self, response: Response) -> tuple[Array, Array]:
        cuts, codes = np.r_[-np.inf, self.parameters, np.inf], response.y.astype(int)
        return cuts[codes], cuts[codes + 1]

    def _sides(self, response: Response, eta: Array, order: int) -> tuple[list[Array], list[Array]]:
        """The derivatives that come from the lower threshold, and those from the upper one."""
        (low, high), weights = self._bounds(response), response.weights
        above, below = tails.softplus(low - eta, order), tails.softplus(eta - high, order)
        return (
            [-((-1) ** k) * weights * part for k, part in enumerate(above)],
            [-weights * part for part in below],
        )

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        return [a + b for a, b in zip(*self._sides(response, eta, order))]

    def normaliser(self, response: Response) -> Array:
        low, high = self._bounds(response)
        return response.weights * np.log(-np.expm1(low - high))

    def slots(self, response: Response) -> Array:
        return np.clip(response.y.astype(int) + np.array([[-1], [0]]), 0, len(self.parameters) - 1)

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        found = [-np.stack(pair) for pair in zip(*self._sides(response, eta, order + 1))][1:]
        low, high = self._bounds(response)
        widening = response.weights / np.expm1(high - low)
        found[0][0] -= widening
        found[0][1] += widening
        return found

    def starts(self, response: Response, offset: Array) -> list[Array]:
        return [self.start(response.y)]

    def link_variance(self, response: Response, scale: float) -> float:
        return np.pi**2 / 3

    def limits(self, eta: Array) -> Array:
        return special.expit(eta)

    def outcomes_in_rows(self, response: Response) -> Array:
        return np.ones(len(response.y))

    def at_edge(self, response: Response, eta: Array) -> Array:
        return np.zeros(len(eta), bool)

    def mean_of(self, response: str) -> str:
        return f"probability of each category of {response}"

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array]:
        low, high = self._bounds(response)
        return special.expit(low - eta), special.expit(high - eta)

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        response.warn_of_repeats()
        return np.searchsorted(self.parameters, rng.logistic(eta)).astype(float)
