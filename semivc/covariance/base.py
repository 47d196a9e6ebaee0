"""The one interface of a within-cluster covariance, and its simplest forms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from semivc.core.clusters import Block, Clusters
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array, transpose
from semivc.core.rows import Columns
from semivc.covariance.components import Component, Dependence

Rows = Callable[[Block], Array]
Self = TypeVar("Self", bound="Covariance")


@dataclass(frozen=True)
class Residuals:
    """What a covariance is estimated from.

    Attributes
    ----------
    values : (n,) array
        Population-level residuals times the square roots of the weights.
    edf : float
        Degrees of freedom spent on the mean.
    scale : float or None
        The dispersion, if it is known.
    fitted_cov : (P, P) array or None
        Unscaled covariance of the mean's coefficients, for REML.
    """

    values: Array
    edf: float
    scale: float | None = None
    fitted_cov: Array | None = None


class Covariance:
    """V in cov(errors) = scale * V, for rows already multiplied by root weights.

    This class is working independence. Blockwise methods take and return arrays of shape
    (clusters, size, columns). Instances are never changed: `estimate` returns a new one.
    """

    independent = True
    flexible = False
    # Whether V - I is positive semi-definite, so that whitening never adds to a leverage.
    at_least_identity = False
    absorbed_df = 0
    n_params = 0
    notes: tuple[str, ...] = ()
    _depends: ClassVar[dict[str, set[str]]] = {}

    def __init__(self, clusters: Clusters) -> None:
        self.clusters = clusters

    def _with(self: Self, **changes: object) -> Self:
        """A copy with other attributes, less the cached values that `_depends` on them."""
        other = copy.copy(self)
        vars(other).update(changes)
        for name, sources in self._depends.items():
            if changes.keys() & sources:
                vars(other).pop(name, None)
        return other

    def whiten(self, block: Block, x: Array) -> Array:
        """L^-1 x, where V = L L'."""
        return x

    def multiply(self, block: Block, x: Array) -> Array:
        """V x."""
        return x

    def solve(self, block: Block, x: Array) -> Array:
        """V^-1 x."""
        return x

    def whitened(self, x: Array) -> Array:
        """`whiten` for a whole-sample vector or matrix."""
        return self.clusters.apply(self.whiten, x)

    def whitener(self, columns: Columns) -> Rows:
        """`whiten` for these columns, a block at a time."""
        return lambda block: self.whiten(block, columns.rows(block))

    def cluster_scores(self, columns: Columns, residuals: Array, white: Array) -> Array:
        """X_i'V_i^-1 r_i for each cluster, without making X dense. `white` is r, whitened."""
        pulls = self.clusters.apply(self.solve, residuals)
        return columns.sums(Grouping.of(self.clusters), pulls)

    def logdet(self) -> float:
        """log |V|."""
        return 0.0

    def estimate(self, residuals: Residuals, products: CrossProducts | None = None) -> Covariance:
        """The same structure with parameters estimated from residuals."""
        return self

    @property
    def inflation(self) -> float:
        """What a sandwich is multiplied by because a `flexible` V was fitted to its residuals.

        Each parameter adds about 2 / n to the true variance and takes as much from its estimate.
        """
        return (1 + 2 * self.flexible * self.n_params / int(self.clusters.edges[-1])) ** 2

    def state(self) -> tuple[Array, ...]:
        """The estimate as arrays."""
        return ()

    def restored(self, state: tuple[Array, ...]) -> Covariance:
        """The same structure at an earlier estimate."""
        return self

    def distance(self, other: Covariance) -> float:
        """Roughly the relative difference between two estimates."""
        return 0.0

    def reweighted(self, root_weights: Array) -> Covariance:
        """The same covariance for rows that carry other weights."""
        return self

    def components(self, scale: float) -> list[Component]:
        """The estimated parameters."""
        return []

    def parameters(self) -> list[Component]:
        """The correlation's parameters, by their short names."""
        return []

    def describe(self, residuals: Array, scale: float, free_scale: bool) -> Dependence:
        """The estimate as it is reported, given the population-level weighted residuals."""
        return Dependence(
            tuple(self.components(scale)),
            None if self.independent else np.nan,
            params=tuple(self.parameters()),
            notes=self.notes,
        )

    def variance_path(self) -> tuple[Array, Array] | None:
        """Some times and V's diagonal at each, if it changes with time."""
        return None

    def cluster_part(self, residuals: Array) -> Array | float:
        """Each row's predicted cluster effect, on the unweighted scale."""
        return 0.0

    def cross_products(self, columns: Columns) -> CrossProducts:
        """Prepare X'V^-1 X for this and later estimates of V."""
        return CrossProducts(self.clusters, columns.rows, columns.width)

    def color(self, block: Block, x: Array) -> Array:
        """L' x."""
        return self.whiten(block, self.multiply(block, x))

    def dense(self, block: Block) -> Array:
        """The matrices V_i themselves."""
        return self.multiply(block, identity(block))

    def inverse_diagonal(self) -> Array:
        """The diagonal of V^-1."""
        inverses = (self.solve(b, identity(b)) for b in self.clusters.blocks(square=True))
        return np.concatenate([np.einsum("mii->mi", part).ravel() for part in inverses])


class Independence(Covariance):
    """V = I."""

    at_least_identity = True

    def cross_products(self, columns: Columns) -> CrossProducts:
        if columns.matrix.small:
            return super().cross_products(columns)
        return FixedProducts(self.clusters, columns, columns.gram())

    def inverse_diagonal(self) -> Array:
        return np.ones(self.clusters.edges[-1])


def identity(block: Block) -> Array:
    """An identity matrix for each cluster of a block."""
    return np.broadcast_to(np.eye(block.size), (block.count, block.size, block.size))


class CrossProducts:
    """X'V^-1 X for a fixed X, by one pass over the rows for each V."""

    def __init__(self, clusters: Clusters, rows: Rows, width: int) -> None:
        self.clusters, self.rows, self.width = clusters, rows, width

    def batches(self) -> Iterator[tuple[Block, Array]]:
        """X, a block at a time."""
        for block in self.clusters.blocks(self.width):
            yield block, self.rows(block)

    def gram(self, covariance: Covariance) -> Array:
        """X'V^-1 X."""
        total = np.zeros((self.width, self.width))
        for block, x in self.batches():
            white = covariance.whiten(block, x).reshape(-1, self.width)
            total += transpose(white) @ white
        return total


class FixedProducts(CrossProducts):
    """X'V^-1 X for a V that has no parameters."""

    def __init__(self, clusters: Clusters, columns: Columns, gram: Array) -> None:
        super().__init__(clusters, columns.rows, columns.width)
        self._gram = gram

    def gram(self, covariance: Covariance) -> Array:
        return self._gram
