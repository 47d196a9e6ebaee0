"""What the data say about one smooth's wiggles, by which rival priors for them are weighed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.linalg import Array

# A search grid of prior variances, relative to the noise in the best determined wiggle.
_VARIANCES = np.exp(np.arange(-1, 26, 0.8))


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
    def of(cls, inner: Array, coef: Array, ridge: Array, noise: float) -> WiggleEvidence:
        """From the wiggles' block of the inverse penalised equations, and their estimates."""
        precision, edf = linalg.inverse(inner)[0], float((1 - ridge * np.diag(inner)).sum())
        information = precision - np.diag(ridge)
        return cls(information / noise, precision @ coef / noise, noise / ridge, edf)

    def judge(self, roots: Array) -> tuple[Array, Array]:
        """For a stack of priors t R R', each one's least REML deviance and the t that gives it."""
        sizes, axes = spectral.eigh(linalg.transpose(roots) @ self.information @ roots)
        squares = ((self.score @ roots)[:, None] @ axes) ** 2
        scales = _VARIANCES / np.maximum(sizes[:, -1:], 1e-200)
        spread = 1 + scales[:, :, None] * np.maximum(sizes, 0)[:, None]
        deviances = np.log(spread).sum(axis=2) - scales * (squares / spread).sum(axis=2)
        best = np.arange(len(roots)), deviances.argmin(axis=1)
        return deviances[best], scales[best]


def posterior(deviances: Array, odds: Array) -> Array:
    """The probabilities of rival priors."""
    weights = odds * np.exp((deviances.min() - deviances) / 2)
    return weights / weights.sum()
