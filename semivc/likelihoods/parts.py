"""A family with several predictors: for its mean, its dispersion and its zeros."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from semivc.core.families import Family, Response
from semivc.core.linalg import Array, ones
from semivc.errors import DataError
from semivc.likelihoods import tails
from semivc.likelihoods.exponential import whole
from semivc.likelihoods.quantiles import quantiles
from semivc.likelihoods.zeros import ZEROS


def _product(a: list[Array], b: list[Array]) -> list[Array]:
    """Up to two derivatives of a product, from its factors'."""
    found = [a[0] * b[0]]
    if len(b) > 1:
        found.append(a[1] * b[0] + a[0] * b[1])
    if len(b) > 2:
        found.append(a[2] * b[0] + 2 * a[1] * b[1] + a[0] * b[2])
    return found


class Distributional(Family):
    """A `base` family whose dispersion, or whose chance of a zero, has a predictor of its own.

    Its density is that of the rows whose predictors it has been `given`. Its `parameters` are the
    base's, unless the dispersion's predictor takes their place.
    """

    key, signed_curvature, _counts_alone = "distributional", True, False

    def __init__(self, base: Family, parts: Sequence[str]) -> None:
        self.base, self._parts, self.dispersed = base, tuple(parts), "dispersion" in parts
        self.link, self.support, self.name = base.link, base.support, base.name
        self.censoring, self.bounds, self.limit = base.censoring, base.bounds, base.limit
        self.parameters = np.zeros(0) if self.dispersed else base.parameters
        self.zero_part = next((name for name in parts if name in ZEROS), "")
        self.zeros = ZEROS.get(self.zero_part)

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "base": self.base.state(), "parts": list(self.parts)}

    # The predictors and the parameters.

    @property
    def parts(self) -> tuple[str, ...]:
        return self._parts

    @property
    def parts_of_mean(self) -> tuple[str, ...]:
        """Past a hurdle the mean depends on the counts' own chance of zero, and so on theta."""
        if self.zero_part == "hurdle":
            return self.parts
        return (self.zero_part,) if self.zeros else ()

    def without_zeros(self) -> Distributional:
        """That of the counts, before any zeros are added or taken away."""
        other = Distributional(self.base, [name for name in self.parts if name not in ZEROS])
        other._counts_alone = True
        return other

    def _with(self, base: Family) -> Distributional:
        other = copy.copy(self)
        other.base = base
        other.parameters = self.parameters if self.dispersed else base.parameters
        return other

    def given(self, values: Mapping[str, Array]) -> Distributional:
        base = self.base
        if "dispersion" in values:
            base = base.at(base.dispersion_parameter(values["dispersion"])[0][None])
        other = self._with(base)
        other.rows = {**self.rows, **values}
        return other

    def take(self, rows: Array | slice) -> Distributional:
        return self.given({name: values[rows] for name, values in self.rows.items()})

    def at(self, parameters: Array) -> Family:
        return self._with(self.base.at(parameters)) if len(self.parameters) else self

    def fitted(self, estimates: Array) -> Family:
        return self._with(self.base.fitted(estimates)) if len(self.parameters) else self

    def reported(self, errors: Array) -> dict[str, tuple[float, float]]:
        return self.base.reported(errors) if len(self.parameters) else {}

    def started(self, response: Response, eta: Array, scale: float | None) -> Distributional:
        """With first guesses of the predictors too, which are the same for every row."""
        if self.base.known_scale and not len(self.base.parameters):
            found = self
        else:
            kept = np.flatnonzero(response.y) if self.zeros else slice(None)
            found = self._with(self.base.started(response.take(kept), eta[kept], None))
        guesses = {"dispersion": found.base.log_dispersion} if self.dispersed else {}
        if self.zeros:
            share = np.average(response.y == 0, weights=response.weights)
            if self.zero_part == "inflation":
                own = np.exp(found._empty(eta, 0)[0]).mean()
                share = max((share - own) / (1 - own), share / 10)
            guesses[self.zero_part] = np.log(share / (1 - share))
        return found.given({name: np.full(len(eta), value) for name, value in guesses.items()})

    def starts(self, response: Response, offset: Array) -> list[Array]:
        found = self.base.starts(response, offset)
        if not self.zeros:
            return found
        # Zeros say little of the counts, so they start at the level of the rest.
        positive = response.y > 0
        level = (found[0] - offset)[positive].mean() + offset
        return [np.where(positive, found[0], level), *found[1:]]

    # The density.

    def _counted(self, response: Response) -> tuple[Response, Array]:
        """The response with only those weights that are precisions, and the rest."""
        unit = ones(len(response.y))
        if self.base.known_scale is None and not response.sampling:
            return response, unit
        return replace(response, weights=unit, sampling=False), response.weights

    @staticmethod
    def _at_zero(eta: Array) -> Response:
        return Response(np.zeros(eta.shape[-1]), ones(eta.shape[-1]))

    def _empty(self, eta: Array, order: int) -> list[Array]:
        """The log of the counts' own chance of a zero, and its derivatives."""
        return self.base.derivatives(self._at_zero(eta), eta, order)

    def _some(
        self, rows: Array, response: Response, eta: Array
    ) -> tuple[Distributional, Response, Array]:
        """The family, the response and the predictor of the marked rows."""
        places = np.flatnonzero(rows)
        return self.take(places), response.take(places), eta.take(places, axis=-1)

    def _added(self, eta: Array, order: int) -> tuple[list[Array], list[Array]]:
        """What the zeros' model adds to these rows, with its derivatives in the log of the counts'
        chance of a zero; and that log with its own."""
        assert self.zeros
        empty = self._empty(eta, order)
        return self.zeros.added(self.rows[self.zero_part], empty[0], order), empty

    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        response, counts = self._counted(response)
        if not self.zeros:
            return [counts * part for part in self.base.derivatives(response, eta, order)]
        zero, found = response.y == 0, np.zeros((order + 1, *eta.shape))
        family, own, at = self._some(~zero, response, eta)
        found[..., ~zero] = family.base.derivatives(own, at, order)
        family, _, at = self._some(rows := self.zeros.affected(zero), response, eta)
        found[..., rows] += tails.composed(*family._added(at, order))
        return list(found * counts)

    def normaliser(self, response: Response) -> Array:
        response, counts = self._counted(response)
        found = self.base.normaliser(response)
        if self.zeros:
            z = self.rows[self.zero_part]
            found = found + (response.y == 0) * z - tails.softplus(z, 0)[0]
        return counts * found

    def _in_base(self, response: Response, eta: Array, order: int) -> list[Array]:
        """The base's `in_parameters`, for its one parameter or for the log dispersion."""
        chain = self.base.dispersion_parameter(self.rows["dispersion"])[1] if self.dispersed else 1
        return [chain * part[0] for part in self.base.in_parameters(response, eta, order)]

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        response, counts = self._counted(response)
        if not self.zeros:
            return [(counts * part)[None] for part in self._in_base(response, eta, order)]
        zero, free = response.y == 0, len(self.base.parameters)
        found = np.zeros((order + 1, free + 1, *eta.shape))
        if free:
            family, own, at = self._some(~zero, response, eta)
            found[:, 0][..., ~zero] = family._in_base(own, at, order)
        family, _, at = self._some(rows := self.zeros.affected(zero), response, eta)
        added, empty = family._added(at, order + 1)
        if free:
            moves = family._in_base(self._at_zero(at), at, order)
            found[:, 0][..., rows] += _product(tails.composed(added[1:], empty), moves)
        found[:, -1][..., rows] = tails.composed(self.zeros.in_odds(added), empty)
        found[0, -1] += zero - special.expit(self.rows[self.zero_part])
        return list(found * counts)

    def _information(self, response: Response, eta: Array) -> tuple[Array, Array]:
        assert self.zeros
        own, z = self.base.working(response.y, eta)[1], self.rows[self.zero_part]
        found = self.zeros.information(response.y == 0, z, self._empty(eta, 1), own)
        return response.weights * np.maximum(found[0], 0), response.weights * found[1]

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        if self.zeros:
            return self._information(response, eta)[0]
        return self.base.working_weights(response, eta, observed)

    def part_weights(self, response: Response, eta: Array) -> list[Array]:
        found = [self._information(response, eta)[1]] if self.zeros else []
        if not self.dispersed:
            return found
        # As for a normal response: half the square of the log variance's slope in the predictor.
        share: Array | float = 1.0
        if self.support.discrete:
            mean = self.base.mean(eta)
            share = mean / (mean + np.exp(self.rows["dispersion"]))
        return [self._counted(response)[1] * share**2 / 2, *found]

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        found = self.base.probabilities(response, eta)
        if not self.zeros or found is None:
            return found
        factor = self.zeros.factor(self.rows[self.zero_part], self._empty(eta, 0)[0])[0]
        below, at = (np.clip(1 - factor * (1 - own), 0, 1) for own in found)
        return np.where(response.y > 0, below, 0.0), at

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        if not self.zeros:
            return self.base.draw(rng, response, eta, self.base.scale)
        response.warn_of_repeats()
        return quantiles(self, eta[None], np.ones(1), rng.random(len(eta)))

    # The mean.

    def mean(self, eta: Array) -> Array:
        if not self.zeros:
            return self.base.mean(eta)
        factor = self.zeros.factor(self.rows[self.zero_part], self._empty(eta, 0)[0])[0]
        return factor * self.base.mean(eta)

    def outcomes(self, eta: Array) -> tuple[Array, Array, Array]:
        if not self.zeros:
            return self.base.outcomes(eta)
        z, empty = self.rows[self.zero_part], self._empty(eta, 1)
        factor, pull = self.zeros.factor(z, empty[0])
        mean, slope = (factor * part[:, 0] for part in self.base.outcomes(eta)[:2])
        rest = [-mean * tails.softplus(z, 1)[1]]
        if self.zero_part == "hurdle" and len(self.base.parameters):
            rest.insert(0, mean * pull * self._in_base(self._at_zero(eta), eta, 0)[0])
        slope = slope + mean * pull * empty[1]
        return mean[:, None], slope[:, None], np.column_stack(rest)[:, None]

    def link_variance(self, response: Response, scale: float) -> float:
        """At the average dispersion. No formula is agreed on for excess zeros."""
        if self.zeros:
            return np.nan
        typical = self.given({"dispersion": np.log([np.exp(self.rows["dispersion"]).mean()])}).base
        return typical.link_variance(response, typical.scale)

    # The rest is the base's.

    def check(self, y: Array, name: str) -> None:
        self.base.check(y, name)
        if not self.zeros:
            return
        option = f"{self.zero_part}="
        if not whole(y):
            raise DataError(
                f"The response {name!r} has values such as {y[np.argmax(y % 1)]:g}, and {option} "
                "is for counts. For a rate, model the count with exposure=."
            )
        if y.min() > 0:
            raise DataError(
                f"The response {name!r} has no zeros, so {option} has nothing to explain. Leave "
                "it out."
            )
        if y.max() == 1:
            raise DataError(
                f"The response {name!r} is never above 1, so the data cannot tell the counts from "
                f"the zeros of {option}. Use family='binomial' alone."
            )

    @property
    def quantile_residuals(self) -> bool:
        return self.base.quantile_residuals

    @property
    def positive_parameters(self) -> bool:
        return self.base.positive_parameters

    @property
    def has_scale(self) -> bool:
        return self.base.has_scale

    @property
    def normal(self) -> bool:
        return self.base.normal

    @property
    def substitute(self) -> str:
        return f"a model without {' and '.join(f'{name}=' for name in self.parts)}"

    def log_spread(self, log_dispersion: Array) -> Array:
        return self.base.log_spread(log_dispersion)

    def unit(self, eta: Array) -> float:
        return self.base.unit(eta)

    def start(self, y: Array) -> Array:
        return self.base.start(y)

    def at_edge(self, response: Response, eta: Array) -> Array:
        return self.base.at_edge(response, eta)

    def as_statsmodels(self) -> Any:
        return self.base.as_statsmodels()

    def mean_of(self, response: str) -> str:
        return self.base.mean_of(response) + ", but for the zeros' own part" * self._counts_alone

    def why_not_absorbed(self) -> str:
        return f"fe(...) cannot be combined with {self.parts[0]}=. Use (1|g), or C(g)."

    def safer_link(self) -> str | None:
        return self.base.safer_link()

    def cautions(self, response: Response, errors: Array) -> list[str]:
        return self.base.cautions(response, errors) if len(self.parameters) else []
