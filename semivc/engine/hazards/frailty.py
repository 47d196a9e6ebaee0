"""Normal frailties, integrated out of the partial likelihood by Laplace's approximation.

With effects U u and spherical u, as in `covariance.mixed`, the mode's equations have the matrix
K = I + U'H U. Risk sets join all the levels, so H is dense. K is solved by conjugate gradients, and
its determinant is taken from a sparse A in which H is the diagonal of the expected counts, less the
level of each stratum. Ripatti and Palmgren (2000) also leave out what lies off the diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from semivc.core import maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Step
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.system import EffectSystem
from semivc.covariance.mixed.terms import RandomTerm
from semivc.engine.hazards.likelihood import Hazards

# A stratum's level is one more effect in A, with so large a standard deviation that it is free.
_FREE = 1e3
# The gradient is differenced, so the mode must be far more exact than the estimate.
_MODE_TOLERANCE, _STEPS = 1e-14, 100


def _conjugate_gradients(
    multiply: Callable[[Array], Array], guess: Callable[[Array], Array], b: Array, tolerance: float
) -> Array:
    """Solve for each column of `b`, side by side, as SciPy's would for one."""
    x, direction = np.zeros(b.shape), guess(b)
    size = (b * direction).sum(axis=0)
    enough = tolerance**2 * size
    for _ in range(_STEPS):
        if not (size > enough).any():
            break
        image = multiply(direction)
        length = size / np.maximum((direction * image).sum(axis=0), 1e-300)
        x, b = x + length * direction, b - length * image
        before, size = size, (b * (better := guess(b))).sum(axis=0)
        direction = better + size / np.maximum(before, 1e-300) * direction
    return x


class Frailties:
    """A design's random effects. `theta` holds the parameters of each term's root."""

    def __init__(self, design: Design) -> None:
        assert design.survival is not None
        self.strata = design.survival.strata
        self.terms = [RandomTerm(design, k) for k in range(len(design.factors))]
        widths = [len(term.names) for term in self.terms]
        self.layout = EffectLayout([*design.factors, self.strata], [*widths, 1])

    def roots(self, theta: Array) -> list[Array]:
        parts = np.split(theta, np.cumsum([len(term.pairs) for term in self.terms]))
        return [term.root(own) for term, own in zip(self.terms, parts)]

    def parameters(self, roots: list[Array]) -> Array:
        """The inverse of `roots`."""
        return np.concatenate([term.parameters(root) for term, root in zip(self.terms, roots)])

    def columns(self, theta: Array, level: float = 0.0) -> Array:
        """The rows' entries of U, and last that of their stratum."""
        own = [term.plain @ root for term, root in zip(self.terms, self.roots(theta))]
        return np.column_stack([*own, np.full(len(own[0]), level)])

    def at(self, fixed: Hazards, theta: Array, start: Array | None = None) -> Mode:
        """The most likely effects, given the rest of the predictor."""
        matrix = self.layout.matrix(self.columns(theta))
        u = np.zeros(self.layout.size) if start is None else start
        first = Mode(self, theta, matrix, u, fixed.shifted(matrix @ u))
        if not np.isfinite(first.penalised):
            raise np.linalg.LinAlgError("The hazards overflow.")

        def propose(here: Mode) -> Step[Mode, None]:
            gradient = matrix.T @ (here.hazards.counts - here.hazards.expected) - here.u
            step = _conjugate_gradients(here.multiply, first.guess, gradient, 1e-3)

            def take(length: float) -> Mode | None:
                u = here.u + length * step
                there = Mode(self, theta, matrix, u, fixed.shifted(matrix @ u))
                slack = 1e-12 * abs(here.penalised)
                return there if here.penalised - slack <= there.penalised < np.inf else None

            return Step(None, float(step @ gradient), float(np.abs(step).max()), take)

        return maximiser.maximise(propose, first, _STEPS, _MODE_TOLERANCE).point


