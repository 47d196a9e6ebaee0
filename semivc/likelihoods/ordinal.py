"""Ordered categories by a cumulative link."""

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
# It stands for an infinite threshold: every link leaves nothing beyond it.
_FAR = 500.0


def _plain(label: object) -> Any:
    """A label that can be stored, and that prints 2.0 as 2."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def _logistic_sides(
    low: Array, high: Array, eta: Array, order: int
) -> tuple[list[Array], list[Array]]:
    """Under the logit, a category's probability is that of two binary outcomes, above its lower
    threshold and below its upper one, times a factor that is free of eta. These are their logs."""
    above, below = tails.softplus(low - eta, order), tails.softplus(eta - high, order)
    return [-((-1) ** k) * part for k, part in enumerate(above)], [-part for part in below]


class _Interval:
    """The log probability between two points, which both fall as the predictor rises.

    It is a difference of two tails: the lower ones, or the upper ones where those are smaller.
    """

    def __init__(self, latent: tails.Latent, low: Array, high: Array) -> None:
        ends, upper = np.clip(np.stack([low, high]), -_FAR, _FAR), low > -high
        pairs = zip(latent.upper(ends, 3), latent.lower(ends, 3))
        logs = [np.where(upper, above, below) for above, below in pairs]
        near, far = np.where(upper, logs[0], logs[0][::-1])
        with np.errstate(all="ignore"):  # Thresholds that have crossed give NaN.
            self.value = near + np.log(-np.expm1(far - near))
            share = np.where(np.isinf([low, high]), 0, np.exp(logs[0] - self.value))
        share = share * np.where(upper, -1, 1) * np.reshape([-1, 1], (2,) + (1,) * low.ndim)
        logs = [np.where(share == 0, 0, (-1) ** k * part) for k, part in enumerate(logs)]
        # What each end adds to the probability's derivatives in the predictor, relative to it.
        self.parts = tails.composed([share] * 4, logs)[1:]

    def derivatives(self, order: int) -> list[Array]:
        first, second, third = (part.sum(axis=0) for part in self.parts)
        found = [self.value, first, second - first**2, third - 3 * first * second + 2 * first**3]
        return found[: order + 1]

    def in_ends(self, order: int) -> list[Array]:
        """The derivative in each end, and up to two of its own in the predictor."""
        (a, b, c), (_, slope, bend) = self.parts, self.derivatives(2)
        return [-a, a * slope - b, 2 * b * slope + a * (bend - slope**2) - c][: order + 1]


@register
class Ordinal(Family):
    """P(y <= j) = F(threshold_j - eta). The response holds the codes 0, ..., K - 1."""

    key, name, link, support = "ordinal", "Ordinal", links.Logit(), CATEGORIES
    carries_level, substitute = True, "a Gaussian model of the score"

    def __init__(self, labels: Sequence[object] = ()) -> None:
        self.categories = tuple(map(_plain, labels))
        self.parameter_names = tuple(f"{a}|{b}" for a, b in itertools.pairwise(self.categories))
        self.parameters = special.logit(np.arange(1, len(labels)) / max(len(labels), 1))

    def with_levels(self, labels: Sequence[object]) -> Family:
        remedy = "Merge neighbouring values, or model the score as a number."
        limits.check(len(labels), MAX_CATEGORIES, "ordered categories", remedy)
        return Ordinal(labels).with_link(self.link_name)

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
        return super().state() | {"arguments": {"labels": list(self.categories)}}

    @property
    def link_names(self) -> tuple[str, ...]:
        return tuple(tails.LATENT)

    @property
    def _latent(self) -> tails.Latent:
        return tails.LATENT[self.link_name]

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
        above = (step * np.exp(self._latent.upper(cut - eta, 0)[0]) for step, cut in steps)
        return self._scores[0] + sum(above)

    def outcomes(self, eta: Array) -> tuple[Array, Array, Array]:
        below, density = self._latent.cdf(self.parameters - eta[:, None], 1)
        cuts = len(self.parameters)
        signs = np.eye(cuts + 1, cuts) - np.eye(cuts + 1, cuts, -1)
        probability = np.diff(below, prepend=0, append=1, axis=1)
        return probability, -density @ signs.T, density[:, None, :] * signs

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        totals = np.cumsum(np.bincount(response.y.astype(int), response.weights))
        return self.at(self.link(totals[:-1] / totals[-1]) + eta.mean())

    def _bounds(self, response: Response) -> tuple[Array, Array]:
        cuts, codes = np.r_[-np.inf, self.parameters, np.inf], response.y.astype(int)
        return cuts[codes], cuts[codes + 1]

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        low, high = self._bounds(response)
        if self.link_name == "logit":
            found = [a + b for a, b in zip(*_logistic_sides(low, high, eta, order))]
        else:
            found = _Interval(self._latent, low - eta, high - eta).derivatives(order)
        return [response.weights * part for part in found]

    def normaliser(self, response: Response) -> Array:
        if self.link_name != "logit":
            return np.zeros(len(response.y))
        low, high = self._bounds(response)
        return response.weights * np.log(-np.expm1(low - high))

    def slots(self, response: Response) -> Array:
        return np.clip(response.y.astype(int) + np.array([[-1], [0]]), 0, len(self.parameters) - 1)

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        low, high = self._bounds(response)
        if self.link_name == "logit":
            found = [-np.stack(pair) for pair in zip(*_logistic_sides(low, high, eta, order + 1))]
            found, widening = found[1:], 1 / np.expm1(high - low)
            found[0][0] -= widening
            found[0][1] += widening
        else:
            found = _Interval(self._latent, low - eta, high - eta).in_ends(order)
        return [response.weights * part for part in found]

    def starts(self, response: Response, offset: Array) -> list[Array]:
        return [self.start(response.y)]

    def link_variance(self, response: Response, scale: float) -> float:
        return self._latent.variance

    def limits(self, eta: Array) -> Array:
        return self._latent.cdf(eta)[0]

    def outcomes_in_rows(self, response: Response) -> Array:
        return np.ones(len(response.y))

    def at_edge(self, response: Response, eta: Array) -> Array:
        return np.zeros(len(eta), bool)

    def mean_of(self, response: str) -> str:
        return f"probability of each category of {response}"

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array]:
        low, high = self._bounds(response)
        below, at = (self._latent.cdf(np.clip(end - eta, -_FAR, _FAR))[0] for end in (low, high))
        return below, at

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        response.warn_of_repeats()
        logit = self.link_name == "logit"
        latent = rng.logistic(eta) if logit else eta + self.link(rng.random(len(eta)))
        return np.searchsorted(self.parameters, latent).astype(float)
