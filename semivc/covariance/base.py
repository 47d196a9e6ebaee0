"""The one interface of a within-cluster covariance, and its simplest forms."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from semivc.core.clusters import Block, Clusters
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.core.rows import Columns
from semivc.covariance.components import Component, Dependence

Rows = Callable[[Block], Array]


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
    coef, fitted_cov : arrays, optional
        The mean's coefficients and their unscaled covariance, for REML.
    """

    values: Array
    edf: float
    scale: float | None = None
    coef: Array | None = None
    fitted_cov: Array | None = None


@dataclass(frozen=True)
class Update:
    """The next estimate of a covariance, and the step's squared length in standard errors.

    REML also gives its `information` at the estimate that it started from.
    """

    covariance: Covariance
    decrement: float
    information: Array | None = None


@dataclass(frozen=True, eq=False)
class Covariance:
    """V in cov(errors) = scale * V, for rows already multiplied by root weights.

    The methods here are those of V = I. Blockwise ones take and return arrays of shape
    (clusters, size, columns).
    """

    clusters: Clusters

    independent: ClassVar[bool] = True
    flexible: ClassVar[bool] = False

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, besides the scale."""
        return 0

    @property
    def by_moments(self) -> bool:
        """Whether they solve equations that maximise nothing, and so may never settle."""
        return True

    @property
    def absorbed_df(self) -> int:
        """The number of fixed effects that whitening sweeps out."""
        return 0

    @property
    def at_least_identity(self) -> bool:
        """Whether V - I is positive semi-definite, so that whitening never adds to a leverage."""
        return self.independent

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary must say of the estimate."""
        return ()

    @property
    def cautions(self) -> tuple[str, ...]:
        """What is raised as a warning too, and goes with the numbers into tables."""
        return ()

    def blocks(self, width: int) -> Iterable[Block]:
        """The batches that suit the blockwise methods best, for so many columns."""
        return self.clusters.blocks(width)

    def whiten(self, block: Block, x: Array) -> Array:
        """L^-1 x, where V = L L'."""
        return x

    def multiply(self, block: Block, x: Array) -> Array:
        """V x."""
        return x

    def solve(self, block: Block, x: Array) -> Array:
        """V^-1 x."""
        return x

    def correlate(self, block: Block, x: Array) -> Array:
        """V's lower Cholesky factor times x, which turns independent draws into errors."""
        return np.linalg.cholesky(self.dense(block)) @ x

    def whitened(self, x: Array) -> Array:
        """`whiten` for a whole-sample vector or matrix."""
        return self.clusters.apply(self.whiten, x, self.blocks(x.size // len(x)))

    def multiplied(self, x: Array) -> Array:
        """The same for `multiply`."""
        return self.clusters.apply(self.multiply, x, self.blocks(x.size // len(x)))

    def solved(self, x: Array) -> Array:
        """The same for `solve`."""
        return self.clusters.apply(self.solve, x, self.blocks(x.size // len(x)))

    def correlated(self, x: Array) -> Array:
        """The same for `correlate`."""
        return self.clusters.apply(self.correlate, x, self.blocks(x.size // len(x)))

    def whitener(self, columns: Columns) -> Rows:
        """`whiten` for these columns, a block at a time."""
        return lambda block: self.whiten(block, columns.rows(block))

    def cluster_scores(self, columns: Columns, residuals: Array, white: Array) -> Array:
        """X_i'V_i^-1 r_i for each cluster, without making X dense. `white` is r, whitened."""
        return columns.sums(Grouping.of(self.clusters), self.solved(residuals))

    def logdet(self) -> float:
        """log |V|."""
        return 0.0

    def cluster_logdets(self) -> Array:
        """Each cluster's, as far as it depends on the parameters."""
        return np.zeros(len(self.clusters))

    @property
    def errors(self) -> Covariance:
        """R: what is left of V without any random effects."""
        return self

    def error_shares(self) -> Array:
        """The diagonal of V^-1 R."""
        return np.ones(self.clusters.edges[-1])

    def estimate(self, residuals: Residuals) -> Covariance:
        """The same structure, estimated from residuals as if they were the errors."""
        return self

    def improved(self, residuals: Residuals, products: CrossProducts) -> Update:
        """The next estimate, in a fit that alternates between the mean and V."""
        updated, count = self.estimate(residuals), len(self.clusters)
        # The mean depends on V, and V on the mean, only to the order edf / clusters.
        feedback = min(1.0, max(residuals.edf, 1.0) / count)
        return Update(updated, (feedback * updated.distance(self)) ** 2 * count / 2)

    @property
    def inflation(self) -> float:
        """What a sandwich is multiplied by because a `flexible` V was fitted to its residuals.

        Each parameter adds about 2 / n to the true variance and takes as much from its estimate.
        """
        return (1 + 2 * self.n_params / int(self.clusters.edges[-1])) ** 2 if self.flexible else 1.0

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

    def describe(self, residuals: Residuals, scale: float, information: Array | None) -> Dependence:
        """The estimate as it is reported. `information` is that of the last `Update`."""
        scale_se = None
        if self.n_params:  # The scale is about the mean square, so the clusters give its error.
            squares = residuals.values**2
            shares = self.clusters.sum(squares - squares.mean()) / max(squares.sum(), 1e-300)
            scale_se = scale * float(np.linalg.norm(shares))
        return Dependence(
            tuple(self.components(scale)),
            scale_se,
            params=tuple(self.parameters()),
            notes=self.notes,
            cautions=self.cautions,
        )

    def variance_path(self) -> tuple[Array, Array] | None:
        """Some times and V's diagonal at each, if it changes with time."""
        return None

    def cluster_part(self, residuals: Array) -> Array | float:
        """Each row's predicted cluster effect, on the unweighted scale."""
        return 0.0

    def cross_products(self, columns: Columns) -> CrossProducts:
        """Prepare X'V^-1 X for this and later estimates of V."""
        return CrossProducts(self.clusters, columns)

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

    def whitened(self, x: Array) -> Array:
        return x

    def cross_products(self, columns: Columns) -> CrossProducts:
        if columns.matrix.small:
            return super().cross_products(columns)
        return FixedProducts(self.clusters, columns, columns.gram())

    def inverse_diagonal(self) -> Array:
        return np.ones(self.clusters.edges[-1])


def identity(block: Block) -> Array:
    """An identity matrix for each cluster of a block."""
    return np.broadcast_to(np.eye(block.size), (block.count, block.size, block.size))


def gram_of(rows: Rows, blocks: Iterable[Block]) -> Array:
    """X'X, from X a block at a time."""
    flat = (x.reshape(x.shape[0] * x.shape[1], -1) for x in map(rows, blocks))
    return np.asarray(sum(x.T @ x for x in flat))


class CrossProducts:
    """W'V^-1 W for fixed columns W, by one pass over the rows for each V."""

    def __init__(self, clusters: Clusters, columns: Columns) -> None:
        self.clusters, self.columns = clusters, columns
        self._last: tuple[Covariance, Array] | None = None

    def gram(self, covariance: Covariance) -> Array:
        """W'V^-1 W. The last is remembered, as the smoother and REML both ask for it."""
        if self._last is None or self._last[0] is not covariance:
            self._last = covariance, self._gram(covariance)
        return self._last[1]

    def _gram(self, covariance: Covariance) -> Array:
        return gram_of(covariance.whitener(self.columns), covariance.blocks(self.columns.width))


class FixedProducts(CrossProducts):
    """W'V^-1 W for a V that has no parameters."""

    def __init__(self, clusters: Clusters, columns: Columns, gram: Array) -> None:
        super().__init__(clusters, columns)
        self.fixed = gram

    def _gram(self, covariance: Covariance) -> Array:
        return self.fixed
