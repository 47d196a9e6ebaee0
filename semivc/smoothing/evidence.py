"""What the data say about one smooth's wiggles, by which rival priors for them are weighed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array

# A grid of prior variances, relative to the noise in the best determined wiggle.
_STEP = 0.8
_VARIANCES = np.exp(np.arange(-4.2, 26, _STEP))


@dataclass(frozen=True)
class Rivals:
    """Priors t R R' for the wiggles: each root R with its prior `odds`, on a grid of `scales` t.

    `deviances` are REML's, less that of no wiggles. `masses` are the prior's for t, which is
    uniform in the logarithm of one plus the degrees of freedom. All three are (rivals, grid).
    `unseen` has a column for each wiggle that is zero at every row, as between few visits, and
    `fitted` is the root of the prior that the curve takes, if that is not the first rival.
    """

    roots: Array | Sequence[Array]
    odds: Array
    scales: Array
    deviances: Array
    masses: Array
    unseen: Array | None = None
    fitted: Array | None = None

    @cached_property
    def best(self) -> tuple[Array, Array]:
        """Each rival's least deviance, and the t that gives it."""
        at = np.arange(len(self.odds)), self.deviances.argmin(axis=1)
        return self.deviances[at], self.scales[at]

    @cached_property
    def _posterior(self) -> Array:
        likelihood = np.exp((self.deviances.min() - self.deviances) / 2)
        weights = self.odds[:, None] * self.masses * likelihood
        return weights / weights.sum()

    @property
    def weights(self) -> Array:
        """The rivals' probabilities, none of which has underflowed."""
        return self._posterior.sum(axis=1) + 1e-300

    def mixed(self, scales: Array) -> Array:
        """A root of the sum of the rivals' priors, each with its own t."""
        widths = [root.shape[1] for root in self.roots]
        sizes = np.repeat(np.sqrt(scales), widths)
        return linalg.compress((np.concatenate(self.roots, axis=1) * sizes).T[sizes > 0]).T

    def mean(self) -> Array:
        """A root of the posterior mean of the prior's covariance.

        Unlikely rivals could do anything where no row sees it. So the `unseen` wiggles follow
        the others as they do under the prior that the curve is `fitted` with.
        """
        root = self.mixed((self._posterior * self.scales).sum(axis=1))
        if self.unseen is None:
            return root
        fitted = self.fitted
        if fitted is None:
            own = self.masses[0] * np.exp((self.deviances[0].min() - self.deviances[0]) / 2)
            fitted = self.roots[0] * np.sqrt(own @ self.scales[0] / own.sum())
        axes = np.linalg.qr(np.linalg.solve(fitted, self.unseen))[0]
        gaps = fitted @ axes
        seen = root - gaps @ (axes.T @ np.linalg.solve(fitted, root))
        return linalg.compress(np.hstack([seen, gaps]).T).T

    def upper(self, excess: float) -> Array:
        """The same with each t at its upper limit, where the deviance has this `excess`."""
        beyond = self.deviances - self.best[0][:, None] - excess
        rivals, end = np.arange(len(beyond)), beyond.shape[1] - 1
        last = end - (beyond[:, ::-1] < 0).argmax(axis=1)
        inside, outside = beyond[rivals, last], beyond[rivals, np.minimum(last + 1, end)]
        onward = np.divide(inside, inside - outside, out=np.zeros(len(last)), where=last < end)
        return self.mixed(self.weights * self.scales[rivals, last] * np.exp(_STEP * onward))


@dataclass(frozen=True)
class WiggleEvidence:
    """The wiggles' information and score, with the model's other terms integrated out.

    `variances` are the wiggles' under the prior that was fitted, and `edf` their degrees of
    freedom in that fit.
    """

    information: Array
    score: Array
    variances: Array
    edf: float

    @classmethod
    def of(
        cls, inner: Array, gram: Array, coef: Array, ridge: Array, own: Array, noise: float
    ) -> WiggleEvidence:
        """For the wiggles marked as `own`, from the penalised equations' inverse and estimates.

        The information is the precision less the ridge, but that would cancel for a straight fit.
        """
        precision, hat = linalg.inverse(inner[np.ix_(own, own)])[0], inner[own] @ gram[:, own]
        information = precision @ hat / noise
        score, edf = precision @ coef[own] / noise, float(np.trace(hat))
        return cls((information + information.T) / 2, score, noise / ridge[own], edf)

    def _grids(self, roots: Array) -> tuple[Array, Array, Array]:
        sizes, axes = spectral.eigh(linalg.transpose(roots) @ self.information @ roots)
        squares = ((self.score @ roots)[:, None] @ axes) ** 2 * (sizes[:, None] > 0)
        scales = _VARIANCES / np.maximum(sizes[:, -1:], 1e-200)
        left = 1 / (1 + scales[:, :, None] * np.maximum(sizes, 0)[:, None])
        ones = np.ones(sizes.shape[1])
        deviances = -np.log(left) @ ones - scales * (left @ linalg.transpose(squares))[:, :, 0]
        shares = 1 - left  # of a degree of freedom each
        return scales, deviances, (shares * left) @ ones / (1 + shares @ ones) + 1e-300

    def judge(self, roots: Array | Sequence[Array], odds: Array) -> Rivals:
        """The evidence for each of a stack of priors, or of a list of unequal widths."""
        if isinstance(roots, np.ndarray):
            return Rivals(roots, odds, *self._grids(roots))
        return Rivals(roots, odds, *np.hstack([self._grids(root[None]) for root in roots]))

    def unseen(self) -> Array:
        """The combinations of the wiggles on which there is no information."""
        scaled, scale = linalg.unit_diagonal(self.information)
        values, vectors = spectral.eigh(scaled)
        return scale[:, None] * vectors[:, values < linalg.SINGULAR]

    def fitted(self) -> Rivals:
        """The evidence for multiples of the fitted prior alone."""
        return self.judge(np.diag(np.sqrt(self.variances))[None], np.ones(1))
