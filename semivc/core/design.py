"""The design: frozen arrays and their names. Everything about pandas and Patsy ends here."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from semivc.core.clusters import Clusters
from semivc.core.families import Family
from semivc.core.linalg import Array


@dataclass(frozen=True)
class Terms:
    """The names and structure of a model.

    Attributes
    ----------
    response : str
    constant, varying, index, single, random : tuple of str
        Column names of the blocks of `Covariates`.
    curve_index : tuple of int
        The index column of each varying column.
    centred : tuple of bool
        Varying columns whose level belongs to another term. Their curves average zero.
    random_blocks : tuple of int
        Random effects with the same number are correlated.
    group : str or None
        The cluster variable.
    absorbed : bool
        Whether the clusters have fixed effects.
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

    @property
    def params(self) -> list[str]:
        """Names of the constants, then of the index coefficients."""
        return [*self.constant, *self.single]


@dataclass(frozen=True)
class Covariates:
    """The right-hand side: five (n, columns) blocks and an offset of length n."""

    constant: Array
    varying: Array
    index: Array
    single: Array
    random: Array
    offset: Array

    def take(self, rows: Array | slice) -> Covariates:
        """The same blocks for some of the rows."""
        return Covariates(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass(frozen=True)
class Design:
    """What an estimator sees. Rows are sorted as `Clusters.arrange` sorts them.

    `known` holds a user's covariance matrices, raveled and joined in cluster order.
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

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.endog)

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
