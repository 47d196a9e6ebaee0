"""The marginal log-likelihood with its exact gradient: without random effects, and by Laplace.

It is a function of the population-level predictor and of the *parameters*: the family's own,
then the entries of each factor's root (see `RandomTerm`), then the coefficients of any `parts`.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from semivc.core import linalg, progress, spectral
from semivc.core.design import Design
from semivc.core.families import Family, Response
from semivc.core.linalg import Array
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.levels import LevelSystem
from semivc.covariance.mixed.terms import RandomTerm
from semivc.engine.marginal.modes import Infeasible, Mode, ModeFinder
from semivc.engine.marginal.predictors import Predictors

if TYPE_CHECKING:
    from semivc.engine.parts import Part

# For more variance parameters than this, an approximate Hessian is quicker to steer by.
_FEW_PARAMETERS = 12


@dataclass(frozen=True)
class Point:
    """The log-likelihood `value` at a predictor and parameters, and its derivatives row by row.

    Attributes
    ----------
    rounding : float
        How far rounding may have moved the value.
    gradient : (n,) array
        In the predictor.
    in_family : (S, n) array
        In the parameter in each of the family's slots, and then in each part's predictor.
    in_effects : (n, q) array
        In each row's entries of A.
    """

    eta: Array
    parameters: Array
    family: Family
    value: float
    rounding: float
    gradient: Array
    in_family: Array
    in_effects: Array
    mode: Mode | None = None


class Independent:
    """The likelihood of rows without random effects.

    Parameters
    ----------
    family : Family
        With starting values, which say how many parameters it has.
    """

    name: str | None = None
    count, exact = 1, True

    def __init__(self, design: Design, family: Family) -> None:
        self.response, self.family, self.own = design.response, family, len(family.parameters)
        self.slots = family.slots(self.response)
        self.terms: list[RandomTerm] = []
        self.columns: list[list[int]] = []
        self.parts: dict[str, Part] = {}
        self.varies = bool(self.own or family.parts)
        self._constant = None if self.varies else family.normaliser(self.response).sum()

    def with_parts(self, parts: dict[str, Part]) -> Independent:
        """The same, with these further predictors."""
        other = copy.copy(self)
        other.parts = parts
        return other

    @property
    def of_roots(self) -> slice:
        """Where the roots lie among the parameters."""
        return slice(self.own, self.own + sum(len(term.pairs) for term in self.terms))

    @property
    def of_parts(self) -> dict[str, slice]:
        """Where each part's coefficients lie."""
        ends = np.cumsum([self.of_roots.stop, *(p.matrix.width for p in self.parts.values())])
        return {name: slice(a, b) for name, a, b in zip(self.parts, ends, ends[1:])}

    def family_at(self, parameters: Array) -> Family:
        """The rows' family."""
        values = {n: self.parts[n].eta(parameters[own]) for n, own in self.of_parts.items()}
        return self.family.at(parameters[: self.own]).given(values)

    def in_parts(self, in_family: Array) -> Array:
        """Those of some derivatives in the family's slots that are in the parts' predictors."""
        return in_family[len(self.slots) :]

    def roots(self, parameters: Array) -> list[Array]:
        """Each factor's root."""
        ends = np.cumsum([self.own, *(len(term.pairs) for term in self.terms)])
        return [t.root(parameters[a:b]) for t, a, b in zip(self.terms, ends, ends[1:])]

    def _value(self, family: Family, kernel: float) -> tuple[float, float]:
        constant = family.normaliser(self.response).sum() if self.varies else self._constant
        assert constant is not None
        if not np.isfinite(value := float(kernel + constant)):
            raise Infeasible
        return value, 1e-12 * (abs(kernel) + abs(constant))

    def __call__(
        self, eta: Array, parameters: Array, near: Point | None = None, close: bool = False
    ) -> Point:
        """Evaluate, with the help of a point `near` by, which may be very `close`."""
        progress.tick()
        family, response = self.family_at(parameters), self.response
        kernel, gradient = family.derivatives(response, eta, 1)
        own = family.in_parameters(response, eta, 0)[0] if self.varies else np.zeros((0, len(eta)))
        value, rounding = self._value(family, kernel.sum())
        none = np.zeros((len(eta), 0))
        return Point(eta, parameters, family, value, rounding, gradient, own, none)

    def parameter_gradient(self, point: Point) -> Array:
        """The gradient in the parameters."""
        slotted = point.in_family[: len(self.slots)].ravel()
        parts: list[Array] = [np.bincount(self.slots.ravel(), slotted, self.own)]
        for term, own in zip(self.terms, self.columns):
            parts.append(np.tensordot(term.directions, term.plain.T @ point.in_effects[:, own]))
        for part, scores in zip(self.parts.values(), self.in_parts(point.in_family)):
            parts.append(part.matrix.sparse.T @ scores)
        return np.concatenate(parts)

    def parameter_scores(self, point: Point) -> Array:
        """Each row's share of that gradient, as (n, parameters)."""
        scores, rows = np.zeros((len(point.eta), self.own)), np.arange(len(point.eta))
        for slot, values in zip(self.slots, point.in_family):
            scores[rows, slot] += values
        parts = [
            np.einsum("na,na->n", term.plain @ direction, point.in_effects[:, own])
            for term, own in zip(self.terms, self.columns)
            for direction in term.directions
        ]
        for part, own in zip(self.parts.values(), self.in_parts(point.in_family)):
            parts.append(part.matrix.whole(own).toarray())
        return np.column_stack([scores, *parts])

    def information(self, point: Point, x: Predictors) -> tuple[Array, Array]:
        """Minus the Hessian in the coefficients, and each row's own information on eta."""
        weights = -point.family.derivatives(self.response, point.eta, 2)[2]
        return x.gram(weights), weights

    def part_curvatures(
        self, family: Family, response: Response, eta: Array
    ) -> tuple[Array, Array]:
        """Each row's (K, ...) scores for the parts' predictors, and minus their (K, 1 + K, ...)
        derivatives in the mean's predictor and in those."""
        scores, across = map(self.in_parts, family.in_parameters(response, eta, 1))
        moved = (family.given({name: family.rows[name] + 1e-6}) for name in self.parts)
        others = (self.in_parts(each.in_parameters(response, eta, 0)[0]) for each in moved)
        return scores, np.stack([-across, *((scores - other) / 1e-6 for other in others)], axis=1)

    def _weighted_products(self, x: Predictors, weights: Array) -> Array:
        """The parts' columns times the mean's and their own, under such (K, 1 + K, n) weights."""
        matrices, rows = [part.matrix for part in self.parts.values()], []
        for matrix, (first, *rest) in zip(matrices, weights):
            own = (matrix.whole(w).T @ other.sparse for w, other in zip(rest, matrices))
            rows.append([x.combine(matrix.whole(first).T), *(part.toarray() for part in own)])
        return np.block(rows)

    def part_information(self, point: Point, x: Predictors) -> Array:
        """Minus the Hessian's rows for the parts' coefficients: in the mean's, and in their own."""
        weights = self.part_curvatures(point.family, self.response, point.eta)[1]
        return self._weighted_products(x, weights)

    @property
    def exact_parts(self) -> bool:
        """Whether that is good enough to give errors."""
        return not self.terms

    def approximate_hessian(self, point: Point) -> Array | None:
        """Roughly minus the Hessian in the roots' parameters, if differences would be slow."""
        return None

    def posterior_draw(self, point: Point, rng: np.random.Generator) -> Array | float:
        """What one draw of the effects, given the data, adds to the predictor."""
        return 0.0


