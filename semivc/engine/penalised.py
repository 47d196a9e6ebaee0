"""Penalised normal equations, with each term's smoothness chosen by REML."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.engine.coordinates import Coordinates
from semivc.engine.working import NormalEquations, Solution, WorkingModel
from semivc.smoothing.penalty import RidgeProblem
from semivc.smoothing.smooth import Smooth

# A band's centre has this many times the wiggles' degrees of freedom, and this many more.
_BAND_FACTOR, _BAND_EXTRA = 1.4, 2.5
# An uneven design forgoes this share of the gain, which would go to swings in its gaps.
_FORGONE = 0.4
# A penalty is plausible if its REML deviance is within this of the least.
_PLAUSIBLE = 4.0
# The share of the prior's bias variance that a band allows for. The prior's rough part, which
# dominates between visits, is there for kinks, and few curves have one in every gap.
_BIAS_SHARE = 0.3


def ridge_problem(normal: NormalEquations, space: Coordinates) -> RidgeProblem:
    """The normal equations in coordinates where the penalty is a ridge."""
    gram, score = linalg.congruent(space.matrix.T, normal.gram), space.matrix.T @ normal.score
    return RidgeProblem(gram, score, normal.total, normal.df, space.groups, normal.scale)


class PenalisedSolver:
    """Solves the penalised normal equations, keeping the penalties as the next start.

    Parameters
    ----------
    penalty : float or None
        A fixed penalty relative to each term's information, or None for REML.
    """

    def __init__(self, space: Coordinates, penalty: float | None = None) -> None:
        self.space = space.subset(space.order < 2) if penalty == np.inf else space
        self.lines, self.penalty = space.lines, penalty
        self.log_penalty: Array | None = None
        self.inflated_scale: float | None = None

    def __call__(self, normal: NormalEquations, linear: WorkingModel | None = None) -> Solution:
        space, to = self.space, self.space.matrix
        self.problem = ridge_problem(
            replace(normal, scale=self.inflated_scale or normal.scale), space
        )
        gram = self.problem.gram
        if self.penalty is None:
            self.log_penalty = self.problem.tune(self.log_penalty)
        else:
            self.log_penalty = np.full(len(space.groups), np.log(max(self.penalty, 1e-300)))
        self.ridge = self.problem.diagonal(self.log_penalty)
        self.inner = linalg.inverse(gram + np.diag(self.ridge))[0]
        self.shares = shares = 1 - self.ridge * np.diag(self.inner)
        bread = linalg.congruent(to, self.inner)
        curve_edf = np.bincount(space.owner + 1, shares)[1:]
        coef = self.inner @ self.problem.score
        # A step of refinement, for covariates whose mean dwarfs their spread.
        coef += self.inner @ (self.problem.score - gram @ coef - self.ridge * coef)
        return Solution(to @ coef, bread, bread, float(shares.sum()), curve_edf)

    def bias_cov(self) -> Array:
        """The variance of the smoothing bias, were the curves drawn from the penalty's prior."""
        half = self.space.matrix @ self.inner
        return (half * self.ridge) @ half.T

    def spectra(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each penalised curve: its coordinates, and the information and squared score of
        its components, roughest first, net of the unpenalised terms."""
        gram, score, free = self.problem.gram, self.problem.score, self.space.order < 2
        lines = linalg.inverse(gram[np.ix_(free, free)])[0]
        rest = score - gram @ self.inner @ score
        for own in map(self.space.wiggles, self.space.penalised):
            across = gram[np.ix_(own, free)]
            block = gram[np.ix_(own, own)] - across @ lines @ across.T
            sizes, axes = np.linalg.eigh(block)
            own_score = rest[own] + block @ (self.inner[own] @ score)
            yield own, np.maximum(sizes, 1e-14 * sizes[-1]), (axes.T @ own_score) ** 2

    def _loosened(self, noise: float, bases: Sequence[Smooth]) -> Array:
        """The penalty of a band's centre.

        REML trades bias against variance, and may flatten a curve altogether, so a band around
        its estimate would miss. The centre gets more degrees of freedom than the estimate, and
        than the roughest fit that REML finds plausible.
        """
        ridge = self.ridge.copy()
        for j, (own, sizes, squares) in zip(self.space.penalised, self.spectra()):
            trial = np.geomspace(1e-11, 1, 200) * sizes[-1]
            total = sizes + trial[:, None]
            edf, current = (sizes / total).sum(axis=1), self.shares[own].sum()
            wanted = _BAND_FACTOR * current + _BAND_EXTRA
            if self.penalty is None:
                deviance = (np.log(total / trial[:, None]) - squares / total / noise).sum(axis=1)
                lowest = np.minimum.accumulate(deviance)
                roughest = np.interp(-lowest[-1] - _PLAUSIBLE, -lowest, edf)
                wanted = max(wanted, _BAND_FACTOR * roughest + 1)
            wanted -= _FORGONE * bases[j].unevenness * (wanted - current)
            wanted = min(wanted, edf[0] - 0.25)
            before, after = np.exp(np.interp([-current, -wanted], -edf, np.log(trial)))
            # Every direction is loosened alike, and none stays stiffer than an even penalty.
            alike = min(after / before, 1) if np.ptp(ridge[own]) else 1
            ridge[own] = np.minimum(ridge[own] * alike, after)
        return ridge

    def undersmoothed(self, noise: float, bases: Sequence[Smooth]) -> tuple[Array, Array]:
        """The map from the curves' scores to curves flexible enough to have little bias, and the
        covariance of the bias that is left, which matters where data are lacking."""
        space, ridge = self.space, self._loosened(noise, bases)
        curves = space.owner >= 0
        to = space.matrix[(~curves).sum() :, curves]
        half = to @ linalg.inverse((self.problem.gram + np.diag(ridge))[np.ix_(curves, curves)])[0]
        pull = ridge**2 / np.maximum(self.ridge, 1e-300) * (self.penalty is None)
        return half @ to.T, _BIAS_SHARE * noise * (half * pull[curves]) @ half.T
