"""Means or contrasts as numbers: estimates, gradients, and whether the data determine them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.formula.design.aliases import ROUNDING
from semivc.formula.recipe import covariates
from semivc.inference import bands
from semivc.inference.contrasts import Contrasts, joint_cov
from semivc.inference.means import OtherPredictors, response_mean
from semivc.results.fitted import Fitted
from semivc.results.margins.scenarios import Scenario


def _shared(weights: sparse.csr_matrix, points: Array) -> Array | None:
    """The one point that the rows of each sum have; None unless every sum has only one."""
    first = points[weights.indices[weights.indptr[:-1]]]
    same = np.array_equal(first.repeat(np.diff(weights.indptr), axis=0), points[weights.indices])
    return first if same else None


@dataclass(frozen=True)
class Estimates:
    """Some `Contrasts`, which are numbers even where they mean nothing.

    Attributes
    ----------
    defects, sizes : (rows, aliases) arrays
        How much of each dropped column a row needs, and the size of the terms in that. They can
        cancel, so two means may have a difference though neither can be estimated.
    lacking : array
        Marks the rows that have no value in any sum.
    """

    contrasts: Contrasts
    defects: Array
    sizes: Array
    lacking: Array

    @classmethod
    def of_rows(cls, fitted: Fitted, rows: Scenario) -> tuple[Estimates, Covariates]:
        """Each row's linear predictor, and its covariates."""
        fit, terms, recipe = fitted.fit, fitted.terms, rows.recipe
        x = covariates(recipe.layout, rows.values, rows.nobs, rows.random)
        matrix = bands.predictor_contrast(fit, x, terms)
        matrix = np.pad(matrix, ((0, 0), (0, len(joint_cov(fit)) - matrix.shape[1])))
        if fit.level is not None:
            matrix[:, -1] = 1
        eta, places = bands.linear_predictor(fit, x, terms), bands.places(fit, x, terms)
        gaps = [alias.gap(rows.values, rows.nobs) for alias in recipe.aliases]
        defects, sizes = np.array(gaps, float).reshape(-1, 2, rows.nobs).transpose(1, 2, 0)
        found = Contrasts(fit, eta, matrix, places)
        return cls(found, defects, sizes, np.zeros(rows.nobs, bool)), x

    @property
    def inestimable(self) -> Array:
        """Marks those that need an empty cell."""
        return np.any(np.abs(self.defects) > ROUNDING * self.sizes, axis=1)

    @property
    def known(self) -> Array:
        return ~(self.inestimable | self.lacking)

    def combined(self, weights: sparse.csr_matrix) -> Estimates:
        """Weighted sums of the rows."""
        own, size = self.contrasts, abs(weights)
        points = [_shared(weights, at) for at in own.places]
        places = [at for at in points if at is not None]
        matrix = weights @ own.matrix
        # What cancels must be zero, or it would decide where degrees of freedom come from.
        sizes = np.abs(own.matrix)
        for rows in linalg.chunks(*matrix.shape):
            matrix[rows][np.abs(matrix[rows]) < 1e-12 * (size[rows] @ sizes)] = 0
        found = Contrasts(
            own.fit, weights @ own.estimate, matrix, places if len(places) == len(points) else ()
        )
        return Estimates(found, weights @ self.defects, size @ self.sizes, size @ self.lacking > 0)

    def less_thresholds(self) -> Estimates:
        """An ordinal predictor less the mean threshold, without which its origin is arbitrary."""
        own, fit = self.contrasts, self.contrasts.fit
        cuts, matrix = [c.estimate for c in fit.variances.family_params], own.matrix.copy()
        matrix[:, len(fit.uncertainty.cov) + np.arange(len(cuts))] -= 1 / len(cuts)
        return replace(
            self, contrasts=replace(own, estimate=own.estimate - np.mean(cuts), matrix=matrix)
        )

    def on_response(
        self, fitted: Fitted, random: Array | None, others: OtherPredictors
    ) -> Estimates:
        """The mean at each predictor, or each category's probability, which moves slowest."""
        own, fit = self.contrasts, fitted.fit
        value, slope, extra = response_mean(fit, fitted.state.family, own.estimate, random, others)
        matrix, start = slope.T[:, :, None] * own.matrix, len(fit.uncertainty.cov)
        matrix[:, :, start : start + extra.shape[2]] += extra.swapaxes(0, 1)
        rows = np.tile(np.arange(len(value)), value.shape[1])
        places = [at[rows] for at in own.places]
        found = Contrasts(fit, value.T.ravel(), matrix.reshape(len(rows), -1), places)
        # Past a non-linear link nothing cancels.
        none = np.zeros((len(rows), 0))
        return Estimates(found, none, none, ~self.known[rows])

    def take(self, rows: Array) -> Contrasts:
        """Some of the contrasts."""
        whole = np.array_equal(rows, np.arange(len(self.lacking)))  # Many pairs are worth no copy.
        return self.contrasts if whole else self.contrasts.take(rows)
