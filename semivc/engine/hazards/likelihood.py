"""The partial likelihood and its derivatives.

Row i has the predictor x_i'b + z_i'beta(t), where beta holds the curves over follow-up. Each event
adds its own row's predictor, less the logarithm of the risk set's sum of exponentials.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from semivc.core import memory
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.hazards.risk_sets import Risks, RiskSets
from semivc.engine.hazards.timeline import Period, Timeline
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

# A period is halved until the risk of the most extreme row is interpolated to this share of itself.
# A typical row's error is then ten to a hundred times smaller, and changes sign along the period.
_ERROR = 1e-3
# A curve that runs to infinity would have every period halved for ever.
_MOST_PERIODS = 250


class PartialLikelihood:
    """That of a design and its model matrix. Every column is centred within the strata.

    Attributes
    ----------
    fixed : array
        The coefficients whose columns, `x`, do not change with time.
    curves : list of int
        The curves over follow-up, with their `slices` of the coefficients and covariates `z`.
    covariates : array
        `x` beside `z`.
    centres : (strata, columns) array
        What was taken from `x`, `z` and the offset.
    heights : list of arrays
        Each such curve's basis at every event.
    own : (E, P) array
        Each event's row of the model matrix, at its time.
    """

    def __init__(self, design: Design, matrix: ModelMatrix) -> None:
        assert design.survival is not None
        terms, strata = design.terms, design.survival.strata
        memory.require(8 * design.nobs * matrix.width, "its risk sets' means")
        self.matrix, self.weights, self.timeline = matrix, design.weights, Timeline.of(design)
        self.curves, heads = list(terms.over_follow_up), self.timeline.heads
        self.slices = [matrix.slices[j] for j in self.curves]
        self.fixed = np.delete(np.arange(matrix.width), np.r_[(slice(0), *self.slices)])
        x = matrix.sparse[:, self.fixed].toarray() if matrix.bases else design.x.constant
        columns = np.column_stack([x, design.x.varying[:, self.curves], design.x.offset])
        self.centres = strata.sum(columns) / strata.sizes[:, None]
        columns -= self.centres[strata.codes] if len(strata) > 1 else self.centres
        self.covariates, self.offset = np.ascontiguousarray(columns[:, :-1]), columns[:, -1].copy()
        self.x = self.covariates[:, : len(self.fixed)]
        self.z = np.asfortranarray(self.covariates[:, len(self.fixed) :])

        domains = [terms.curve_index[j] for j in self.curves]
        bases = {i: cast(Smooth, matrix.bases[j]) for i, j in zip(domains, self.curves)}
        points = {i: terms.domains[i].points(design.x.index)[heads] for i in bases}
        heights = {i: basis.matrix(points[i])[self.timeline.slots] for i, basis in bases.items()}
        self.heights, self.indices = [heights[i] for i in domains], list(points.values())
        self.times, events = design.endog[heads], self.timeline.events
        self.own = self.columns(self.x[events], self.z[events])
        self.sets = RiskSets(self.timeline, self._periods(list(bases.values())))

    def _periods(self, bases: Sequence[Smooth]) -> list[Period]:
        """One for each piece of the curves."""
        if not bases:
            return [Period.constant(len(self.times))]
        pieces = [basis.entries(u)[0][:, 0] for basis, u in zip(bases, self.indices)]
        order = np.argsort(self.times, kind="stable")
        cuts = np.flatnonzero(np.diff(np.array(pieces)[:, order]).any(axis=0)) + 1
        return [Period.of(np.sort(slots), self.indices) for slots in np.split(order, cuts)]

    def columns(self, x: Array, z: Array) -> Array:
        """The model matrix at each event, from covariates for each."""
        if not self.curves:
            return x
        found = np.empty((len(z), self.matrix.width))
        found[:, self.fixed] = x
        for own, column, heights in zip(self.slices, z.T, self.heights):
            found[:, own] = column[:, None] * heights
        return found

    def effects(self, coef: Array, slots: Array) -> Array:
        """The (curves, slots) values of beta."""
        events = np.searchsorted(self.timeline.slots, slots)
        found = [heights[events] @ coef[own] for heights, own in zip(self.heights, self.slices)]
        return np.reshape(found, (len(found), len(slots)))

    def largest(self, change: Array) -> float:
        """A bound on how far a change in the coefficients moves any predictor."""
        curves = np.abs(self.effects(change, self.sets.nodes)).max(axis=1)
        return float((np.abs(self.x @ change[self.fixed]) + np.abs(self.z) @ curves).max())

    def refined(self, coef: Array) -> PartialLikelihood:
        """The same with periods that are short enough for these coefficients; itself if they
        are."""
        if not self.curves:
            return self
        sizes = np.abs(self.z).max(axis=0)[:, None]
        extremes = sizes * self.effects(coef, np.arange(len(self.times)))
        waiting, periods = list(self.sets.periods), list[Period]()
        while waiting:
            period = waiting.pop(0)
            if len(waiting) + len(periods) < _MOST_PERIODS and period.error(extremes) > _ERROR:
                waiting += period.halves(self.times, self.indices)
            else:
                periods.append(period)
        if len(periods) == len(self.sets.periods):
            return self
        other = copy.copy(self)
        other.sets = RiskSets(self.timeline, periods)
        return other

    def at(self, coef: Array) -> Hazards:
        sets, eta = self.sets, self.x @ coef[self.fixed] + self.offset
        predictors = eta.take(sets.rows)
        for column, values in zip(self.z.T, self.effects(coef, sets.nodes)):
            predictors += column.take(sets.rows) * np.repeat(values, np.diff(sets.edges))
        values = np.exp(predictors, out=predictors)
        if (self.weights != 1).any():
            values *= self.weights.take(sets.rows)
        events = self.timeline.events
        observed = self.weights[events] @ (self.own @ coef + self.offset[events])
        return Hazards(self, Risks(sets, values), float(observed))


@dataclass(frozen=True)
class Hazards:
    """The likelihood at one point, where the events' own predictors add up to `observed`.

    A *shift* is a change in the rows' predictors that is the same at all times, as a frailty is.
    """

    model: PartialLikelihood
    risks: Risks
    observed: float

    def shifted(self, shift: Array) -> Hazards:
        model, sets = self.model, self.model.sets
        risks = Risks(sets, self.risks.values * np.exp(shift).take(sets.rows))
        return Hazards(model, risks, self.observed + float(self.counts @ shift))

    @cached_property
    def counts(self) -> Array:
        """Each row's weighted number of events."""
        found, events = np.zeros(len(self.model.weights)), self.model.timeline.events
        found[events] = self.model.weights[events]
        return found

    @cached_property
    def sizes(self) -> Array:
        """The total risk at each event."""
        return self.risks.sums(np.ones(len(self.model.weights)))

    @cached_property
    def value(self) -> float:
        return self.observed - float(self.model.timeline.weights @ np.log(self.sizes))

    @cached_property
    def increments(self) -> Array:
        """Those of the cumulative baseline hazard."""
        return self.model.timeline.weights / self.sizes

    @cached_property
    def expected(self) -> Array:
        """Each row's expected `counts`. Their difference is the gradient in a shift."""
        return np.maximum(self.risks.totals(self.increments), 0)

    def averages(self, x: Array) -> Array:
        """The risk sets' means of some of the rows' columns."""
        return (self.risks.sums(x).T / self.sizes).T

    def compensators(self, x: Array) -> Array:
        """For each row, the events' columns summed over its expected counts."""
        return self.risks.totals((x.T * self.increments).T)

    def martingales(self, x: Array) -> Array:
        """The same over its observed counts, less that."""
        found, timeline = -self.compensators(x), self.model.timeline
        found[timeline.events] += (timeline.over_ties(x).T * self.counts[timeline.events]).T
        return found

    def curvature(self, shifts: Array) -> Array:
        """Minus the Hessian in a shift, times some."""
        return (shifts.T * self.expected).T - self.compensators(self.averages(shifts))

    @cached_property
    def means(self) -> Array:
        """The risk sets' (E, P) means of the model matrix."""
        model = self.model
        x, z = np.hsplit(self.averages(model.covariates), [len(model.fixed)])
        return model.columns(x, z)

    @cached_property
    def gradient(self) -> Array:
        timeline = self.model.timeline
        return self.counts[timeline.events] @ self.model.own - timeline.weights @ self.means

    @cached_property
    def squares(self) -> Array:
        """The model matrix's cross-products, weighted by the expected counts."""
        model, fixed = self.model, self.model.fixed
        found = np.empty((model.matrix.width,) * 2)
        found[np.ix_(fixed, fixed)] = (model.x.T * self.expected) @ model.x
        for j, (own, column) in enumerate(zip(model.slices, model.z.T)):
            right = model.covariates[:, : len(fixed) + j + 1]
            sums = self.averages(right * column[:, None]) * model.timeline.weights[:, None]
            found[own, fixed] = model.heights[j].T @ sums[:, : len(fixed)]
            found[fixed, own] = found[own, fixed].T
            for other, products, heights in zip(model.slices, sums.T[len(fixed) :], model.heights):
                found[own, other] = (model.heights[j].T * products) @ heights
                found[other, own] = found[own, other].T
        return found

    @cached_property
    def information(self) -> Array:
        root = self.means * np.sqrt(self.model.timeline.weights)[:, None]
        return (self.squares + self.squares.T) / 2 - root.T @ root

    @cached_property
    def across(self) -> Array:
        """Minus the (n, P) Hessian in a shift and the coefficients."""
        model, found = self.model, -self.compensators(self.means)
        found[:, model.fixed] += model.x * self.expected[:, None]
        for own, column, heights in zip(model.slices, model.z.T, model.heights):
            found[:, own] += column[:, None] * self.compensators(heights)
        return found

    @cached_property
    def schoenfeld(self) -> Array:
        """Each event's row of the model matrix, less its risk set's mean."""
        return self.model.own - self.model.timeline.over_ties(self.means)

    @property
    def scores(self) -> Array:
        """Each row's share of the gradient (Lin and Wei 1989)."""
        found, events = -self.across, self.model.timeline.events
        found[events] += self.schoenfeld * self.counts[events, None]
        return found
