"""V = R + Z Sigma Z' for any number of factors, with independent or serial errors R."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core.clusters import Block
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array, times
from semivc.covariance.base import Covariance, Independence
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.system import EffectSystem
from semivc.covariance.mixed.terms import RandomTerm
from semivc.covariance.reml import Parametric
from semivc.covariance.serial import Serial

# Up to this many numbers, a block is cheaper to solve inside the whole system than on its own.
_EMBEDDED_CELLS = 50_000


@dataclass(frozen=True)
class EffectColumns:
    """Z: the part of the covariance that stays as it is from one estimate to the next."""

    layout: EffectLayout
    terms: tuple[RandomTerm, ...]
    root_weights: Array

    @cached_property
    def z(self) -> Array:
        """All the factors' weighted columns."""
        first, *others = (term.plain for term in self.terms)
        return times(np.hstack([first, *others]) if others else first, self.root_weights)

    def split(self, columns: Array) -> list[Array]:
        """Each factor's part of an array like `z`."""
        edges = itertools.accumulate(self.layout.widths, initial=0)
        return [columns[:, a:b] for a, b in itertools.pairwise(edges)]

    @cached_property
    def information(self) -> list[float]:
        """For each factor, the average of an effect's Z'Z."""
        pairs = zip(self.split(self.z), self.layout.factors)
        return [float(np.einsum("nq,nq->", z, z)) / z.shape[1] / len(f) for z, f in pairs]

    @cached_property
    def largest(self) -> Array:
        """The limit on each parameter of the roots. Beyond 1e12 times the noise in a level's own
        estimate, X'V^-1 X is mostly rounding error."""
        return np.repeat(1e6 / np.sqrt(self.information), [len(t.pairs) for t in self.terms])

    @cached_property
    def squares(self) -> Array:
        """The stack of Z_i'Z_i, where there is one factor."""
        return self.layout.level_products(self.z, self.z)


@dataclass(frozen=True, eq=False)
class MixedCovariance(Parametric):
    """The operations of V, given the `roots` of each factor's Sigma, and R unless it is I."""

    effects: EffectColumns
    roots: tuple[Array, ...]
    serial: Serial | None = None

    independent = False

    @property
    def layout(self) -> EffectLayout:
        return self.effects.layout

    @property
    def errors(self) -> Covariance:
        """R."""
        return self.serial or Independence(self.clusters)

    @property
    def at_least_identity(self) -> bool:
        return self.serial is None

    def blocks(self, width: int) -> Iterable[Block]:
        # No operation here looks at a block's division into clusters.
        return [self.clusters.whole]

    @cached_property
    def _u(self) -> Array:
        parts = zip(self.effects.split(self.effects.z), self.roots)
        return np.hstack([z @ root for z, root in parts])

    @cached_property
    def system(self) -> EffectSystem:
        """The effects' equations, for rows whitened by R."""
        return EffectSystem(self.layout, self.errors.whitened(self._u))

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

    def logdet(self) -> float:
        return self.system.logdet + self.errors.logdet()

    def cluster_logdets(self) -> Array:
        owner = np.empty(self.layout.size, int)
        owner[self.layout.places] = self.clusters.codes[:, None]
        return np.bincount(owner, 2 * np.log(self.system.pivots)) + self.errors.cluster_logdets()

    def error_shares(self) -> Array:
        solved = self.system.solved_rows(self.layout.matrix(self.errors.solved(self._u)))
        return 1 - np.einsum("nq,nq->n", solved, self._u)

    def predicted(self, residuals: Array) -> list[Array]:
        """Each factor's (levels, q) best linear predictions, in its term's orthonormal units."""
        scores = self.layout.matrix(self.effects.z).T @ self.solved(residuals)
        return [score @ root @ root for score, root in zip(self.layout.split(scores), self.roots)]

    def cluster_part(self, residuals: Array) -> Array:
        parts = zip(self.effects.terms, self.predicted(residuals), self.layout.factors)
        return np.sum([np.einsum("nq,nq->n", t.plain, b[f.codes]) for t, b, f in parts], axis=0)
