"""Random effects: V_i = I + Z_i Sigma Z_i', handled through q x q matrices alone."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from semivc.core import linalg, memory, newton
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, stack_left, stack_product, transpose
from semivc.core.rows import Columns
from semivc.covariance.base import Covariance, CrossProducts, Residuals
from semivc.covariance.components import Dependence
from semivc.covariance.mixed.terms import SINGULAR_NOTE, RandomTerm, root_distance, symmetric_root

# Beyond this many numbers, Z_i'X_i is kept sparse and expanded in parts.
_KEPT_CELLS = 60_000_000


class RandomEffects(Covariance):
    """Random coefficients with covariance ``scale * Sigma``.

    This is the fast path for one factor whose levels are the blocks. `term` has the parameters.
    """

    independent, at_least_identity = False, True
    given_errors: tuple[Array, float] | None = None
    _depends: ClassVar = {
        "z": {"root_weights"},
        "zz": {"root_weights"},
        "_factors": {"root_weights", "root"},
    }

    def __init__(self, clusters: Clusters, term: RandomTerm) -> None:
        super().__init__(clusters)
        memory.require(
            2 * term.plain.size + 8 * len(clusters) * len(term.names) ** 2, "its effects"
        )
        self.term, self.units, self.plain = term, term.units, term.plain
        self.n_params = len(term.pairs)
        self.root = np.eye(len(term.names)) * 0.5
        self.root_weights: Array | None = None

    def reweighted(self, root_weights: Array) -> RandomEffects:
        return self._with(root_weights=root_weights)

    def with_errors(self, errors: tuple[Array, float]) -> RandomEffects:
        """The same, with a moment estimator's own `standard_errors`."""
        return self._with(given_errors=errors)

    def state(self) -> tuple[Array, ...]:
        return (self.sigma,)

    def restored(self, state: tuple[Array, ...]) -> RandomEffects:
        return self._with(root=self.term.root_of(state[0]))

    @property
    def sigma(self) -> Array:
        """Sigma in the user's units."""
        return self.term.sigma(self.root)

    @property
    def singular(self) -> bool:
        """Whether Sigma lies on the boundary."""
        return self.term.singular(self.root, self._information)

    @property
    def _information(self) -> float:
        return float(np.einsum("aam->", self.zz)) / self.zz[0].size

    @cached_property
    def z(self) -> Array:
        """The weighted (n, q) design."""
        return self.plain if self.root_weights is None else self.plain * self.root_weights[:, None]

    @cached_property
    def zz(self) -> Array:
        """The stack of Z_i'Z_i."""
        return np.stack([self.project(column) for column in self.z.T])

    def project(self, vector: Array) -> Array:
        """Z_i' vector_i, as a (q, m) array."""
        return np.stack([self.clusters.sum(column * vector) for column in self.z.T])

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return _factorize(self.zz, self.root)

    @property
    def shrinker(self) -> Array:
        """The stack F_i with V_i^-1 = I - Z_i F_i'F_i Z_i' (Woodbury)."""
        return self._factors[1]

    def _update(self, block: Block, x: Array, middle: Array) -> Array:
        z = block.take(self.z)
        return x - (z @ middle) @ (transpose(z) @ x)

    def whiten(self, block: Block, x: Array) -> Array:
        # Andrews' (1968) square-root form of the Woodbury identity.
        low, shrinker = (stack[:, :, block.clusters] for stack in self._factors)
        shifted = linalg.stack_lower_inverse(low + np.eye(len(low))[:, :, None])
        middle = stack_left(self.root, stack_product(shifted.swapaxes(0, 1), shrinker))
        return self._update(block, x, np.ascontiguousarray(middle.transpose(2, 0, 1)))

    def multiply(self, block: Block, x: Array) -> Array:
        return self._update(block, x, -self.root @ self.root)

    def solve(self, block: Block, x: Array) -> Array:
        shrinker = self.shrinker[:, :, block.clusters]
        return self._update(block, x, np.einsum("kam,kbm->mab", shrinker, shrinker, order="C"))

    def logdet(self) -> float:
        return float(2 * np.log(np.einsum("aam->am", self._factors[0])).sum())

    def inverse_diagonal(self) -> Array:
        shrunk = np.einsum("abn,nb->an", self.shrinker[:, :, self.clusters.codes], self.z)
        return 1 - (shrunk**2).sum(axis=0)

    def effects(self, residuals: Array) -> Array:
        """The (m, q) best linear predictions, in the user's units."""
        return self._effects(residuals) @ self.units.T

    def _effects(self, residuals: Array) -> Array:
        half = np.einsum("abm,bm->am", self.shrinker, self.project(residuals))
        return np.einsum("abm,am->mb", self.shrinker, half)

    def cluster_part(self, residuals: Array) -> Array:
        return np.einsum("nq,nq->n", self.plain, self._effects(residuals)[self.clusters.codes])

    def cross_products(self, columns: Columns) -> CrossProducts:
        return _ClusterProducts(self, columns)

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, RandomEffects)
        return root_distance(self.root, other.root, self._information)

    def estimate(self, residuals: Residuals, products: CrossProducts | None = None) -> Covariance:
        """One majorise-minimise step of REML, whose fixed point is the REML estimate.

        The term log |X'V^-1 X| is replaced by its tangent, which adds the fitted values'
        own variance to each cluster's squared residuals.
        """
        r, fitted_cov = residuals.values, residuals.fitted_cov
        zr = self.project(r)
        squares, total = zr[:, None] * zr[None, :], float(r @ r)
        if isinstance(products, _ClusterProducts) and fitted_cov is not None:
            shrunk = np.einsum("abm,bm->am", self.shrinker, zr)
            scale = residuals.scale or (total - (shrunk**2).sum()) / (len(r) - residuals.edf)
            extra, trace = products.fitted_variance(fitted_cov)
            squares, total = squares + scale * extra, total + scale * trace
        term = self.term

        def objective(theta: Array) -> tuple[float, Array, Array]:
            root = term.root(theta)
            value, slope, curvature = _deviance(
                self.zz, root, squares, total, len(r), residuals.scale
            )
            moves = term.moves(root).reshape(len(theta), -1)
            bend = term.bend(slope)
            return value, moves @ slope.ravel(), moves @ curvature @ moves.T + bend

        # Zero is always stationary for a square root, so start a little inside.
        start = symmetric_root(self.root @ self.root, floor=1e-3 / self._information)
        theta = newton.minimize(
            objective,
            term.parameters(start),
            longest_step=max(float(np.abs(start).max()), self._information**-0.5),
            tolerance=1e-6,
        )
        return self._with(root=term.root(theta))

    def standard_errors(self, scale: float, free_scale: bool) -> tuple[Array, float]:
        """Errors of ``scale * Sigma`` and of the scale, from the Gaussian information."""
        reduced = stack_product(self.shrinker, self.zz)
        precision = self.zz - stack_product(reduced.swapaxes(0, 1), reduced)
        directions = self.term.directions
        flat = directions.reshape(self.n_params, -1)
        information = np.zeros((self.n_params + 1,) * 2)
        information[:-1, :-1] = flat @ linalg.stack_paired(precision, precision) @ flat.T
        information[-1, :-1] = information[:-1, -1] = flat @ precision.sum(axis=2).ravel()
        information[-1, -1] = len(self.z)
        cov, kept = np.zeros_like(information), slice(self.n_params + free_scale)
        cov[kept, kept] = 2 * linalg.pseudo_inverse(information[kept, kept])
        scale_se = scale * np.sqrt(cov[-1, -1]) if free_scale else np.nan
        return scale * self.term.errors(self.sigma, cov), float(scale_se)

    def describe(self, residuals: Array, scale: float, free_scale: bool) -> Dependence:
        se, scale_se = self.given_errors or self.standard_errors(scale, free_scale)
        cov = scale * self.sigma
        rows, effects = tuple(self.term.table(cov, se)), (self.effects(residuals),)
        return Dependence(
            rows,
            scale_se,
            cov,
            effects,
            notes=(SINGULAR_NOTE.format(self.term.group),) * self.singular,
        )


