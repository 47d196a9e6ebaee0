"""One factor's random effects: the parameters of their covariance, and how it is reported."""

from __future__ import annotations

import numpy as np

from semivc.core import spectral
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.components import Component, entry_errors

_SINGULAR = (
    "The random-effect covariance of {} is singular (on the boundary: a variance of zero or a "
    "correlation of one), where its standard errors do not apply. The data support simpler "
    "random effects; the other results stand."
)


def inside(root: Array, information: float) -> Array:
    """A root kept just off the boundary, where every gradient in it would be zero.

    `information` is the average of an effect's Z'Z, so the variance added is 1e-10 of the noise.
    """
    (values, vectors), floor = spectral.eigh(root), 1e-5 / np.sqrt(information)
    if values[0] >= floor:
        return root
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


class RandomTerm:
    """The random columns of one factor.

    They are orthonormalised within each correlated block. In those units their covariance is
    the square of a symmetric root, a combination of `directions`. Unlike a Cholesky factor,
    that has no false optima on the boundary.

    Attributes
    ----------
    units : (q, q) array
        The orthonormalised columns `plain` are the user's times this.
    pairs : list of (int, int)
        An entry of the root for each parameter.
    directions : (parameters, q, q) array
    sums : dict
        For each variance that is reported, the columns whose variances it adds up: one, or for a
        random curve's bends the first of each band.
    """

    def __init__(self, design: Design, factor: int) -> None:
        terms, own = design.terms, design.terms.random_columns(factor)
        self.group, self.names = terms.factors[factor], tuple(terms.random[j] for j in own)
        self.df = len(design.factors[factor]) - 1
        z, blocks = design.x.random, np.array(terms.random_blocks)[own]
        z = z if len(own) == z.shape[1] else z[:, own]
        same, shared = blocks[:, None] == blocks, np.array(terms.random_wiggles)[own]
        self.mask = np.where(shared, np.eye(len(own), dtype=bool), same)
        moments = z.T @ z * self.mask / len(z)
        moments[shared, shared] = (same @ np.diag(moments))[shared]
        self.units = np.linalg.inv(np.linalg.cholesky(moments)).T
        self.plain = z @ self.units
        self.pairs = [
            (a, b)
            for a in range(len(own))
            for b in range(a + 1)
            if self.mask[a, b] and not (shared[a] and same[a, :a].any())
        ]
        self.directions = np.zeros((len(self.pairs), *same.shape))
        for direction, (a, b) in zip(self.directions, self.pairs):
            direction[a, b] = direction[b, a] = 1
            if shared[a]:
                direction[same[a], same[a]] = 1
        self._flat = self.directions.reshape(len(self.pairs), -1)
        self._entries = tuple(np.array(self.pairs).T)
        self.bends, self.sums = shared, dict[int, list[int]]()
        for a in (a for a, b in self.pairs if a == b):
            self.sums.setdefault(self.names.index(self.names[a]) if shared[a] else a, []).append(a)

    def root(self, theta: Array) -> Array:
        """The root that has these parameters."""
        return (theta @ self._flat).reshape(self.mask.shape)

    def parameters(self, root: Array) -> Array:
        """The inverse of `root`."""
        return root[self._entries]

    def sigma(self, root: Array) -> Array:
        """The covariance in the user's units."""
        factor = self.units @ root
        return factor @ factor.T * self.mask

    def root_of(self, sigma: Array) -> Array:
        """The inverse of `sigma`."""
        back = np.linalg.inv(self.units)
        values, vectors = spectral.eigh(back @ sigma @ back.T)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def moves(self, root: Array) -> Array:
        """The derivative of the root's square in each parameter."""
        return self.directions @ root + root @ self.directions

    def positive_part(self, slope: Array) -> Array:
        """That of a gradient in the root's square, within the structure of `directions`."""
        shares = self._flat @ slope.ravel() / self._flat.sum(axis=1)
        values, vectors = spectral.eigh(self.root(shares))
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def bend(self, slope: Array) -> Array:
        """What squaring the root adds to a Hessian, given the gradient in its square."""
        return 2 * self._flat @ (slope @ self.directions).reshape(self._flat.shape).T

    def reported(self, root: Array, information: float) -> tuple[Array, tuple[str, ...]]:
        """`sigma`, and a note if it lies on the boundary, given the average of an effect's Z'Z.

        A variance under a millionth of the noise in a level's own estimate counts as zero.
        """
        values, vectors = spectral.eigh(root)
        if (kept := np.abs(values) >= 1e-3 / np.sqrt(information)).all():
            return self.sigma(root), ()
        # Empty bands are what a smooth curve has. Only one with no bends at all is singular.
        lost, bands = (vectors[:, ~kept] ** 2).sum(axis=1), self.sums.values()
        gone = any(lost[own].min() > 0.5 for own in bands) or lost[~self.bends].sum() > 0.5
        return self.sigma(vectors * values * kept), (_SINGULAR.format(self.group),) * bool(gone)

    def pooled(self, matrices: Array) -> Array:
        """Covariances, or their derivatives, with each of the `sums` in its first column."""
        found = matrices.copy()
        for a, own in self.sums.items():
            found[..., own, own] = 0
            found[..., a, a] = matrices[..., own, own].sum(axis=-1)
        return found

    def errors(self, sigma: Array, cov: Array) -> Array:
        """Standard errors of ``scale * sigma`` once `pooled`, over the scale.

        `cov` is the covariance of the entries of the root's square and, last, the log scale.
        """
        slopes = np.concatenate([self.units @ self.directions @ self.units.T, sigma[None]])
        return entry_errors(self.pooled(slopes), cov)

    def errors_at_zero(self, information: float) -> Array:
        """A root has no slope at zero, so these are a linear model's errors there."""
        return np.diag(np.sqrt(2 / (self.df + 1)) / information * (self.units**2).sum(axis=1))

    def table(self, cov: Array, se: Array, named: bool = False) -> list[Component]:
        """Rows for the variances, then the covariances; `named` adds the factor to their names."""
        cov = self.pooled(cov)
        names, sd = self.names, np.sqrt(np.maximum(np.diag(cov), 0))
        of = f" | {self.group}" if named else ""
        rows = [
            Component(
                f"Var({names[a]}{of})",
                cov[a, a],
                float(np.linalg.norm(se[own, own])),
                np.nan,
                self.group,
                names[a],
                df=self.df,
            )
            for a, own in self.sums.items()
        ]
        for a, b in self.pairs:
            if a != b:
                corr = cov[a, b] / (sd[a] * sd[b]) if sd[a] * sd[b] > 0 else np.nan
                name = f"Cov({names[b]}, {names[a]}{of})"
                rows.append(Component(name, cov[a, b], se[a, b], corr))
        return rows
