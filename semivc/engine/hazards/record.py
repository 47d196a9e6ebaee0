"""The maximum of a partial likelihood, in the form of a solved working model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.covariance.components import Component, Dependence, entry_errors
from semivc.engine.hazards.point import Point
from semivc.engine.linearisation import Linearisation, ScoredLinearisation
from semivc.engine.parts import Prior
from semivc.engine.penalty.penalised import penalised
from semivc.engine.working import MANY_CLUSTERS, NEGLIGIBLE, WorkingFit, WorkingModel


@dataclass(frozen=True)
class HazardModel(WorkingModel):
    """The Poisson model of the rows' events that has the same expected counts, and the `point` to
    go on from."""

    point: Point = field(kw_only=True)


@dataclass(frozen=True)
class HazardFit(WorkingFit):
    """`normal` is the likelihood's quadratic approximation at `point`, which is one negligible step
    from the solution."""

    point: Point

    @cached_property
    def resid(self) -> Array:
        """Deviance residuals."""
        hazards = self.point.hazards
        event, expected = hazards.counts > 0, hazards.expected / hazards.model.weights
        deviance = expected - event - special.xlogy(event, np.maximum(expected, 1e-300))
        return np.sign(event - expected) * np.sqrt(2 * np.maximum(deviance, 0))

    @property
    def white_resid(self) -> Array:
        return self.resid

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        point, step = self.point, self.solution.coef - self.point.coef
        return point.value + float(step @ (point.gradient - point.information @ step / 2))

    def curve_scores(self, design: Design, curve: int) -> Array:
        hazards, model = self.point.hazards, self.point.model
        if curve not in model.curves:
            return (hazards.counts - hazards.expected) * design.x.varying[:, curve]
        found = hazards.counts.copy()
        found[model.timeline.events] *= hazards.schoenfeld[:, self.matrix.slices[curve]].sum(axis=1)
        return found

    def dependence(self, scale: float) -> Dependence:
        if (mode := self.point.mode) is None:
            return Dependence()
        point, frailties = self.point, mode.frailties
        cov = point.theta_cov + linalg.congruent(point.regression, self.solution.fitted_cov)
        ends = np.cumsum([len(term.pairs) for term in frailties.terms])
        rows: list[Component] = []
        notes: list[str] = []
        sigmas, effects, roots = [], [], frailties.roots(mode.theta)
        for term, root, u, end in zip(frailties.terms, roots, frailties.layout.split(mode.u), ends):
            own = slice(end - len(term.pairs), end)
            moves = term.units @ term.moves(root) @ term.units.T * term.mask
            se = entry_errors(term.pooled(moves), cov[own, own])
            information = mode.hazards.expected @ (term.plain**2).mean(axis=1) / len(u)
            sigma, singular = term.reported(root, information)
            if singular:
                se = np.maximum(se, term.errors_at_zero(information))
            rows += term.table(sigma, se, len(roots) > 1)
            notes += singular
            sigmas.append(sigma)
            effects.append(u @ (term.units @ root).T)
        cov_re = linalg.block_diagonal(*sigmas)
        return Dependence(tuple(rows), None, cov_re, tuple(effects), (), tuple(notes))

    @cached_property
    def _rows(self) -> Array:
        """Rows whose cross-products are nearly the information, for leverages and for degrees of
        freedom.

        A row informs what is constant in time by its expected count, as in a Poisson model. That is
        spread over its follow-up, so what changes with time is put down to the events themselves,
        as in a regression of Schoenfeld's residuals on time.
        """
        hazards, model = self.point.hazards, self.point.model
        found = hazards.across / self.linear.root_weights[:, None]
        if model.curves:
            eye, events = np.eye(self.matrix.width), model.timeline.events
            levels = np.column_stack(
                [eye[:, model.fixed], *(eye[:, s].sum(1) for s in model.slices)]
            )
            across = levels.T @ hazards.information
            regression = linalg.pseudo_inverse(across @ levels) @ across
            observed = hazards.schoenfeld * np.sqrt(hazards.counts[events, None])
            found = (found @ levels) @ regression
            found[events] += observed - (observed @ levels) @ regression
        return self.linear.covariance.whitened(found) if self.point.mode else found

    def white_rows(self, block: Block) -> Array:
        return block.take(self._rows)

    def linearisation(self, design: Design) -> Linearisation:
        gram, scores = self._rows.T @ self._rows, self.point.scores
        fitted = Prior.of(penalised(self)).cov(gram)

        def plain() -> Array | None:
            if len(design.clusters) < MANY_CLUSTERS:
                return None
            leverages = design.clusters.sum(linalg.quadratic_rows(self._rows, fitted))
            return None if leverages.max() > NEGLIGIBLE else design.clusters.sum(scores)

        model = design.clusters, self.white_rows, self.resid, gram, fitted
        return ScoredLinearisation(*model, plain_scores=plain, row_scores=scores)
