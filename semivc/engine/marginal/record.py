"""The maximum of a true likelihood, in the form of a solved working model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg, spectral
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.covariance.base import gram_of
from semivc.covariance.components import Component, Dependence, entry_errors
from semivc.engine.linearisation import Coupling, Linearisation, Profiled
from semivc.engine.marginal.ascent import Increment, Iterate
from semivc.engine.marginal.integrators import Laplace
from semivc.engine.marginal.modes import Infeasible
from semivc.engine.working import WorkingFit, WorkingModel


@dataclass(frozen=True)
class MarginalModel(WorkingModel):
    """A working model that has the likelihood's score, and the iterate to go on from."""

    iterate: Iterate


@dataclass(frozen=True)
class MarginalFit(WorkingFit):
    """`normal` is the likelihood's own quadratic approximation at `iterate`, and `step` the last
    of Newton's steps."""

    iterate: Iterate
    step: Increment

    @property
    def level(self) -> float:
        """What the predictor and the thresholds lack while the columns are centred."""
        return float(self.fitted.mean()) if self.iterate.x.centred else 0.0

    @cached_property
    def resid(self) -> Array:
        """The thresholds take up what the last step adds to the level."""
        moved = self.iterate.x.centre @ self.step.coef
        return (self.linear.response + moved - self.fitted) * self.linear.root_weights

    @cached_property
    def parameters(self) -> Array:
        """The family's parameters, then the roots' and the parts'."""
        found = self.iterate.point.parameters + self.step.parameters
        found[: self.iterate.integrator.own] += self.level
        return found

    def family(self, design: Design) -> Family:
        return self.iterate.integrator.family_at(self.parameters)

    @cached_property
    def profiled(self) -> Profiled:
        integrator, point, hessian = (
            self.iterate.integrator,
            self.iterate.point,
            self.iterate.hessian,
        )
        regression = hessian.regression.copy()
        regression[: integrator.own] -= self.iterate.x.centre
        return Profiled(
            self.parameters,
            hessian.cov,
            regression,
            hessian.regression,
            self._moves(),
            partial(integrator.parameter_scores, point),
            lambda values: self.iterate.x.project(point.gradient[:, None] * values),
            integrator.name,
            integrator.count,
            self.iterate.prior.precision,
        )

    @cached_property
    def coupling(self) -> Coupling:
        if not self.parts:
            return Coupling()
        regression, precision = self.profiled.regression, self.profiled.precision
        scores = self.profiled.scores(), regression
        return Coupling(scores, linalg.congruent(regression.T, precision))

    def _moves(self) -> Array:
        integrator = self.iterate.integrator
        width = sum(map(len, integrator.columns))
        found, roots = [np.zeros((integrator.own, width, width))], integrator.roots(self.parameters)
        for term, own, root in zip(integrator.terms, integrator.columns, roots):
            found.append(np.zeros((len(term.pairs), width, width)))
            part = slice(own[0], own[-1] + 1)
            found[-1][:, part, part] = term.units @ term.moves(root) @ term.units.T * term.mask
        rest = len(self.parameters) - integrator.of_roots.stop
        return np.concatenate([*found, np.zeros((rest, width, width))])

    def dependence(self, scale: float) -> Dependence:
        iterate, integrator = self.iterate, self.iterate.integrator
        curvature, mode = iterate.hessian, iterate.point.mode
        if not isinstance(integrator, Laplace):
            return Dependence()
        assert mode is not None
        cov = (
            curvature.cov
            + scale
            * self.profiled.regression
            @ self.solution.fitted_cov
            @ self.profiled.regression.T
        )
        named = len(integrator.terms) > 1
        rows: list[Component] = []
        notes: list[str] = []
        sigmas, effects = [], []
        roots, modes = integrator.roots(self.parameters), integrator.layout.split(mode.u)
        for term, own, root, u in zip(integrator.terms, integrator.columns, roots, modes):
            effects.append(u @ (term.units @ root).T)
            se = entry_errors(term.pooled(self.profiled.moves[:, own][:, :, own]), cov)
            information = curvature.weights @ (term.plain**2).mean(axis=1) / len(u)
            sigma, singular = term.reported(root, information)
            sigmas.append(sigma)
            notes += singular
            if singular:
                se = np.maximum(se, term.errors_at_zero(information))
            rows += term.table(sigma, se, named)
        if iterate.error > 0.05:
            notes.append(
                "The quadrature had not settled at the most nodes that it can afford here: more "
                f"would move an estimate by up to {iterate.error:.1g} standard errors."
            )
        return Dependence(tuple(rows), None, block_diag(*sigmas), tuple(effects), (), tuple(notes))

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        point, step = self.iterate.point, self.step
        gap = np.abs(eta - self.level - point.eta - step.eta).max()
        if gap < 1e-7 * self.iterate.unit:
            after, before = map(self.iterate.penalty, (self.parameters, point.parameters))
            return point.value + step.slope - step.decrement / 2 + after - before
        with np.errstate(all="ignore"):
            try:
                return self.iterate.integrator(eta, self.parameters, point).value
            except Infeasible:
                return point.value

    def conditional_eta(self, rng: np.random.Generator) -> Array:
        point = self.iterate.point
        return point.eta + self.level + self.iterate.integrator.posterior_draw(point, rng)

    def resistance(self, step: Array) -> float:
        hessian, held = self.iterate.hessian, slice(self.iterate.integrator.of_roots.stop)
        change = hessian.regression[held] @ step
        return float(self.scale * change @ spectral.pinv(hessian.cov[held, held]) @ change)

    def linearisation(self, design: Design) -> Linearisation:
        """Its cluster scores are the likelihood's own, with the parameters profiled out.
        Thresholds add a column for the level that they carry."""
        linear, clusters, level = self.linear, design.clusters, int(self.iterate.x.centred)

        def rows(block: Block) -> Array:
            if not level:
                return self.white_rows(block)
            ones = linear.covariance.whiten(block, block.take(linear.root_weights))
            return np.concatenate([self.white_rows(block), ones], axis=2)

        gram = gram_of(rows, clusters.blocks(self.matrix.width + level))
        # Leverages are those of this regression under the fit's own penalty.
        last = gram[len(gram) - level :, len(gram) - level :]
        size = np.outer(*[1 / linalg.unit_diagonal(gram)[1]] * 2)
        fitted = block_diag(self.solution.fitted_cov, 1 / last) * size
        change = (gram - block_diag(self.normal.gram, last)) / size
        fitted = np.linalg.solve(np.eye(len(gram)) + fitted @ change, fitted) / size
        loadings = np.pad(self.scale * self.profiled.centred_regression, ((0, 0), (0, level)))
        nuisance, fitted = (self.profiled.scores(), loadings), (fitted + fitted.T) / 2
        return Linearisation(clusters, rows, self.white_resid, gram, fitted, nuisance=nuisance)

    def white_rows(self, block: Block) -> Array:
        rows = self.iterate.x.rows(block.rows) * self.linear.root_weights[block.rows, None]
        return self.linear.covariance.whiten(block, block.fold(rows))
