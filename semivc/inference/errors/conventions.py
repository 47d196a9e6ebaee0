"""The sandwiches of other programs: Stata's, Newey and West's, and a stratified survey's.

Each is the rows' scores S times some matrix K that says which rows may be correlated: S'KS.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.engine.linearisation import Linearisation
from semivc.inference.errors.moments import Moments, sample_moments


def clusterings(design: Design) -> Iterator[Grouping]:
    """The one or two ways in which the errors are clustered."""
    yield Grouping.of(design.clusters)
    if design.second_way is not None:
        yield design.second_way


def stata_correction(design: Design, edf: float) -> tuple[float, float]:
    """CR1's factor on the sandwich, G / (G - 1) (n - 1) / (n - k), and its degrees of freedom.

    As in reghdfe and fixest, G is the lesser of two ways' counts, and k leaves out the fixed
    effects that are nested in some clusters. It does not look for other redundant ones.
    """
    ways, nobs, terms = list(clusterings(design)), design.nobs, design.terms
    if terms.absorbed:
        edf += 1
        for k, factor in enumerate(design.factors):
            if not any(factor.within(way) for way in ways):
                edf += len(factor) - 1
            edf += len(factor) * len(terms.slope_columns(k))
    count, spare = min(map(len, ways)), max(nobs - edf, 1.0)
    df = count - 1.0 if terms.group else spare
    spare = nobs - 1.0 if design.survival else spare  # Stata's stcox has no second factor.
    return count / (count - 1) * (nobs - 1) / spare, df if design.family.linear else np.inf


@dataclass(frozen=True)
class Bartlett:
    """Weights that fall in a line with the time between rows, to zero beyond `lags` periods.

    Attributes
    ----------
    times : Grouping
        The rows' distinct times, in order.
    periods : array
        Those times, counted in periods of `step`.
    """

    times: Grouping
    periods: Array
    step: float
    lags: int

    @classmethod
    def of(cls, design: Design, lags: int | None) -> Bartlett:
        """By default with Newey and West's (1994) number of lags, 4 (T / 100)^(2/9)."""
        assert design.time is not None
        values, codes = np.unique(design.time, return_inverse=True)
        gaps, step = _in_periods(np.diff(values))
        lags = int(4 * (len(values) / 100) ** (2 / 9)) if lags is None else lags
        return cls(Grouping(codes), np.append(0, gaps.cumsum()), step, lags)

    @property
    def df(self) -> float:
        """Those of the t that is nearest to the statistic's distribution (Tukey 1950): the times
        over the sum of the squared weights."""
        squares = 1 + 2 * ((np.arange(1, self.lags + 1) / (self.lags + 1)) ** 2).sum()
        return max((len(self.periods) - 1) / squares, 1.0)

    def weighted(self, sums: Array) -> Array:
        """K times the scores of each time."""
        found = sums.copy()
        for apart in range(1, len(sums)):
            gaps = self.periods[apart:] - self.periods[:-apart]
            if not (weights := np.maximum(1 - gaps / (self.lags + 1), 0)[:, None]).any():
                break
            found[apart:] += weights * sums[:-apart]
            found[:-apart] += weights * sums[apart:]
        return found

    def sandwich(
        self, model: Linearisation, contrasts: Array, groups: Sequence[Array]
    ) -> tuple[Array, Array, tuple[Moments, ...], Array]:
        """Newey and West's (1987) meat, of the scores summed at each time (Driscoll and Kraay
        1998); the contrasts' degrees of freedom, and their groups' moments; and marks for the
        columns whose sums are all zero, as those of one period's dummy are."""
        sums, squares = np.zeros((len(self.times), len(model.gram))), np.zeros(len(model.gram))
        for block in model.clusters.blocks(len(model.gram)):
            scores = (model.rows(block) * block.take(model.resid)).reshape(-1, len(model.gram))
            if model.nuisance is not None:
                scores -= model.nuisance[0][block.rows] @ model.nuisance[1]
            seen, codes = np.unique(self.times.codes[block.rows], return_inverse=True)
            sums[seen] += Grouping(codes).sum(scores)
            squares += np.einsum("nk,nk->k", scores, scores)
        # Where a few times dominate, as at the end of a curve, their squares add to the variance's
        # own error. That is by their kurtosis beyond the normal's.
        own = (sample := sums[:: len(sums) // 20_000 + 1] @ contrasts) ** 2
        excess = (own**2).mean(axis=0) / np.maximum(own.mean(axis=0) ** 2, 1e-300) / 3 - 1
        df = 1 / (1 / self.df + 1.5 * np.maximum(excess, 0) / len(sums))
        moments = sample_moments(sample, groups, len(sums), self.df)
        return sums.T @ self.weighted(sums), df, moments, (sums**2).sum(axis=0) <= 1e-8 * squares


def _in_periods(gaps: Array) -> tuple[Array, float]:
    """The gaps between times in periods, and a period's length.

    That is the longest step that fits in them all, or the usual gap if they are irregular.
    """
    if (gaps % 1 == 0).all() and gaps.min() < 7 * (step := np.gcd.reduce(gaps.astype(np.int64))):
        return gaps / step, float(step)
    # A month is 28 to 33 days between the last working days, and 0.08 or 0.09 of a year.
    steps = gaps / np.mean(gaps[gaps < 1.5 * gaps.min()])
    if np.abs(steps - steps.round()).max() < 0.2:
        return steps.round(), float(gaps.sum() / steps.round().sum())
    return gaps / np.median(gaps), float(np.median(gaps))


@dataclass(frozen=True)
class Strata:
    """The stratum of each cluster that has rows, and how many were `sampled` in each stratum."""

    of_clusters: Grouping
    sampled: Array

    @classmethod
    def of(cls, design: Design) -> Strata:
        """A survey's. Without strata there is one."""
        first = design.clusters.edges[:-1]
        codes = np.zeros(len(first), int) if design.strata is None else design.strata.codes[first]
        strata = Grouping(codes)
        if design.sampled is None:  # Older files did not count the units that have no rows.
            return cls(strata, strata.sizes)
        return cls(strata, design.sampled[first][np.unique(codes, return_index=True)[1]])

    @property
    def df(self) -> int:
        """The design's degrees of freedom: the units that have rows, less their strata."""
        return len(self.of_clusters.codes) - len(self.of_clusters)

    def weighted(self, scores: Array) -> Array:
        """K times the clusters' scores, for units that are drawn with replacement."""
        counts, codes = self.sampled[:, None], self.of_clusters.codes
        means = self.of_clusters.sum(scores) / counts
        return (scores - means[codes]) * (counts / np.maximum(counts - 1, 1))[codes]