def _factorize(zz: Array, root: Array) -> tuple[Array, Array]:
    """Cholesky factors R_i of I + root Z_i'Z_i root, and R_i^-1 root."""
    inner = stack_left(root, stack_left(root, zz).swapaxes(0, 1))
    low = linalg.stack_cholesky(inner + np.eye(len(root))[:, :, None])
    return low, np.einsum("abm,bc->acm", linalg.stack_lower_inverse(low), root)


def _deviance(
    zz: Array, root: Array, squares: Array, total: float, nobs: int, scale: float | None
) -> tuple[float, Array, Array]:
    """Minus twice the Gaussian log-likelihood, with its derivatives in Sigma."""
    q = len(root)
    logdet, explained = 0.0, 0.0
    precisions, fits = np.zeros((q, q)), np.zeros((q, q))
    first, second = np.zeros((q * q, q * q)), np.zeros((q * q, q * q))
    for part in linalg.runs(zz.shape[2], 8192):
        a, s = zz[:, :, part], squares[:, :, part]
        low, shrinker = _factorize(a, root)
        posterior = stack_product(shrinker.swapaxes(0, 1), shrinker)
        rest = np.eye(q)[:, :, None] - stack_product(a, posterior)
        precision = stack_product(rest, a)
        fit = stack_product(stack_product(rest, s), rest.swapaxes(0, 1))
        logdet += 2 * np.log(np.einsum("aam->am", low)).sum()
        explained += np.einsum("abm,abm->", posterior, s)
        precisions += precision.sum(axis=2)
        fits += fit.sum(axis=2)
        first += linalg.stack_paired(precision, precision)
        second += linalg.stack_paired(precision, fit)
    rss = max(total - explained, 1e-14 * total)
    phi = scale or rss / nobs
    curvature = (second + second.T) / phi - first
    if scale is None:
        curvature -= np.outer(fits, fits) / (nobs * phi**2)
    return logdet + rss / phi + nobs * np.log(phi), precisions - fits / phi, curvature


