"""Cluster sandwiches for any estimator that is linear in a working response.

The correction is CR2 (Bell and McCaffrey 2002) in the form of Pustejovsky and Tipton (2018),
with Satterthwaite degrees of freedom under the working covariance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, batch_product, transpose
from semivc.core.rows import CACHE_CELLS, Columns
from semivc.engine.linearisation import Linearisation
from semivc.inference.errors.moments import Moments, MomentSums

# With more clusters than this, those of low leverage are corrected to first order. That errs by
# 3/8 of the leverage's square, which is under 0.4%.
EXACT_CLUSTERS, _LOW_LEVERAGE = 1000, 0.1
# Larger clusters are corrected in whitened coordinates: as unbiased, and free of size^2 arrays.
EXACT_SIZE = 200
_KEPT_CELLS = 50_000_000


@dataclass(frozen=True)
class Sandwich:
    """The summed outer products of cluster scores, and how well they are estimated.

    `df` has an entry for each contrast, and `blind` the share of each that rests on single
    clusters, whose variance no sandwich can see. `moments` give degrees of freedom
    to combinations within groups of them. `name` is set for
    a sandwich that `cov_type` does not describe. A two-way meat, which need not be positive,
    comes with those of its `ways`. `of_params` replaces the parameters' own covariance.
    `jackknife` is the meat of residuals from the fits without their rows (HC3), if all are single.
    """

    meat: Array
    df: Array
    blind: Array
    moments: tuple[Moments, ...] = ()
    scores: Array | None = None
    name: str | None = None
    notes: tuple[str, ...] = ()
    ways: tuple[Array, ...] = ()
    of_params: Array | None = None
    jackknife: Array | None = None
    cautions: tuple[str, ...] = ()


def _leverage_factor(model: Linearisation) -> tuple[Array, Array]:
    """Q and s with X M X' = (X Q) diag(s) (X Q)', less directions of negligible leverage."""
    scaled, scale = linalg.unit_diagonal(model.gram)
    values, vectors = spectral.eigh(scaled)
    kept = values > 1e-13
    half = vectors[:, kept] * np.sqrt(values[kept])
    share, axes = spectral.eigh(half.T @ (model.fitted_cov / np.outer(scale, scale)) @ half)
    large = np.abs(share) > 1e-3
    return (half / values[kept] * scale[:, None]) @ axes[:, large], share[large]


def _adjustment(
    y: Array, share: Array, metric: Array | None, absorbed: Array | float = 0.0
) -> tuple[Array, Array]:
    """A with A (I - H) A' = I for each cluster, and the directions of leverage one.

    Residuals are zero in those directions, so A is a generalised inverse there.
    """
    rest = np.eye(y.shape[1]) - absorbed - (y * share) @ transpose(y)
    values, vectors = (rest[:, 0], np.ones_like(rest)) if y.shape[1] == 1 else spectral.eigh(rest)
    half = np.sqrt(np.maximum(values, 1e-8))[:, None, :]
    alive, turned = values[:, None, :] > 1e-8, vectors
    if metric is not None:
        # The rotation that makes the adjustment symmetric on the response's scale.
        left, _, right = spectral.svd(metric @ (vectors * half * alive))
        turned = left @ right
    return (turned * alive / half) @ transpose(vectors), vectors * ~alive


@dataclass(frozen=True)
class _Shared:
    """Each cluster's G_i'Y_i in a block: its corrected weights times its leverages' factor.

    That is contrasts x rank numbers for a cluster, however few rows it has. So `g` and `y` are kept
    apart if they are smaller. Otherwise `g` is the product's transpose, and `y` is None.
    """

    g: Array
    y: Array | None

    @classmethod
    def of(cls, g: Array, y: Array) -> _Shared:
        (_, size, count), rank = g.shape, y.shape[2]
        return cls(g, y) if size * (count + rank) < count * rank else cls(transpose(y) @ g, None)

    def take(self, contrasts: Array | slice) -> Array:
        """The (clusters, contrasts, rank) products of some contrasts."""
        own = transpose(self.g[:, :, contrasts])
        return own if self.y is None else own @ self.y

    def inner(self, share: Array) -> Array:
        """The (clusters, contrasts) sums of their squares, weighted by `share`."""
        if self.y is None:
            return share @ self.g**2
        return np.einsum("msc,msc->mc", (self.y * share) @ transpose(self.y) @ self.g, self.g)


@dataclass
class Tally:
    """What the degrees of freedom of corrected errors need, summed over some clusters.

    Each contrast has the model's variance `total`, of which `unseen` rests on single clusters; its
    estimate has the `mean`, and half the variance `square` but for the terms between clusters.
    Those come from `shared`, unless the correction is to first order and `share` is None.
    """

    total: Array
    share: Array | None
    mean: Array
    square: Array
    unseen: Array
    moments: MomentSums
    shared: list[_Shared]

    def __add__(self, other: Tally) -> Tally:
        names = ("mean", "square", "unseen", "moments", "shared")
        return replace(self, **{n: getattr(self, n) + getattr(other, n) for n in names})

    def _shared(self, contrasts: Array | slice) -> Array:
        return np.concatenate([part.take(contrasts) for part in self.shared])

    def sandwich(self, meat: Array, scores: Array | None) -> Sandwich:
        """The errors, once all the clusters are in."""
        square, lost = self.square.copy(), 0.0
        if (share := self.share) is not None:
            cells = len(share) * sum(len(part.g) for part in self.shared)
            for run in linalg.chunks(len(square), cells // 4):
                f = np.ascontiguousarray(self._shared(run).swapaxes(0, 1))
                square[run] += [share @ (c.T @ c) ** 2 @ share for c in f]
        else:
            lost = 1.0  # about what the terms between clusters would cost
        df = self.mean**2 / np.where(square > 0, square, np.inf) - lost
        blind = self.unseen / (self.total + 1e-300)
        moments = self.moments.finished(self._shared)
        return Sandwich(meat, np.maximum(df, 1.0), blind, moments, scores)


class _Correction:
    """Corrects each block's residuals, and keeps their `tally`."""

    def __init__(
        self, model: Linearisation, contrasts: Array, groups: Sequence[Array], everyone: Clusters
    ) -> None:
        self.model, self.contrasts = model, contrasts
        self.factor, self.share = _leverage_factor(model)
        m, count = len(everyone), contrasts.shape[1]
        self.exact = m <= EXACT_CLUSTERS and m * count * len(self.share) <= _KEPT_CELLS
        share = self.share if self.exact else None
        moments = MomentSums(
            everyone, groups, share, lambda group: linalg.congruent(contrasts.T[group], model.gram)
        )
        total = linalg.quadratic_rows(contrasts.T, model.gram)
        mean, square, unseen = np.zeros((3, count))
        self.tally = Tally(total, share, mean, square, unseen, moments, [])

    @cached_property
    def fitted_cov(self) -> Array:
        """The model's fitted_cov, less directions of negligible leverage."""
        return (self.factor * self.share) @ self.factor.T

    @cached_property
    def ceiling(self) -> Array:
        """A cluster's leverage is at most its rows' squares, summed with these weights."""
        sizes = np.maximum(np.diag(self.model.gram), 1e-300)
        unit = self.factor * np.sqrt(np.outer(sizes, np.abs(self.share)))
        return np.linalg.eigvalsh(unit.T @ unit).max(initial=0) / sizes

    def __call__(self, block: Block, x: Array, r: Array) -> tuple[Array, Array]:
        width, share, metric = x.shape[2], self.share, self.model.metric
        kurtosis = self.model.kurtosis
        if block.size > max(EXACT_SIZE, width + 1):
            kurtosis = 0.0  # The sum of so many rows is nearly normal.
            packed = linalg.compress(np.concatenate([x, r], axis=2))
            x, r = packed[:, :, :-1], packed[:, :, -1:]
        g = batch_product(x, self.contrasts)
        if self.exact:
            y = batch_product(x, self.factor)
            rotate = metric(block) if metric and 1 < block.size <= EXACT_SIZE else None
            absorbed = self.model.absorbed
            own = absorbed(block) if absorbed and rotate is not None else 0.0
            adjustment, dead = _adjustment(y, share, rotate, own)
            self.tally.unseen += ((transpose(dead) @ g) ** 2).sum(axis=(0, 1))
            corrected, g = adjustment @ r, transpose(adjustment) @ g
            self.tally.shared.append(shared := _Shared.of(g, y))
            inner: Array | float = shared.inner(share)
        else:
            corrected, inner, y = self._approximate(x, r, g), 0.0, None
        self.tally.moments.add(g, y, kurtosis)
        if kurtosis:
            self.tally.square += kurtosis / 2 * ((g * g) ** 2).sum(axis=(0, 1))
        size = np.einsum("msc,msc->mc", g, g)
        self.tally.mean += (size - inner).sum(axis=0)
        self.tally.square += (size * (size - 2 * inner)).sum(axis=0)
        return x, corrected

    def _approximate(self, x: Array, r: Array, g: Array) -> Array:
        """Residuals corrected to first order, or exactly in clusters of high leverage."""
        corrected = r + x @ transpose(batch_product(transpose(r) @ x, self.fitted_cov)) / 2
        doubtful = np.flatnonzero(np.einsum("msk,msk->mk", x, x) @ self.ceiling > _LOW_LEVERAGE)
        y = batch_product(x if len(doubtful) == len(x) else x[doubtful], self.factor)
        if (large := np.einsum("msk,msk->mk", y, y) @ np.abs(self.share) > _LOW_LEVERAGE).any():
            high, (adjustment, dead) = doubtful[large], _adjustment(y[large], self.share, None)
            self.tally.unseen += ((transpose(dead) @ g[high]) ** 2).sum(axis=(0, 1))
            corrected[high] = adjustment @ r[high]
        return corrected


