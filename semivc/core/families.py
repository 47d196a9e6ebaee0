"""The questions that the package asks of a response distribution. `likelihoods` has the answers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from statsmodels.genmod.families import links

from semivc.core.linalg import Array
from semivc.core.supports import REAL, Support
from semivc.errors import DataError, SemivcError, warn

# statsmodels' links, by their names in lower case.
LINKS = {
    name.lower(): kind
    for name, kind in vars(links).items()
    if isinstance(kind, type) and issubclass(kind, links.Link) and not name.islower()
}
# R's names for some of them.
_R_LINKS = {"cauchit": "cauchy", "inverse": "inversepower", "1/mu^2": "inversesquared"}


def link_named(name: str) -> Any:
    """statsmodels' link of a name."""
    return LINKS[_R_LINKS.get(name, name)]()


def link_class(link: Any) -> type:
    """A link's class. statsmodels' deprecated aliases, such as ``log``, count as their parents."""
    kind = type(link)
    alias = kind.__module__ == links.__name__ and kind.__name__.islower()
    return kind.__mro__[1] if alias else kind


@dataclass(frozen=True)
class Response:
    """The response of some rows, with its weights and its censoring, as in `Design`."""

    y: Array
    weights: Array
    observed: Array | None = None
    sampling: bool = False

    @property
    def precisions(self) -> Array:
        """The weights that describe a row's distribution, which sampling weights do not."""
        return np.ones(len(self.y)) if self.sampling else self.weights

    def warn_of_repeats(self) -> None:
        """For a draw of one outcome a row, where weights can only count identical rows."""
        if (self.precisions != 1).any():
            warn(
                "The weights count identical rows, and only one response is drawn for each row, so "
                "the draws hold less information than the data. To draw them all, fit without "
                "weights to the repeated rows: data.loc[data.index.repeat(weights)]."
            )

    def take(self, rows: Array | slice) -> Response:
        """The same for some of the rows."""
        observed = None if self.observed is None else self.observed[rows]
        return Response(self.y[rows], self.weights[rows], observed, self.sampling)