class _ClusterProducts(CrossProducts):
    """X'X and each Z_i'X_i, from which X'V^-1 X follows without another pass over rows."""

    def __init__(self, effects: RandomEffects, columns: Columns) -> None:
        super().__init__(effects.clusters, columns.rows, columns.width)
        self.z, alike = effects.z, columns.matrix.patterns is not None
        (n, q), count = self.z.shape, len(self.clusters)
        self.kept: Array | sparse.csr_matrix
        if columns.matrix.mostly_zero or count * q * self.width > _KEPT_CELLS:
            places = self.clusters.codes[:, None] * q + np.arange(q)
            z = sparse.csr_matrix((self.z.ravel(), places.ravel(), np.arange(n + 1) * q))
            self.plain, self.kept = columns.gram(), z.T.tocsr() @ columns.whole()
            return
        kept = np.empty((count, q, self.width))
        self.plain = columns.gram() if alike else np.zeros((self.width, self.width))
        for block, x in self.batches():
            np.matmul(transpose(block.take(self.z)), x, out=kept[block.clusters])
            if not alike:
                self.plain += (flat := x.reshape(-1, self.width)).T @ flat
        self.kept = kept.reshape(-1, self.width)

    def _parts(self) -> Iterator[tuple[slice, Array]]:
        q = self.z.shape[1]
        for clusters in linalg.runs(len(self.clusters), 512):
            part = self.kept[clusters.start * q : clusters.stop * q]
            dense = part if isinstance(part, np.ndarray) else part.toarray()
            yield clusters, dense.reshape(-1, q, self.width)

    def gram(self, covariance: Covariance) -> Array:
        assert isinstance(covariance, RandomEffects)
        total = self.plain.copy()
        shrinker = np.ascontiguousarray(covariance.shrinker.transpose(2, 0, 1))
        for part, zx in self._parts():
            flat = (shrinker[part] @ zx).reshape(-1, self.width)
            total -= flat.T @ flat
        return total

    def fitted_variance(self, fitted_cov: Array) -> tuple[Array, float]:
        """The stack Z_i'X_i M X_i'Z_i and tr(X M X'). The response, last in X, is left out."""
        padded = np.pad(fitted_cov, (0, 1))
        q = self.z.shape[1]
        stack = np.empty((q, q, len(self.clusters)))
        for part, zx in self._parts():
            left = linalg.batch_product(zx, padded)
            stack[:, :, part] = np.einsum("map,mbp->abm", left, zx)
        return stack, float((self.plain * padded).sum())
