"""Random effects as REML sees them: their parameters, their derivatives and their report."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from semivc.core import limits, linalg, maximiser, newton
from semivc.core.linalg import Array
from semivc.core.rows import Columns
from semivc.covariance.base import CrossProducts, Residuals
from semivc.covariance.components import Dependence
from semivc.covariance.mixed.factors import MixedCovariance
from semivc.covariance.mixed.products import EffectProducts
from semivc.covariance.mixed.terms import inside
from semivc.covariance.reml import Derivatives, Deviance, maximum_likelihood, parameter_cov
from semivc.covariance.serial import Serial


@dataclass(frozen=True, eq=False)
class RandomEffects(MixedCovariance):
    """Random coefficients with covariance ``scale * Sigma``.

    `theta` holds the parameters of each root and then the serial ones."""

    restricted: bool = field(default=True, kw_only=True)

    @property
    def n_params(self) -> int:
        return sum(len(term.pairs) for term in self.effects.terms) + self.errors.n_params

    @property
    def theta(self) -> Array:
        own = [term.parameters(root) for term, root in zip(self.effects.terms, self.roots)]
        return np.concatenate([*own, self.serial.theta if self.serial else []])

    @property
    def bounds(self) -> newton.Bounds:
        most = self.effects.largest
        if self.serial is None:
            return -most, most
        low, high = self.serial.bounds
        return np.append(-most, low), np.append(most, high)

    @property
    def units(self) -> Array:
        parts = zip(self.effects.terms, self.roots, self.effects.information)
        own = [[max(np.abs(root).max(), size**-0.5)] * len(t.pairs) for t, root, size in parts]
        return np.concatenate([*own, self.serial.units if self.serial else []])

    @property
    def observed_information(self) -> bool:
        # With 1,000 levels the two differ by a few percent, of as many degrees of freedom.
        few = self.n_params <= limits.FEW_VARIANCES and min(map(len, self.layout.factors)) < 1000
        return few and not self.serial

    def _parts(self, theta: Array) -> tuple[tuple[Array, ...], Serial | None]:
        """The roots and the serial errors that have these parameters."""
        first, roots = 0, []
        for term in self.effects.terms:
            roots.append(term.root(theta[first : (first := first + len(term.pairs))]))
        return tuple(roots), self.serial and self.serial.at(theta[first:])

    def at(self, theta: Array) -> RandomEffects:
        roots, serial = self._parts(theta)
        return replace(self, roots=roots, serial=serial)

    def inside(self, theta: Array) -> RandomEffects:
        roots, serial = self._parts(theta)
        roots = tuple(map(inside, roots, self.effects.information))
        return replace(self, roots=roots, serial=serial)

    def reweighted(self, root_weights: Array) -> RandomEffects:
        return replace(self, effects=replace(self.effects, root_weights=root_weights))

    def state(self) -> tuple[Array, ...]:
        sigmas = (term.sigma(root) for term, root in zip(self.effects.terms, self.roots))
        return (*sigmas, *self.errors.state())

    def restored(self, state: tuple[Array, ...]) -> RandomEffects:
        roots = tuple(term.root_of(sigma) for term, sigma in zip(self.effects.terms, state))
        serial = self.serial and self.serial.restored(state[len(roots) :])
        return replace(self, roots=roots, serial=serial, estimated=False)

    def cross_products(self, columns: Columns) -> CrossProducts:
        return EffectProducts(self, columns)

    def estimate(self, residuals: Residuals, tolerance: float = maximiser.NEWTON) -> RandomEffects:
        """Maximum likelihood."""
        start = replace(self, serial=self.serial.warmed()) if self.serial else self
        found = maximum_likelihood(start.inside(start.theta), residuals, tolerance)
        return cast(RandomEffects, found.covariance)

    def started(self, residuals: Residuals) -> RandomEffects:
        return self.estimate(residuals, tolerance=0.1)

    def _precisions(self) -> list[Array]:
        """For each factor, the sum over its levels of Z_i'V^-1 Z_i."""
        found = []
        for root, blocks in zip(self.roots, self.system.blocks()):
            back = np.linalg.inv(root)
            found.append(back @ (np.eye(len(root))[:, :, None] - blocks).sum(axis=2) @ back)
        return found

    def _moments(
        self, here: Deviance, scores: list[Array], serial: list[Array]
    ) -> tuple[Array, Array]:
        """`Deviance.moments`, given each level's Z_i'V^-1 r and the serial working variates."""
        parts = zip(self.effects.terms, self.effects.split(self.effects.z), scores)
        variates = [
            np.einsum("nq,nq->n", z, (score @ direction)[factor.codes])
            for (term, z, score), factor in zip(parts, self.layout.factors)
            for direction in term.directions
        ]
        return here.moments(variates + serial)

    def level_sums(self, here: Deviance, serial: list[Array]) -> tuple[list[Array], Array, Array]:
        """The slope in each factor's Sigma, and `Deviance.moments`.

        With K = Z_i'V^-1 X and s = Z_i'V^-1 r, a slope is the sum over the factor's levels of
        Z_i'V^-1 Z_i - K C K' - s s' / scale.
        """
        mean, products = here.refitted, cast(EffectProducts, here.mean.products)
        scores, fitted = products.projected(self, mean.weights, mean.cov)
        parts = zip(self._precisions(), fitted, scores)
        slopes = [precision - own - s.T @ s / here.scale for precision, own, s in parts]
        return slopes, *self._moments(here, scores, serial)

    def derivatives(self, here: Deviance) -> Derivatives:
        terms, count = self.effects.terms, self.serial.n_params if self.serial else 0
        rest, variates = here.differences(range(len(here.x) - count, len(here.x)))
        slopes, inner, across = self.level_sums(here, variates)
        moves = [term.moves(root) for term, root in zip(terms, self.roots)]
        gradients = [move.reshape(len(move), -1) @ s.ravel() for move, s in zip(moves, slopes)]
        jacobians = [term.parameters(move.T) for term, move in zip(terms, moves)]
        # At a minimum no slope is negative. Short of it, one would only hide the way out of zero.
        bends = [term.bend(term.positive_part(slope)) for term, slope in zip(terms, slopes)]
        return Derivatives(
            np.concatenate([*gradients, rest]),
            inner,
            across,
            linalg.block_diagonal(*jacobians, np.eye(count)),
            linalg.block_diagonal(*bends, np.zeros((count, count))),
        )

    def standard_errors(
        self, information: Array, scale: float, free_scale: bool
    ) -> tuple[list[Array], Array]:
        """Those of each ``scale * Sigma``, and then of the serial parameters and the scale."""
        cov, found, first = parameter_cov(information, free_scale), [], 0
        for term, root in zip(self.effects.terms, self.roots):
            own = [*range(first, first := first + len(term.pairs)), -1]
            found.append(scale * term.errors(term.sigma(root), cov[np.ix_(own, own)]))
        rest = np.sqrt(np.maximum(np.diag(cov)[first:], 0))
        return found, np.append(rest[:-1], scale * rest[-1] if free_scale else np.nan)

    def describe(self, residuals: Residuals, scale: float, information: Array | None) -> Dependence:
        if information is None:
            information = Deviance.of(self.inside(self.theta), residuals).information
        errors, rest = self.standard_errors(information, scale, residuals.scale is None)
        terms, rows, sigmas, notes = self.effects.terms, [], [], list(self.errors.notes)
        for term, root, se, size in zip(terms, self.roots, errors, self.effects.information):
            sigma, singular = term.reported(root, size)
            sigmas.append(scale * sigma)
            rows += term.table(sigmas[-1], se, named=len(terms) > 1)
            notes += singular
        params = []
        if self.serial:
            own = slice(-1 - self.serial.n_params, -1)
            serial = parameter_cov(information, residuals.scale is None)[own, own]
            params = self.serial.parameters(serial)
            rows += self.serial.components(scale, serial)
        effects = (b @ term.units.T for b, term in zip(self.predicted(residuals.values), terms))
        cov_re = linalg.block_diagonal(*sigmas)
        return Dependence(
            tuple(rows), rest[-1], cov_re, tuple(effects), tuple(params), tuple(notes)
        )
