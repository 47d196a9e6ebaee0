"""The design: frozen arrays and their names. Everything about pandas and Patsy ends here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from semivc.core.clusters import Clusters
from semivc.core.families import Family, Response
from semivc.core.groupings import Grouping, only_blocks
from semivc.core.linalg import Array, ones, pseudo_inverse


@dataclass(frozen=True)
class Domain:
    """What a set of curves varies over: one column of `Covariates.index`, or two for a surface.

    `period` makes the curves cyclic, and `size` fixes their number of basis functions. That
    follows from the interior `knots`, if those are given. A `follow_up` index is the time of a
    hazard, through which every row passes. Its column holds the last event's that the row saw.
    """

    columns: tuple[int, ...]
    period: float | None = None
    size: int | None = None
    knots: tuple[float, ...] = ()
    follow_up: bool = False

    def points(self, index: Array) -> Array:
        """Each row's place: an (n,) array for a curve, and (n, 2) for a surface."""
        return index[:, self.columns[0]] if len(self.columns) == 1 else index[:, self.columns]


@dataclass(frozen=True)
class Terms:
    """The names and structure of a model.

    Attributes
    ----------
    response : str
    constant, varying, single, random : tuple of str
        Column names of those blocks of `Covariates`.
    domains : tuple of Domain
    index : tuple of str
        The name of each domain: ``"u"``, or ``"u, v"`` for a surface.
    index_columns : tuple of str
        Column names of `Covariates.index`, which holds each domain's columns in turn. A single
        index is the last domain, and `Covariates.index` lacks its column until it is estimated.
    curve_index : tuple of int
        The domain of each varying column.
    centred : tuple of bool
        Varying columns whose level belongs to another term. Their curves average zero.
    factors : tuple of str
        The grouping factors that have effects, as written.
    absorbed : bool
        Whether those effects are fixed. If not, they are random.
    random_factor : tuple of int
        The factor of each random column. A factor's columns are adjacent.
    random_blocks : tuple of int
        Random columns with the same number are correlated, unless they are `random_wiggles`.
    random_wiggles : tuple of bool
        Columns that span a random curve's bends. They share one name. Those of a block, which
        is a band of frequencies, are independent and share one variance.
    group, second_group : str or None
        The clusters of the errors, and those of the second way. `group` is None without
        clusters, and when random factors are crossed.
    series : bool
        Whether all the rows are one series with serial errors.
    leading : int
        The column of a single index whose coefficient is positive.
    slopes : tuple of pairs
        For each absorbed slope, its factor and its variable. A model that has any has no random
        effects, and `Covariates.random` holds these variables.
    parts : dict
        The terms of each further predictor: ``"dispersion"``, then ``"inflation"`` or ``"hurdle"``.
    """

    response: str
    constant: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    index: tuple[str, ...] = ()
    single: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    curve_index: tuple[int, ...] = ()
    centred: tuple[bool, ...] = ()
    random_blocks: tuple[int, ...] = ()
    group: str | None = None
    absorbed: bool = False
    domains: tuple[Domain, ...] = ()
    index_columns: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    random_factor: tuple[int, ...] = ()
    random_wiggles: tuple[bool, ...] = ()
    second_group: str | None = None
    series: bool = False
    leading: int = 0
    slopes: tuple[tuple[int, str], ...] = ()
    parts: dict[str, Terms] = field(default_factory=dict)

    @property
    def crossed(self) -> bool:
        """Whether no clusters contain all the random effects."""
        return bool(self.factors) and self.group is None

    @property
    def one_block(self) -> bool:
        """Whether no rows are independent of the rest, so that no sandwich applies."""
        return self.crossed or self.series

    @property
    def given_domains(self) -> tuple[Domain, ...]:
        """The domains whose indices are in the data: all but a single index."""
        return self.domains[:-1] if self.single else self.domains

    @property
    def on_single(self) -> tuple[int, ...]:
        """The curves that vary with the single index."""
        return tuple(j for j, i in enumerate(self.curve_index) if i == len(self.given_domains))

    @property
    def over_follow_up(self) -> tuple[int, ...]:
        """The curves that vary with the time of a hazard."""
        return tuple(j for j, i in enumerate(self.curve_index) if self.domains[i].follow_up)

    @property
    def link_alone(self) -> bool:
        """Whether the only curve is a single index's link, as in the classical model."""
        return bool(self.single) and self.varying == ("link",)

    def random_columns(self, factor: int) -> list[int]:
        """The positions of one factor's random columns."""
        return [j for j, k in enumerate(self.random_factor) if k == factor]

    def slope_columns(self, factor: int) -> list[int]:
        """The positions of the variables in which one factor has absorbed slopes."""
        return [j for j, (k, _) in enumerate(self.slopes) if k == factor]

    def effect_columns(self, x: Covariates, factor: int) -> Array:
        """What a factor's random or fixed effects multiply."""
        if not self.absorbed:
            return x.random[:, self.random_columns(factor)]
        return np.column_stack([np.ones(len(x.offset)), x.random[:, self.slope_columns(factor)]])

    @property
    def params(self) -> list[str]:
        """Names of the constants, then of the index coefficients."""
        return [*self.constant, *self.single]