def _uncorrected(
    scores: Array | Columns, contrasts: Array, cov_type: str, inflation: float
) -> Sandwich:
    """The sandwich of many clusters of low leverage.

    Degrees of freedom are then in the hundreds at least, so those of an even sample of the
    clusters' own scores will do. A normal score's fourth moment is three squared variances.
    """
    meat = scores.gram() if isinstance(scores, Columns) else scores.T @ scores
    df, count = np.full(contrasts.shape[1], np.inf), len(scores)
    if cov_type == "robust":
        step, (second, fourth) = count // 20_000 + 1, np.zeros((2, len(df)))
        for run in linalg.runs(count, step * max(CACHE_CELLS // max(len(meat), 1), 100)):
            squares = (scores[run.start : run.stop : step] @ contrasts) ** 2
            second += np.einsum("mc->c", squares)
            fourth += np.einsum("mc,mc->c", squares, squares)
        df = np.clip(3 * step * second**2 / np.maximum(fourth, 1e-300), 1, count - 1)
        meat *= inflation
    return Sandwich(meat, df, np.zeros(len(df)))


@dataclass(frozen=True)
class Gathered:
    """A sandwich's sums over some clusters, for `count` contrasts. Those of others can be added."""

    cov_type: str
    count: int
    meat: Array
    jackknife: Array | None
    scores: list[Array]
    tally: Tally | None

    def __add__(self, other: Gathered) -> Gathered:
        both = {
            name: own + getattr(other, name)
            for name in ("meat", "jackknife", "scores", "tally")
            if (own := getattr(self, name)) is not None
        }
        return replace(self, **both)

    def sandwich(self, inflation: float) -> Sandwich:
        """The errors, once all the clusters are in."""
        meat = self.meat * inflation if self.cov_type == "robust" else self.meat
        if self.tally is None:
            return Sandwich(meat, np.full(self.count, np.inf), np.zeros(self.count))
        found = self.tally.sandwich(meat, np.concatenate(self.scores) if self.scores else None)
        return replace(found, jackknife=self.jackknife)


def gathered(
    model: Linearisation,
    contrasts: Array,
    groups: Sequence[Array],
    cov_type: str,
    everyone: Clusters,
) -> Gathered:
    """The sums over the model's clusters, which are some or all of `everyone`."""
    correction = _Correction(model, contrasts, groups, everyone) if cov_type != "CR0" else None
    meat, kept = np.zeros_like(model.gram), []
    jackknife = np.zeros_like(meat) if everyone.sizes[-1] == 1 else None
    for block in model.clusters.blocks(len(meat)):
        r = model.residuals(block, x := model.rows(block))
        if correction:
            raw, (x, r) = r, correction(block, x, r)
            if jackknife is not None:  # The same correction, once more.
                scores = model.scores(block, x, r * r / np.where(raw == 0, 1, raw))
                jackknife += scores.T @ scores
        scores = model.scores(block, x, r)
        meat += scores.T @ scores
        if cov_type == "bootstrap":
            kept.append(scores)
    tally = correction.tally if correction else None
    return Gathered(cov_type, contrasts.shape[1], meat, jackknife, kept, tally)


def sandwich(
    model: Linearisation, contrasts: Array, groups: Sequence[Array], cov_type: str, inflation: float
) -> Sandwich:
    """One pass over the clusters.

    Parameters
    ----------
    contrasts : (P, C) array
        Estimates, as linear maps of the score, that need degrees of freedom.
    groups : sequence of arrays
        The positions of contrasts that may be combined: the parameters, and then other sets.
    cov_type : {"robust", "CR0", "bootstrap"}
        All but CR0 correct the residuals. The bootstrap keeps each cluster's scores.
    inflation : float
        What the robust meat is multiplied by, for a covariance fitted to the same residuals.
    """
    if (
        cov_type != "bootstrap"
        and model.plain_scores
        and (scores := model.plain_scores()) is not None
    ):
        return _uncorrected(scores, contrasts, cov_type, inflation)
    return gathered(model, contrasts, groups, cov_type, model.clusters).sandwich(inflation)


def deleted_residuals(x: Array, resid: Array, bread: Array) -> Array:
    """Residuals of a block, each from the fit without its cluster: (I - X_i A X_i')^-1 r_i."""
    size, width = x.shape[1:]
    # The ridge leaves a cluster's own fixed parameters, of leverage one, at their estimates.
    if size <= width:
        hat = batch_product(x, bread) @ transpose(x)
        if size == 1:
            return resid / (1 + 1e-9 - hat)
        return np.linalg.solve(np.eye(size) * (1 + 1e-9) - hat, resid)
    rest = np.eye(width) * (1 + 1e-9) - bread @ (transpose(x) @ x)
    return resid + x @ np.linalg.solve(rest, bread @ (transpose(x) @ resid))
