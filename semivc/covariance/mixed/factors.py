"""V = R + Z Sigma Z' for any number of factors, with independent or serial errors R."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from semivc.core.clusters import Block, Clusters
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.covariance.base import Covariance
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.system import EffectSystem
from semivc.covariance.mixed.terms import RandomTerm, root_distance
from semivc.covariance.serial import Serial

# Up to this many numbers, a block is cheaper to solve inside the whole system than on its own.
_EMBEDDED_CELLS = 50_000

Self = TypeVar("Self", bound="MixedCovariance")


class MixedCovariance(Covariance):
    """The operations of V, at given parameters.

    Attributes
    ----------
    terms, roots : list
        Each factor's columns, and the root of their covariance.
    serial : Serial or None
        R, if it is not the identity.
    """

    independent = False
    _depends: ClassVar = {
        "z": {"root_weights"},
        "_u": {"root_weights", "roots"},
        "system": {"root_weights", "roots", "serial"},
    }

    def __init__(
        self,
        clusters: Clusters,
        factors: tuple[Grouping, ...],
        terms: list[RandomTerm],
        serial: Serial | None,
    ) -> None:
        super().__init__(clusters)
        self.terms, self.serial = terms, serial
        self.layout = EffectLayout(factors, [len(term.names) for term in terms])
        self.roots = [np.eye(len(term.names)) * 0.5 for term in terms]
        self.n_params = sum(len(term.pairs) for term in terms) + (serial.n_params if serial else 0)
        self.notes, self.at_least_identity = serial.notes if serial else (), serial is None
        self.root_weights = np.ones(clusters.edges[-1])

    def reweighted(self: Self, root_weights: Array) -> Self:
        return self._with(root_weights=root_weights)

    def state(self) -> tuple[Array, ...]:
        sigmas = (term.sigma(root) for term, root in zip(self.terms, self.roots))
        return (*sigmas, *(self.serial.state() if self.serial else ()))

    def restored(self: Self, state: tuple[Array, ...]) -> Self:
        roots = [term.root_of(sigma) for term, sigma in zip(self.terms, state)]
        serial = self.serial and self.serial.restored(state[len(roots) :])
        return self._with(roots=roots, serial=serial)

    @property
    def errors(self) -> Covariance:
        """R."""
        return self.serial or Covariance(self.clusters)

    @cached_property
    def everything(self) -> Block:
        """All the rows as one block. No operation here looks at a block's division."""
        nobs = len(self.root_weights)
        return Block(slice(0, nobs), slice(0, len(self.clusters)), 1, nobs)

    @cached_property
    def z(self) -> list[Array]:
        """Each factor's weighted columns."""
        return [term.plain * self.root_weights[:, None] for term in self.terms]

    @cached_property
    def _u(self) -> Array:
        return np.column_stack([z @ root for z, root in zip(self.z, self.roots)])

    @cached_property
    def system(self) -> EffectSystem:
        """The effects' equations, for rows whitened by R."""
        return EffectSystem(self.layout, self.errors.whiten(self.everything, self._u[None])[0])

    def _system_of(self, block: Block, columns: int) -> tuple[EffectSystem, slice]:
        """Equations that cover a block, and the place of its rows in them."""
        rows, layout = block.rows, self.layout
        if len(self._u[rows]) == len(self._u) or layout.size * columns <= _EMBEDDED_CELLS:
            return self.system, rows
        factors = [Grouping(f.codes[rows] - f.codes[rows.start]) for f in layout.factors]
        return EffectSystem(EffectLayout(factors, layout.widths), self.system.u[rows]), slice(None)

    def whiten(self, block: Block, x: Array) -> Array:
        # Andrews' (1968) square-root form of the Woodbury identity.
        system, rows = self._system_of(block, x.shape[2])
        u = system.layout.matrix(system.u[rows], rows)
        flat = self.errors.whiten(block, x).reshape(-1, x.shape[2])
        return (flat - u @ system.backward(system.forward(u.T @ flat), True)).reshape(x.shape)

    def whitened(self, x: Array) -> Array:
        return self.whiten(self.everything, x.reshape(1, len(x), -1)).reshape(x.shape)

    def solve(self, block: Block, x: Array) -> Array:
        system, rows = self._system_of(block, x.shape[2])
        u = system.layout.matrix(self._u[block.rows], rows)
        effects = system.solve(u.T @ self.errors.solve(block, x).reshape(-1, x.shape[2]))
        return self.errors.solve(block, x - (u @ effects).reshape(x.shape))

    def multiply(self, block: Block, x: Array) -> Array:
        system, rows = self._system_of(block, x.shape[2])
        u = system.layout.matrix(self._u[block.rows], rows)
        shared = u @ (u.T @ x.reshape(-1, x.shape[2]))
        return self.errors.multiply(block, x) + shared.reshape(x.shape)

    def precision(self, x: Array) -> Array:
        """V^-1 x for a whole-sample vector or matrix."""
        return self.solve(self.everything, x.reshape(1, len(x), -1)).reshape(x.shape)

    def logdet(self) -> float:
        return self.system.logdet + self.errors.logdet()

    def project(self, x: Array) -> list[Array]:
        """Z_i'x for each level of each factor, as (levels, q, ...) arrays."""
        return self.layout.split(self.layout.matrix(np.column_stack(self.z)).T @ x)

    def _effects(self, residuals: Array) -> list[Array]:
        """The best linear predictions, in the terms' orthonormal units."""
        scores = self.project(self.precision(residuals))
        return [score @ root @ root for score, root in zip(scores, self.roots)]

    def effects(self, residuals: Array) -> tuple[Array, ...]:
        """Each factor's (levels, q) best linear predictions, in the user's units."""
        return tuple(b @ term.units.T for b, term in zip(self._effects(residuals), self.terms))

    def cluster_part(self, residuals: Array) -> Array:
        parts = zip(self.terms, self._effects(residuals), self.layout.factors)
        return np.sum([np.einsum("nq,nq->n", t.plain, b[f.codes]) for t, b, f in parts], axis=0)

    @property
    def information(self) -> list[float]:
        """For each factor, the average of an effect's Z'Z."""
        return [(z**2).sum() / z.shape[1] / len(f) for z, f in zip(self.z, self.layout.factors)]

    def distance(self, other: Covariance) -> float:
        assert isinstance(other, MixedCovariance)
        gaps = map(root_distance, self.roots, other.roots, self.information)
        return max(self.errors.distance(other.errors), *gaps)