@dataclass(frozen=True)
class Covariates:
    """The right-hand side: five (n, columns) blocks, an offset of length n, and the same for
    further predictors."""

    constant: Array
    varying: Array
    index: Array
    single: Array
    random: Array
    offset: Array
    parts: dict[str, Covariates] = field(default_factory=dict)

    def mapped(self, function: Callable[..., Array], *others: Covariates) -> Covariates:
        """A function of each block, and of the same block of some `others`."""
        names = ("constant", "varying", "index", "single", "random", "offset")
        blocks = {name: function(*(getattr(x, name) for x in (self, *others))) for name in names}
        parts = {
            name: own.mapped(function, *(other.parts[name] for other in others))
            for name, own in self.parts.items()
        }
        return Covariates(**blocks, parts=parts)

    def take(self, rows: Array | slice) -> Covariates:
        """The same blocks for some of the rows."""
        return self.mapped(lambda block: block[rows])


@dataclass(frozen=True)
class Instruments:
    """The excluded instruments, and the columns that they stand in for.

    An endogenous column is a product of endogenous variables and an exogenous rest, which is 1
    for a main effect. Its instruments are the `excluded` columns times that rest, and for a
    curve times its basis as well.

    Attributes
    ----------
    names : tuple of str
    excluded : (n, L) array
    endogenous : tuple of str
        The endogenous columns among the constant and varying ones, by name.
    rests : (n, len(endogenous)) array
    """

    names: tuple[str, ...]
    excluded: Array
    endogenous: tuple[str, ...]
    rests: Array


@dataclass(frozen=True)
class Survival:
    """What makes a response a time to an event.

    A row is at risk after its `entry`, or from the start, until the response. It is compared only
    with those of its stratum. `event` is False if it was censored then.
    """

    event: Array
    strata: Grouping
    entry: Array | None = None

    def take(self, rows: Array | slice) -> Survival:
        """The same for some of the rows."""
        entry = None if self.entry is None else self.entry[rows]
        return Survival(self.event[rows], self.strata.take(rows), entry)


@dataclass(frozen=True)
class Design:
    """What an estimator sees. Rows are sorted as `groupings.arrange` sorts them.

    Attributes
    ----------
    clusters : Clusters
        The independent blocks of V, which are also the clusters of the errors. Without
        clusters each row is a block, unless the whole sample is `Terms.one_block`.
    known : array, optional
        A user's covariance matrices, raveled and joined in cluster order.
    factors : tuple of Grouping
        The levels of each of ``terms.factors``.
    second_way : Grouping, optional
        The second clusters of two-way errors.
    sampling : bool
        Whether the weights are inverse probabilities and not precisions.
    observed : (n,) bool array, optional
        False where the response is censored.
    strata : Grouping, optional
        A survey's.
    sampled : (n,) array, optional
        How many units a survey drew in each row's stratum, with those that have no rows here.
    survival : Survival, optional
    """

    terms: Terms
    x: Covariates
    endog: Array
    weights: Array
    clusters: Clusters
    family: Family
    cov_struct: str = "independence"
    time: Array | None = None
    known: Array | None = None
    factors: tuple[Grouping, ...] = ()
    second_way: Grouping | None = None
    sampling: bool = False
    observed: Array | None = None
    instruments: Instruments | None = None
    strata: Grouping | None = None
    sampled: Array | None = None
    survival: Survival | None = None

    @property
    def one_level(self) -> bool:
        """Whether the effects, if there are any, belong to the blocks alone."""
        return not self.factors or only_blocks(self.factors, self.clusters)

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.endog)

    @cached_property
    def root_weights(self) -> Array:
        """The square roots of the weights."""
        return ones(self.nobs) if (self.weights == 1).all() else np.sqrt(self.weights)

    @property
    def response(self) -> Response:
        """What a family needs to know of the rows."""
        return Response(self.endog, self.weights, self.observed, self.sampling)

    @cached_property
    def baselines(self) -> Array:
        """The curves whose covariates add up to a constant, as those of a factor's levels do."""
        varying = self.x.varying
        weights = pseudo_inverse(varying.T @ varying) @ varying.sum(axis=0)
        shares = np.abs(weights) * np.abs(varying).max(axis=0)
        return np.flatnonzero((shares > 1e-6) & np.allclose(varying @ weights, 1))

    @property
    def has_level(self) -> bool:
        """Whether the constants and the curves can add up to a constant."""
        if "Intercept" in self.terms.constant:
            return True
        if any(column[0] and not np.ptp(column) for column in self.x.varying.T):
            return True
        x = np.hstack([self.x.constant, self.x.varying])
        return bool(np.allclose(x @ (pseudo_inverse(x.T @ x) @ x.sum(axis=0)), 1))

    def with_part(self, name: str, part: Design) -> Design:
        """The design with other terms and covariates for one of its further predictors."""
        terms = replace(self.terms, parts=self.terms.parts | {name: part.terms})
        return replace(self, terms=terms, x=replace(self.x, parts=self.x.parts | {name: part.x}))

    def with_varying(self, kept: tuple[int, ...]) -> Design:
        """The design in which only the `kept` curves vary and the others are constants."""
        terms, x = self.terms, self.x
        moved = [j for j in range(len(terms.varying)) if j not in kept and not terms.centred[j]]
        return replace(
            self,
            terms=replace(
                terms,
                constant=terms.constant + tuple(terms.varying[j] for j in moved),
                varying=tuple(terms.varying[j] for j in kept),
                curve_index=tuple(terms.curve_index[j] for j in kept),
                centred=tuple(terms.centred[j] for j in kept),
            ),
            x=replace(
                x,
                constant=np.column_stack([x.constant, x.varying[:, moved]]),
                varying=x.varying[:, list(kept)],
            ),
        )
