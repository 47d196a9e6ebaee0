"""The baseline hazard, and the errors of the cumulative hazards that are built on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.hazards.fitting import point_at
from semivc.engine.hazards.point import Point
from semivc.inference.curves import Smoothness
from semivc.inference.errors.clustering import weighted_scores
from semivc.inference.record import Fit
from semivc.smoothing.matrix import ModelMatrix


def coefficients(fit: Fit) -> Array:
    return np.concatenate([fit.params, *(curve.coef for curve in fit.curves)])


def fitted_point(design: Design, fit: Fit) -> Point:
    """The likelihood at a fit's estimates."""
    x, terms = design.x, design.terms
    bases = [fit.curves[terms.curve_index.index(i)].basis for i in range(len(terms.domains))]
    matrix = ModelMatrix(x.constant, x.varying, x.index, terms.curve_index, bases)
    return point_at(design, matrix, coefficients(fit), fit.variances.cov_re)


@dataclass(frozen=True)
class Baseline:
    """Breslow's estimate with Efron's rule, for a row at its stratum's mean covariates.

    Attributes
    ----------
    times, strata, increments : (slots,) arrays
        Each time of an event within a stratum, and the step in the cumulative hazard.
    points, effects : (curves, slots) arrays
        The curves over follow-up: their indices, and their values.
    levels, centres, starts, ends : arrays
        For each stratum: the mean of the rest of the predictor, the means of those curves'
        covariates, and the first and last time at which any row was seen.
    """

    times: Array
    strata: Array
    increments: Array
    points: Array
    effects: Array
    levels: Array
    centres: Array
    starts: Array
    ends: Array

    @classmethod
    def of(cls, design: Design, point: Point) -> Baseline:
        assert design.survival is not None
        model, hazards, timeline = point.model, point.hazards, point.model.timeline
        if point.mode is not None:  # The mean of a frailty's exponential is above that of its mode.
            hazards = hazards.shifted(point.mode.variances / 2)
        count, ends = len(model.fixed), np.zeros(len(design.survival.strata))
        np.maximum.at(ends, design.survival.strata.codes, design.endog)
        starts, entry = ends.copy(), design.survival.entry
        np.minimum.at(starts, design.survival.strata.codes, 0 if entry is None else entry)
        domains = (design.terms.domains[design.terms.curve_index[j]] for j in model.curves)
        points = [domain.points(design.x.index)[timeline.heads] for domain in domains]
        return cls(
            model.times,
            timeline.strata,
            np.bincount(timeline.slots, hazards.increments),
            np.reshape(points, (len(points), len(model.times))),
            model.effects(point.coef, np.arange(len(model.times))),
            model.centres[:, :count] @ point.coef[model.fixed] + model.centres[:, -1],
            model.centres[:, count:-1],
            starts,
            ends,
        )

    def unseen(self, strata: Array, times: Array) -> Array:
        """Marks the (rows, times) before or after anyone in their stratum was followed."""
        return (times < self.starts[strata, None]) | (times > self.ends[strata, None])

    def slots(self, stratum: int) -> slice:
        return slice(*np.searchsorted(self.strata, [stratum, stratum + 1]).tolist())

    def ratios(self, stratum: int, z: Array) -> Array:
        """What the curves over follow-up multiply a stratum's hazard by, in each of its slots."""
        return np.exp((z - self.centres[stratum]) @ self.effects[:, self.slots(stratum)])

    def cumulative(self, stratum: int, z: Array, eta: Array, times: Array) -> Array:
        """The (rows, times) cumulative hazards of rows that differ only in `eta`, which is the
        predictor without those curves."""
        own = self.slots(stratum)
        sums = np.cumsum(np.append(0, self.increments[own] * self.ratios(stratum, z)))
        passed = np.searchsorted(self.times[own], times, "right")
        return np.outer(np.exp(eta - self.levels[stratum]), sums[passed])


@dataclass(frozen=True)
class HazardErrors:
    """Those of a log cumulative hazard: the baseline's own, and the coefficients' by the delta
    method (Andersen and Gill 1982). If `robust`, both come from the clusters' influence."""

    design: Design
    fit: Fit
    point: Point
    baseline: Baseline
    robust: bool

    @cached_property
    def _influence(self) -> Array:
        """Each row's on the coefficients."""
        point, tuning, cov = self.point, self.fit.procedure.tuning, self.fit.uncertainty.model_cov
        assert isinstance(tuning, Smoothness)
        noise = tuning.problem.scale or 1
        return point.scores @ (
            linalg.pseudo_inverse(point.information) if cov is None else cov / noise
        )

    def _shared(self, stratum: int, z: Array, times: Array) -> tuple[Array, Array, Array]:
        """What does not depend on the rest of a row: the (times, P) derivative in the coefficients,
        the baseline's variance, and its (times, P) covariance with the coefficients."""
        hazards, mode, model = self.point.hazards, self.point.mode, self.point.model
        slots, own = model.timeline.slots, self.baseline.slots(stratum)
        ratios = np.zeros(len(model.times))
        ratios[own] = self.baseline.ratios(stratum, z)
        # What an event adds to each logarithm, for a unit of its weight.
        steps = (ratios[slots] / hazards.sizes)[:, None] * (model.times[slots, None] <= times)
        steps /= np.maximum(model.timeline.weights @ steps, 1e-300)
        shares, centred = (
            steps * model.timeline.weights[:, None],
            z - self.baseline.centres[stratum],
        )
        columns = model.columns(0 * model.x[:1], np.tile(centred, (len(slots), 1)))
        slopes, variance = shares.T @ (columns - hazards.means), (shares * steps).sum(axis=0)
        if mode is not None:  # The baseline falls as the effects of those at risk rise.
            pull = -(mode.matrix.T @ hazards.compensators(steps))
            shifts = mode.matrix @ (solved := mode.solve(pull))
            slopes -= shifts.T @ hazards.across
            variance, steps = (
                variance + (pull * solved).sum(axis=0),
                steps - hazards.averages(shifts),
            )
        if not self.robust:
            return slopes, variance, np.zeros(slopes.shape)
        assert self.fit.procedure.options is not None
        influence = hazards.martingales(steps)
        weighted = weighted_scores(self.design, self.fit.procedure.options, influence)
        return slopes, (weighted * influence).sum(axis=0), weighted.T @ self._influence

    def __call__(self, stratum: int, z: Array, rows: Array, times: Array) -> tuple[Array, Array]:
        """The (rows, times) errors and bias corrections, for `rows` of the model matrix."""
        model, joint = self.point.model, self.fit.uncertainty
        own = np.zeros(rows.shape)
        own[:, model.fixed] = rows[:, model.fixed] - model.centres[stratum, : len(model.fixed)]
        runs = linalg.runs(len(times), 4_000_000 // max(self.design.nobs, model.sets.mix.shape[1]))
        parts = zip(*(self._shared(stratum, z, times[run]) for run in runs))
        slopes, variance, across = map(np.concatenate, parts)
        variance += linalg.quadratic_rows(slopes, joint.cov) + 2 * (slopes * across).sum(axis=1)
        variance = variance + 2 * own @ (slopes @ joint.cov + across).T
        variance += linalg.quadratic_rows(own, joint.cov)[:, None]
        return np.sqrt(np.maximum(variance, 0)), (own @ joint.shift)[:, None] + slopes @ joint.shift