@dataclass(frozen=True)
class Posterior:
    """Means over the posterior of the effects u, with g the derivative of a row's log density.

    Attributes
    ----------
    kernel : float
        The log of the integral, less the family's normaliser.
    score, in_family, in_effects : arrays
        The means of g, of the derivatives in the family's parameters, and of g u.
    drift : array or float
        The derivative of `kernel` in the point that the integration is centred on.
    solved : (n, q) array
        A B, where a change dH in the curvature changes `kernel` by -tr(B dH) / 2.
    """

    kernel: float
    score: Array
    in_family: Array
    in_effects: Array
    drift: Array | float
    solved: Array


class Laplace(Independent):
    """Laplace's approximation, for any factors."""

    name: str | None = "Laplace"

    def __init__(self, design: Design, family: Family) -> None:
        super().__init__(design, family)
        factors = range(len(design.factors))
        self.terms = [RandomTerm(design, k) for k in factors]
        self.columns = [design.terms.random_columns(k) for k in factors]
        self.layout = EffectLayout(design.factors, [len(own) for own in self.columns])
        self.find = ModeFinder(self.layout, design.clusters, self.response)
        self.exact = len(self.terms) == 1 and self.layout.widths[0] <= linalg.FEW

    def loadings(self, roots: list[Array]) -> Array:
        """Each row's entries of A."""
        return np.column_stack([np.dot(t.plain, root) for t, root in zip(self.terms, roots)])

    def _posterior(self, family: Family, mode: Mode, in_family: Array) -> Posterior:
        height, score = mode.derivatives[:2]
        kernel = height.sum() - (mode.u @ mode.u + mode.system.logdet) / 2
        in_effects = score[:, None] * mode.u[self.layout.places]
        return Posterior(
            kernel, score, in_family, in_effects, 0.0, mode.system.solved_rows(mode.matrix)
        )

    def __call__(
        self, eta: Array, parameters: Array, near: Point | None = None, close: bool = False
    ) -> Point:
        progress.tick()
        family, a = self.family_at(parameters), self.loadings(self.roots(parameters))
        mode = self.find(family, eta, a, near.mode if near else None, close)
        # Quadrature needs only a scale for its nodes, and the safer one does.
        if self.count == 1 and family.signed_curvature:
            mode = self.find.signed(mode)
        own = (
            family.in_parameters(self.response, mode.eta, 2)
            if self.varies
            else [np.zeros((0, len(eta)))] * 3
        )
        found = self._posterior(family, mode, own[0])
        value, rounding = self._value(family, found.kernel)

        # The mode and its curvature move with every parameter. One solve allows for all of it.
        _, score, second, third = mode.derivatives
        spread = np.einsum("nq,nq->n", found.solved, a) * mode.concave / 2
        bend = third * spread
        adjoint = mode.solve(found.drift + mode.matrix.T @ bend)
        moved = mode.matrix @ adjoint
        rest = bend + second * moved
        places = self.layout.places
        in_effects = found.in_effects + rest[:, None] * mode.u[places]
        in_effects += score[:, None] * adjoint[places]
        in_effects += (second * mode.concave)[:, None] * found.solved
        in_family = found.in_family + own[1] * moved + own[2] * spread
        gradient = found.score + rest
        return Point(
            eta, parameters, family, value, rounding, gradient, in_family, in_effects, mode
        )

    def information(self, point: Point, x: Predictors) -> tuple[Array, Array]:
        """Exact for one factor with few effects. For others it leaves out a small term, in which
        the log-determinant couples different levels."""
        mode, family = point.mode, point.family
        assert mode is not None
        a, weights, third = mode.matrix, -mode.derivatives[2], mode.derivatives[3]
        h = 1e-5 * family.unit(point.eta)
        fourth = np.nan_to_num((family.derivatives(self.response, mode.eta + h, 3)[3] - third) / h)
        spread = (
            np.einsum("nq,nq->n", mode.system.solved_rows(mode.matrix), mode.a) * mode.concave / 2
        )
        bent = weights - fourth * spread - third * (a @ mode.solve(a.T @ (third * spread)))

        # A change in the coefficients reaches the predictor less what the modes take up.
        taken = mode.solve(x.combine(self.layout.matrix(mode.a * weights[:, None]).T))
        gram = taken.T @ taken
        for rows in x.chunks():
            net = x.rows(rows) - self.layout.matrix(mode.a[rows], rows) @ taken
            gram += net.T @ (bent[rows, None] * net)
        starts = np.arange(len(weights) + 1)
        for factor, own, blocks in zip(self.layout.factors, self.columns, mode.system.blocks()):
            if len(own) > linalg.FEW:
                continue
            half = linalg.stack_cholesky(blocks)[:, :, factor.codes]
            white = np.einsum("abn,na->bn", half, mode.a[:, own])
            for i, j in zip(*np.tril_indices(len(own))):
                entries = third * mode.concave * white[i] * white[j]
                sums = sparse.csc_matrix((entries, factor.codes, starts))
                change = x.combine(sums) - (sums @ a) @ taken
                gram -= change.T @ change / (1 + (i == j))
        return gram, weights

    def part_information(self, point: Point, x: Predictors) -> Array:
        """That of the joint density of the data and the effects, less what the modes take up. It
        leaves out the log-determinant's."""
        mode = point.mode
        assert mode is not None
        weights = self.part_curvatures(point.family, self.response, mode.eta)[1]

        def pulls(own: Array) -> sparse.csr_matrix:
            return self.layout.matrix(mode.a * own[:, None]).T

        pairs = zip(self.parts.values(), weights[:, 0])
        own = np.hstack([(pulls(w) @ part.matrix.sparse).toarray() for part, w in pairs])
        taken = mode.solve(own).T @ np.hstack([x.combine(pulls(-mode.derivatives[2])), own])
        return self._weighted_products(x, weights) - taken

    def approximate_hessian(self, point: Point) -> Array | None:
        """That of a linear mixed model with the rows' weights at the mode, for one factor."""
        mode, term = point.mode, self.terms[0]
        assert mode is not None
        if not isinstance(mode.system, LevelSystem) or len(term.pairs) <= _FEW_PARAMETERS:
            return None
        (root,), z, q = self.roots(point.parameters), term.plain, len(term.names)
        by_level, weights = self.layout.matrix(z).T, np.maximum(-mode.derivatives[2], 0)
        zz = (by_level @ (z * weights[:, None])).reshape(-1, q, q)
        precision = (zz - zz @ root @ linalg.batch(mode.system.inverse) @ root @ zz).transpose(
            1, 2, 0
        )
        scores = (by_level @ mode.derivatives[1]).reshape(-1, q).T
        squares = scores[:, None] * scores
        # The gradient in the covariance is known exactly, but where its root is singular.
        slope = (squares - precision).sum(axis=2) / 2
        slope += (z.T @ point.in_effects / 2 - slope @ root) @ spectral.pinv(root, 1e-4)
        inner = linalg.stack_paired(precision, squares - precision / 2)
        moves = term.moves(root).reshape(len(term.pairs), -1)
        return moves @ inner @ moves.T - term.bend((slope + slope.T) / 2 * term.mask)

    def posterior_draw(self, point: Point, rng: np.random.Generator) -> Array:
        mode = point.mode
        assert mode is not None
        weighted = np.sqrt(np.maximum(-mode.derivatives[2], 0)) * rng.normal(size=len(mode.eta))
        noise = rng.normal(size=len(mode.u)) + mode.matrix.T @ weighted
        return mode.matrix @ (mode.u + mode.system.solve(noise))