class Family(ABC):
    """A response distribution and its link. It never changes: `at` and `fitted` give copies.

    A family states its `name`, `link` and `support`, and writes the abstract methods. Every other
    question has a plain answer here, which brings no other family's warnings or advice with it.

    Attributes
    ----------
    key : str
        The word for ``family=``, and for files.
    link : statsmodels Link
    parameters, parameter_names : array, and tuple of str
        What is estimated beside the predictor, on a scale free of bounds. They start from here.
    categories : tuple
        The labels of a response that holds their codes.
    censoring : {"left", "right", "both"} or None
    bounds : pair
        Where every response is censored, from below and from above; infinite if it is not.
    rows : mapping
        The values of its `parts` that it has been `given`.
    limit : str or None
        The `name` of the family that this one becomes as its parameters reach their boundary.
    signed_curvature : bool
        Whether Laplace's approximation counts the rows whose log density is convex. That is more
        exact, but under a heavy-tailed link it puts spikes in the likelihood.
    """

    key: ClassVar[str]
    name: str
    link: Any
    support: Support
    parameters: Array = np.zeros(0)
    parameter_names: tuple[str, ...] = ()
    categories: tuple[Any, ...] = ()
    censoring: str | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    rows: Mapping[str, Array] = MappingProxyType({})
    limit: str | None = None
    level_holder: ClassVar[str] = "the thresholds"
    signed_curvature: ClassVar[bool] = False

    # The density.

    @abstractmethod
    def derivatives(self, response: Response, eta: Array, order: int) -> list[Array]:
        """Each row's log density less its `normaliser`, then up to three derivatives in `eta`.

        The rows lie along the last axis of `eta`. NaN marks an invalid mean.
        """

    @abstractmethod
    def normaliser(self, response: Response) -> Array:
        """The part of each row's log density that is free of the predictor."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, response: Response, eta: Array, scale: float) -> Array:
        """New responses for the same rows, with the variance that their `precisions` imply."""

    def probabilities(self, response: Response, eta: Array) -> tuple[Array, Array] | None:
        """The distribution function just below and at each response, for `quantile_residuals`."""
        return None

    @property
    def quantile_residuals(self) -> bool:
        """Whether Pearson's would mislead, as they do where the distribution has jumps."""
        return self.support.discrete

    def working_weights(self, response: Response, eta: Array, observed: Array) -> Array:
        """Positive weights for a working linear model, given each row's `observed` information."""
        return np.where(observed >= 0, observed, np.abs(observed).mean())

    # The parameters.

    scale = 1.0
    """The dispersion that goes with the parameters."""

    @property
    def known_scale(self) -> float | None:
        """The dispersion, or None if its logarithm is the first parameter."""
        return 1.0

    @property
    def has_scale(self) -> bool:
        """Whether the dispersion is a scale, which information criteria do not count."""
        return self.known_scale is None

    @property
    def carries_level(self) -> bool:
        """Whether its `level_holder` takes the place of an intercept."""
        return False

    def at(self, parameters: Array) -> Family:
        """The family with other parameters."""
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def started(self, response: Response, eta: Array, scale: float | None) -> Family:
        """The family with first guesses of its parameters. `scale` fixes the dispersion."""
        return self

    def slots(self, response: Response) -> Array:
        """The (S, n) positions of the parameters that each row depends on."""
        return np.repeat(np.arange(len(self.parameters))[:, None], len(response.y), axis=1)

    def in_parameters(self, response: Response, eta: Array, order: int) -> list[Array]:
        """How the whole log density, and up to two of its derivatives in `eta`, change with the
        parameter in each of the `slots` and then with each of the `parts`, which lie along a new
        first axis. By differences."""

        def shifted(step: Array) -> Array:
            other = self.at(self.parameters + step)
            density, *rest = other.derivatives(response, eta, order)
            return np.array([density + other.normaliser(response), *rest])

        steps = 1e-4 * np.eye(len(self.parameters))
        return list(np.stack([(shifted(h) - shifted(-h)) / 2e-4 for h in steps], axis=1))

    @property
    def positive_parameters(self) -> bool:
        """Whether those that are `reported` need limits that stay above zero."""
        return False

    def reported(self, errors: Array) -> dict[str, tuple[float, float]]:
        """The estimate and error of each parameter but the scale, as users see them."""
        return dict(zip(self.parameter_names, zip(self.parameters.tolist(), errors.tolist())))

    def fitted(self, estimates: Array) -> Family:
        """The family at the estimates that were `reported`."""
        return self.at(estimates)

    def state(self) -> dict[str, Any]:
        """What a file holds: the key, and the arguments that build the family."""
        return {"key": self.key, "arguments": {}, "link": self.link_name}

    # Further predictors, which `likelihoods.parts` puts to use.

    @property
    def dispersion_name(self) -> str | None:
        """What ``dispersion=`` models: the quantity behind the one parameter. None if nothing."""
        return None

    @property
    def log_dispersion(self) -> Any:
        """Its logarithm."""
        return self.parameters[0]

    def dispersion_parameter(self, log: Array) -> tuple[Array, Array | float]:
        """The parameter that has this `log_dispersion`, and its derivative in that. The family must
        take such a parameter for each row."""
        return log, 1.0

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the further predictors that the density depends on."""
        return ()

    @property
    def parts_of_mean(self) -> tuple[str, ...]:
        """Those that the mean depends on."""
        return ()

    def given(self, values: Mapping[str, Array]) -> Family:
        """The family of some rows, whose further predictors have these values."""
        return self

    def take(self, rows: Array | slice) -> Family:
        """That of some of those rows."""
        return self

    def log_spread(self, log_dispersion: Array) -> Array:
        """Roughly the log variance that goes with a log dispersion, up to a constant."""
        return log_dispersion

    def part_weights(self, response: Response, eta: Array) -> list[Array]:
        """Roughly each row's expected information on each further predictor."""
        return []

    # The link.

    @property
    def link_name(self) -> str:
        """Formulas are chosen by this name, so a user's link never has that of a built-in one."""
        kind = link_class(self.link)
        name = kind.__name__.lower()
        return name if LINKS.get(name, kind) is kind else f"custom {name}"

    @property
    def link_names(self) -> tuple[str, ...]:
        """The links that ``link=`` can name, the usual one first."""
        return (self.link_name,)

    def with_link(self, name: str) -> Family:
        """The family with another of those links."""
        other = copy.copy(self)
        other.link = link_named(name)
        return other

    def mean(self, eta: Array) -> Array:
        """The inverse link."""
        with np.errstate(all="ignore"):
            return self.link.inverse(eta)

    def outcomes(self, eta: Array) -> tuple[Array, Array, Array]:
        """What is predicted, as (n, K): the mean, or each category's probability. Also its
        derivative in `eta`, and the (n, K, E) one in the `parameters` that move it, and then in the
        `parts_of_mean`."""
        with np.errstate(all="ignore"):
            slope = self.link.inverse_deriv(eta)
        return self.mean(eta)[:, None], slope[:, None], np.zeros((len(eta), 1, 0))

    def limits(self, eta: Array) -> Array:
        """Intervals for the mean from (..., 2) ones for the predictor, cut at the support."""
        mean, low = Family.mean(self, eta), self.support.low
        falling = self.link(0.6) < self.link(0.4)
        mean = np.where(~(mean >= low) & ~np.isnan(eta), np.inf if falling else low, mean)
        return np.sort(np.minimum(mean, self.support.high), axis=-1)

    def limits_about(self, mean: Array, moves: Array) -> Array:
        """The same from `outcomes` and their (..., 2) distances to the limits, to first order."""
        return self.limits(self.link(mean)[..., None] + moves * self.link.deriv(mean)[..., None])

    def link_variance(self, response: Response, scale: float) -> float:
        """A row's own variance on the predictor's scale, for R-squared; NaN if it has none."""
        return np.nan

    def unit(self, eta: Array) -> float:
        """The size of a substantial change in the predictor."""
        return 1.0

    def start(self, y: Array) -> Array:
        """A linear predictor to start from."""
        return self.link((y + y.mean()) / 2)

    def starts(self, response: Response, offset: Array) -> list[Array]:
        """Predictors for a likelihood to try in turn: from the response, and then a constant."""
        y, weights = response.y, response.weights
        level = np.full(len(y), self.start(np.array([np.average(y, weights=weights)] * 2))[0])
        if self.link_name == "log":
            level += offset - np.log(np.average(np.exp(offset), weights=weights))
        return [self.start(y), level]

    # The response.

    def with_levels(self, labels: Sequence[object]) -> Family:
        """The family for these `categories`, lowest first."""
        return self

    def check(self, y: Array, name: str) -> None:
        """Refuse a response outside the support."""
        if (bad := self.support.excludes(y)).any():
            raise DataError(
                f"The response {name!r} is out of range in {bad.sum()} rows (such as "
                f"{y[bad][0]:g}): the {self.name} family takes {self.support.words}. Recode it or "
                "choose another family."
            )
        if np.ptp(y) == 0:
            raise DataError(
                f"The response {name!r} is {y[0]:g} in every row, so there is nothing to "
                "explain. Check the column and any filter applied to the data."
            )

    def sides(self, y: Array) -> Array:
        """For responses that are censored: 1 where the latent one lies above, and -1 below."""
        return np.where((self.censoring == "left") | (y <= self.bounds[0]), -1, 1)

    def values(self, y: Array) -> Array:
        """The response on the scale of `mean`."""
        return y

    @property
    def takes_trials(self) -> bool:
        """Whether a weight counts the trials behind a proportion."""
        return False

    def outcomes_in_rows(self, response: Response) -> Array | None:
        """If every response is one category or another, how many such outcomes each row holds."""
        return None

    def at_edge(self, response: Response, eta: Array) -> Array:
        """The rows whose means have run to the edge of the support, as under separation."""
        mean, (low, high) = self.mean(eta), (self.support.low, self.support.high)
        size = 1.0 if np.isfinite(high) else np.abs(response.y).mean()
        return np.minimum(np.abs(mean - low), np.abs(high - mean)) < 1e-9 * size

    # A mean and a variance alone, which GEE, PQL, fixed effects and local fits need.

    @property
    def linear(self) -> bool:
        """Whether the response is its own working response, so that least squares is exact."""
        return False

    @property
    def normal(self) -> bool:
        """Whether the response, before any censoring, is the predictor plus a normal error."""
        return False

    @property
    def substitute(self) -> str | None:
        """What to use where a variance function is needed; None if `working` gives one."""
        return "another family"

    @property
    def exact_likelihood(self) -> bool:
        """Whether the log-likelihood can be compared with other families'."""
        return True

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Working residual, working weight and d mean / d eta. NaN marks an invalid mean."""
        raise SemivcError(
            f"The {self.name} family has no variance function. Use {self.substitute}."
        )

    def loglike(self, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        """Each row's log-likelihood."""
        response = Response(y, weights)
        return self.derivatives(response, eta, 0)[0] + self.normaliser(response)

    def as_statsmodels(self) -> Any:
        """What ``model.family`` shows."""
        return None

    # Words and advice.

    @property
    def scale_name(self) -> str:
        return "Residual" if self.support == REAL else "Dispersion"

    def mean_of(self, response: str) -> str:
        """What `outcomes` are, in words."""
        return f"mean of {response}"

    def why_not_absorbed(self) -> str | None:
        """Why ``fe(...)`` cannot serve, with the remedy."""
        return (
            "fe(...) needs a Gaussian response with the identity link, or a Poisson one with the "
            "log link; otherwise the effects cannot be absorbed. Use (1|g)."
        )

    def safer_link(self) -> str | None:
        """A link to use instead, if this one can take the mean out of the support."""
        return None

    def overdispersion_remedy(self, response: Response) -> str | None:
        """What to do about it; None if these responses cannot show any."""
        return None

    def cautions(self, response: Response, errors: Array) -> list[str]:
        """What a user must be told of the `fitted` parameters, given their reported errors."""
        return []
