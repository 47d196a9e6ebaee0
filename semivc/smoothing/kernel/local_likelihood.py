"""Local maximum likelihood (Zhang 2011, equations 2.1 and 2.2), many windows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semivc.core import linalg, progress
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.errors import EstimationError
from semivc.smoothing.kernel.kernels import Kernel

# Speed only: windows times rows in one batch, which then stays in the cache.
_BATCH_CELLS = 40_000
# These bound the path to a maximum, and not where it lies.
_ITERATIONS, _LONGEST_STEP = 200, 5.0


@dataclass(frozen=True)
class LocalFits:
    """Converged fits at neighbouring points, which share one set of rows and columns.

    Attributes
    ----------
    points : slice
        Which of the requested points these are.
    rows : (r,) array
        The rows in the window of any of them.
    columns : (r, d) array
        Local constants, curves, and curves times the distance from a common point, centred.
    coef, inverse : (g, d) and (g, d, d) arrays
        Estimates and inverse information matrices.
    level_bread : (g, k, d) array
        The map from a score to the local constants.
    weight, score : (g, r) arrays
        Each row's share of the information and of the score.
    values : (g, k + p) array
        The local constants and the curves at the points.
    separated : (g,) array
        Windows where the likelihood had no maximum, and the response was shrunk.
    """

    points: slice
    rows: Array
    columns: Array
    coef: Array
    inverse: Array
    level_bread: Array
    weight: Array
    score: Array
    values: Array
    separated: Array


@dataclass(frozen=True)
class LocalLikelihood:
    """A generalised model whose first `n_level` columns are locally constant, the rest linear."""

    u: Array
    x: Array
    y: Array
    weights: Array
    offset: Array
    family: Family
    kernel: Kernel
    n_level: int = 0

    def windows(self, at: Array, bandwidth: float) -> Iterator[LocalFits]:
        """Fit at sorted points."""
        order = np.argsort(self.u)
        low = np.searchsorted(self.u[order], at - bandwidth * self.kernel.radius)
        high = np.searchsorted(self.u[order], at + bandwidth * self.kernel.radius, side="right")
        unit, k = min(bandwidth, np.ptp(self.u)), self.n_level
        flat, sloped = linalg.centring(self.x), linalg.centring(self.x[:, k:])
        width = self.x.shape[1]
        start = 0
        while start < len(at):
            progress.tick()
            near = int(np.searchsorted(at, at[start] + 1.5 * unit, side="right"))
            stop = min(near, start + max(8, _BATCH_CELLS // max(high[near - 1] - low[start], 1)))
            points, rows = slice(start, stop), order[low[start] : high[stop - 1]]
            centre, u, x = at[points].mean(), self.u[rows], self.x[rows, k:] @ sloped
            columns = np.column_stack([self.x[rows] @ flat, x * ((u - centre) / unit)[:, None]])
            closeness = self.kernel((u - at[points, None]) / bandwidth)
            coef, inverse, weight, score, separated = self._fit(rows, columns, closeness)
            values = coef[:, :width] @ flat.T
            values[:, k:] += coef[:, width:] @ sloped.T * ((at[points] - centre) / unit)[:, None]
            bread = flat[:k] @ inverse[:, :width]
            yield LocalFits(
                points, rows, columns, coef, inverse, bread, weight, score, values, separated
            )
            start = stop

    def fit(self, at: Array, bandwidth: float) -> tuple[Array, Array]:
        """The (points, k + p) estimates, and which windows were separated."""
        points, back = np.unique(at, return_inverse=True)
        parts = [(w.values, w.separated) for w in self.windows(points, bandwidth)]
        values, separated = (np.concatenate(column)[back] for column in zip(*parts))
        return values, separated

    def _fit(self, rows: Array, columns: Array, closeness: Array) -> list[Array]:
        prior = closeness * self.weights[rows]
        y = np.broadcast_to(self.y[rows], prior.shape)
        *result, done = self._score(columns, prior, y, self.offset[rows], patience=15)
        if not done.all():
            # Clogg et al. (1991): a few pseudo-observations at the overall mean response.
            trials = prior[~done].sum(axis=1, keepdims=True) / self.kernel(np.zeros(1))
            share = columns.shape[1] / 2 / (trials + columns.shape[1] / 2)
            shrunk = (1 - share) * y[~done] + share * np.average(self.y, weights=self.weights)
            *again, settled = self._score(
                columns, prior[~done], shrunk, self.offset[rows], _ITERATIONS
            )
            if not settled.all():
                raise EstimationError(
                    "The local likelihood did not converge in some windows. Use a larger "
                    "bandwidth, the family's usual link, or the default method."
                )
            for whole, part in zip(result, again):
                whole[~done] = part
        return [*result, ~done]

    def _score(
        self, columns: Array, prior: Array, y: Array, offset: Array, patience: int
    ) -> list[Array]:
        """Fisher scoring in every window; the last array says which ones converged.

        A window that still takes long steps after `patience` of them is given up as separated.
        """
        d = columns.shape[1]
        i, j = np.triu_indices(d)
        products = columns[:, i] * columns[:, j]
        inside, idle = prior > 0, self.family.start(self.y).mean()
        unit = 1.0 if self.family.known_scale else max(abs(idle), 1.0)
        eta = np.where(inside, self.family.start(y), idle)
        coef, gram = np.zeros((len(prior), d)), np.zeros((len(prior), d, d))
        weight, score = np.zeros(prior.shape), np.zeros(prior.shape)
        done, live = np.zeros(len(prior), bool), np.arange(len(prior))
        last, gain = np.zeros(prior.shape), np.ones(len(prior))
        for count in range(_ITERATIONS):
            residual, w, _slope = self.family.working(y[live], eta[live])
            valid = np.isfinite(w * residual).all(axis=1)
            live, residual, w = live[valid], residual[valid], w[valid] * prior[live[valid]]
            gram[live[:, None], i, j] = gram[live[:, None], j, i] = w @ products
            target = (w * (eta[live] - offset + residual)) @ columns
            inverse = linalg.generalized_inverse(gram[live])[0]
            coef[live] = np.einsum("gab,gb->ga", inverse, target)
            updated = np.where(inside[live], coef[live] @ columns.T + offset, idle)
            step = updated - eta[live]
            weight[live], score[live] = w, w * (residual - step)
            size = np.abs(step).max(axis=1, initial=0) / unit
            # Full steps overshoot where weights are nearly zero, or the link is not canonical.
            previous = (w * last[live] ** 2).sum(axis=1) + 1e-300
            repeated = (w * step * last[live]).sum(axis=1) / previous
            repeated[np.abs(repeated) < 0.3] = 0.3  # no oscillation: return to full steps
            gain[live] = np.clip(gain[live] / np.maximum(1 - repeated, 0.7), 0.05, 1)
            eta[live] += step * np.minimum(gain[live], _LONGEST_STEP / (size + 1e-300))[:, None]
            last[live], done[live] = step, size < 1e-6
            hopeless = (size > 0.05) & (count >= patience) & self.family.support.discrete
            live = live[~(done[live] | hopeless)]
            if not len(live):
                break
        return [coef, linalg.generalized_inverse(gram)[0], weight, score, done]