@dataclass(frozen=True)
class Mode:
    """Effects `u`, their `matrix` U, and the `hazards` that include them."""

    frailties: Frailties
    theta: Array
    matrix: sparse.csr_matrix
    u: Array
    hazards: Hazards

    @cached_property
    def penalised(self) -> float:
        return self.hazards.value - float(self.u @ self.u) / 2

    @cached_property
    def _with_levels(self) -> Array:
        return self.frailties.columns(self.theta, _FREE)

    @cached_property
    def system(self) -> EffectSystem:
        root = np.sqrt(self.hazards.expected)[:, None]
        return EffectSystem(self.frailties.layout, self._with_levels * root)

    @cached_property
    def _events(self) -> Array:
        """Each stratum's, with what its level's own variance adds."""
        return self.frailties.strata.sum(self.hazards.counts) + _FREE**-2

    @cached_property
    def value(self) -> float:
        """The integrated log-likelihood."""
        return self.penalised - (self.system.logdet - np.log(_FREE**2 * self._events).sum()) / 2

    def multiply(self, x: Array) -> Array:
        """K x."""
        return x + self.matrix.T @ self.hazards.curvature(self.matrix @ x)

    def guess(self, b: Array) -> Array:
        """Roughly K^-1 b."""
        found = self.system.solve(b)
        found[self.frailties.layout.slices[-1]] = 0
        return found

    def solve(self, b: Array) -> Array:
        """K^-1 b."""
        return _conjugate_gradients(self.multiply, self.guess, b, 1e-8)

    @cached_property
    def _solved_rows(self) -> Array:
        return self.system.solved_rows(self.frailties.layout.matrix(self._with_levels))

    @cached_property
    def variances(self) -> Array:
        """The posterior variance of each row's frailty. The determinant's derivative in a row's
        expected count is this, plus a constant in each stratum."""
        whole = (self._solved_rows * self._with_levels).sum(axis=1)
        return whole - 1 / self._events[self.frailties.strata.codes]

    def errors(self) -> tuple[Array, ...]:
        """The posterior standard deviations of each factor's effects, a row a level."""
        terms = self.frailties.terms
        loadings = [
            term.units @ root for term, root in zip(terms, self.frailties.roots(self.theta))
        ]
        pairs = zip(loadings, self.system.blocks())
        return tuple(np.sqrt(np.abs(np.einsum("ab,bcm,ac->ma", to, b, to))) for to, b in pairs)

    @cached_property
    def _slopes(self) -> list[Array]:
        """The derivative of U's entries in each parameter."""
        return list(map(self.frailties.columns, np.eye(len(self.theta))))

    @cached_property
    def _moves(self) -> Array:
        """The (n, parameters) shifts that they make while `u` is held."""
        return np.column_stack([self.frailties.layout.matrix(own) @ self.u for own in self._slopes])

    @cached_property
    def _pulls(self) -> Array:
        """How each changes the gradient in `u`."""
        hazards, matrix = self.hazards, self.frailties.layout.matrix
        own = [matrix(slope).T @ (hazards.counts - hazards.expected) for slope in self._slopes]
        return np.column_stack(own) - self.matrix.T @ hazards.curvature(self._moves)

    @cached_property
    def _direct(self) -> Array:
        """The rows' shares of the gradient in `theta`, were the expected counts to stay."""
        hazards = self.hazards
        traces = np.column_stack([(own * self._solved_rows).sum(axis=1) for own in self._slopes])
        residuals = (hazards.counts - hazards.expected)[:, None]
        return residuals * self._moves - hazards.expected[:, None] * traces

    @cached_property
    def gradient(self) -> Array:
        """That of `value` in the coefficients and then in `theta`. The mode's move is found by one
        adjoint solution."""
        hazards, bent = self.hazards, self.hazards.curvature(self.variances)
        adjoint = self.solve(self.matrix.T @ bent)
        own = hazards.gradient - (self.variances - self.matrix @ adjoint) @ hazards.across / 2
        through = bent @ self._moves + adjoint @ self._pulls
        return np.append(own, self._direct.sum(axis=0) - through / 2)

    @cached_property
    def _regression(self) -> Array:
        """The shifts by which the effects fall as each coefficient rises."""
        return self.matrix @ self.solve(self.matrix.T @ self.hazards.across)

    @cached_property
    def information(self) -> Array:
        """On the coefficients, with the effects profiled out and `theta` held."""
        taken = self.hazards.across.T @ self._regression
        return self.hazards.information - (taken + taken.T) / 2

    @property
    def scores(self) -> Array:
        """Each row's share of `gradient`, with its influence on the baseline. Only the sums over
        independent clusters mean anything."""
        hazards, moves = self.hazards, self._moves + self.matrix @ self.solve(self._pulls)
        shifts = np.hstack([-self._regression, moves])
        found = np.hstack([hazards.scores, self._direct])
        counts = hazards.curvature(shifts) + np.pad(hazards.across, ((0, 0), (0, len(self.theta))))
        found -= hazards.martingales(hazards.averages(shifts))
        return found - counts * self.variances[:, None] / 2

    def differenced(self, fixed: Hazards) -> Array:
        """Minus the columns of the Hessian that belong to `theta`."""
        near = partial(self.frailties.at, fixed, start=self.u)
        steps = 1e-4 * np.eye(len(self.theta))
        return (
            np.column_stack([self.gradient - near(self.theta + h).gradient for h in steps]) / 1e-4
        )
