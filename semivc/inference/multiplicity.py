"""Intervals and p-values that hold for a whole family of contrasts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special, stats
from statsmodels.stats.multitest import multipletests

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.inference.contrasts import Contrasts, joint_cov, t_quantile
from semivc.inference.studentised import Studentised

# Where a normal maximum's tail is tabulated. Beyond, it is a fixed multiple of one normal's.
_SIZES = np.linspace(0, 6, 61)
# Random directions, and the groups of them that are averaged. A p-value of 0.05 errs by 0.0003.
_DIRECTIONS, _BINS = 20_000, 500
# The trapezoidal rule over the normal score of an estimated standard deviation.
_SCORES = np.linspace(-9, 7, 129)
_JOINT = ("tukey", "mvt", "band")


@dataclass(frozen=True)
class Maximum:
    """The largest size of some standard normals. `excess` is its tail over one's, at `_SIZES`."""

    excess: Array

    @classmethod
    def _of(cls, tail: Array, count: int) -> Maximum:
        return cls(np.maximum.accumulate(np.clip(tail / (2 * special.ndtr(-_SIZES)), 1, count)))

    @classmethod
    def of_pairs(cls, means: int) -> Maximum:
        """For all the differences of so many independent means: Tukey's studentised range."""
        tail = stats.studentized_range.sf(np.sqrt(2) * _SIZES, means, np.inf)
        return cls._of(tail, means * (means - 1) // 2)

    @classmethod
    def of_contrasts(cls, found: Contrasts, seed: int) -> Maximum:
        """For any correlations. A normal vector is a direction, which is drawn, times a chi
        radius, which is integrated exactly."""
        width = found.matrix.shape[1]
        half = found.matrix @ linalg.root(joint_cov(found.fit)[:width, :width])
        half /= np.maximum(np.linalg.norm(half, axis=1, keepdims=True), 1e-300)
        left, sizes, _ = spectral.svd(half)
        half = (left * sizes)[:, sizes > 1e-4 * sizes.max(initial=0)]
        if half.shape[1] < 2:
            return cls(np.ones(len(_SIZES)))
        noise = np.random.default_rng(seed).standard_normal((_DIRECTIONS, half.shape[1]))
        noise /= np.linalg.norm(noise, axis=1, keepdims=True)
        parts = (noise[rows] @ half.T for rows in linalg.chunks(_DIRECTIONS, len(half)))
        largest = np.sort(np.concatenate([np.abs(part).max(axis=1) for part in parts]))
        radii = _SIZES[:, None] / largest.reshape(_BINS, -1).mean(axis=1)
        return cls._of(special.chdtrc(half.shape[1], radii**2).mean(axis=1), len(half))

    @cached_property
    def _between(self) -> interpolate.PchipInterpolator:
        return interpolate.PchipInterpolator(_SIZES, self.excess)

    def tail(self, size: Array) -> Array:
        """The chance that it exceeds each size."""
        excess = self._between(np.minimum(size, _SIZES[-1]))
        return np.minimum(2 * special.ndtr(-size) * excess, 1)

    def _deviations(self, df: Array) -> tuple[Array, Array]:
        """Values of a standard deviation that is estimated on each `df`, and their weights."""
        unique, places = np.unique(np.minimum(df, 1e8), return_inverse=True)
        halves = special.gammaincinv(unique[:, None] / 2, special.ndtr(_SCORES))
        weights = np.exp(-(_SCORES**2) / 2)
        return np.sqrt(2 * halves / unique[:, None])[places], weights / weights.sum()

    def t_tail(self, size: Array, df: Array) -> Array:
        """The same once it is divided by one estimated standard deviation: the multivariate t."""
        found = np.empty(len(df))
        for rows in linalg.chunks(len(df), len(_SCORES)):
            sd, weights = self._deviations(df[rows])
            found[rows] = self.tail(size[rows, None] * sd) @ weights
        return found

    def t_quantile(self, alpha: float, df: Array) -> Array:
        """The inverse of `t_tail`, by bisection between one test's and Bonferroni's."""
        pieces = linalg.chunks(len(df), len(_SCORES))
        return np.concatenate([self._bisected(alpha, df[rows]) for rows in pieces])

    def _bisected(self, alpha: float, df: Array) -> Array:
        sd, weights = self._deviations(df)
        low, high = (t_quantile(df, alpha / 2 / count) for count in (1, self.excess[-1]))
        for _ in range(30):
            middle = (low + high) / 2
            short = self.tail(middle[:, None] * sd) @ weights > alpha
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high


@dataclass(frozen=True)
class Comparisons:
    """One family of contrasts, and how it is adjusted.

    `method` is "none", "bonferroni", "holm", "tukey" (for the pairs of so many `means`), "mvt" or
    "band". After a bootstrap its draws take the place of t, and their maximum that of the last
    three.

    The multivariate t needs errors that are `pooled`, as a model's are. A sandwich's err one by
    one, so more often some of them are too small. Each statistic is then turned into a normal score
    by its own t, as are a band's.
    """

    found: Contrasts
    method: str
    means: int
    pooled: bool
    use_t: bool
    seed: int

    @cached_property
    def _t(self) -> Studentised:
        if not self.use_t:
            return Studentised.plain(np.full(len(self.found.estimate), np.inf))
        own = Studentised.of(self.found)
        return own.far_out(self.found.fit) if self.method == "band" else own

    @property
    def df(self) -> Array:
        """Each contrast's degrees of freedom."""
        return self.found.df if self.use_t else self._t.df

    @cached_property
    def _draws(self) -> Array | None:
        if not self.use_t:
            return None
        return self.found.largest_bootstrap_t if self.method in _JOINT else self.found.bootstrap_t

    @cached_property
    def _maximum(self) -> Maximum:
        if self.method == "tukey":
            return Maximum.of_pairs(self.means)
        return Maximum.of_contrasts(self.found, self.seed)

    def critical(self, alpha: float) -> Array:
        """How many standard errors each interval extends. Holm's method has Bonferroni's."""
        count, between = len(self.found.estimate), self.found.fit.statistics.between_df
        alpha = alpha / count if self.method in ("bonferroni", "holm") else alpha
        if self._draws is not None:
            drawn = np.quantile(self._draws, 1 - alpha, axis=0) * np.ones(count)
            # As in a curve's band, multipliers cannot mimic a sandwich on few clusters.
            return (
                self._t.quantile(special.stdtr(between, -drawn)) if self.method == "band" else drawn
            )
        if self.method in ("tukey", "mvt") and self.pooled:
            return self._maximum.t_quantile(alpha, self._t.df)
        if self.method in _JOINT:
            size = self._maximum.t_quantile(alpha, np.array([np.inf]))[0]
            return self._t.quantile(special.ndtr(-size))
        return self._t.quantile(alpha / 2)

    def pvalues(self, t: Array) -> Array:
        """The adjusted p-values of these statistics."""
        size, tail = np.abs(t), self._t.tail(t)
        if self._draws is not None:
            if self.method == "band":
                size = t_quantile(self.found.fit.statistics.between_df, np.maximum(tail, 1e-100))
            found = (1 + (self._draws >= size).sum(axis=0)) / (1 + len(self._draws))
        elif self.method in ("tukey", "mvt") and self.pooled:
            found = self._maximum.t_tail(size, self._t.df)
        else:
            found = self._maximum.tail(-special.ndtri(tail)) if self.method in _JOINT else 2 * tail
        if self.method in ("bonferroni", "holm"):
            return multipletests(found, method=self.method)[1]
        return found
