"""The mean and the variance of an estimated covariance, which give degrees of freedom.

Satterthwaite's (1946) rule is 2 E(v)^2 / Var(v) for the estimated variance v of a contrast. The
classes here hold what it needs for any contrast of the first `width` entries of the joint vector.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from semivc.core import linalg, spectral
from semivc.core.clusters import Clusters
from semivc.core.linalg import Array, transpose

# Limits on the contrasts of a tensor, the multiplications that build it, and the size of factors.
_FEW, _MOST_WORK, _FACTOR_CELLS = 16, 1e9, 10_000_000


def _ratio(mean: Array, half_variance: Array) -> Array:
    """Never under 1, nor so large that rounding sets it."""
    return np.maximum(mean**2 / np.maximum(half_variance, 1e-12 * mean**2 + 1e-300), 1.0)


@dataclass(frozen=True)
class ModelMoments:
    """Of a model-based covariance, by the delta method, as in lmerTest.

    Its error is the sum of the matrices `spread`, each times an independent N(0, 2).
    """

    mean: Array
    spread: Array

    @property
    def width(self) -> int:
        return len(self.mean)

    def each(self, matrix: Array) -> Array:
        """The degrees of freedom of each row."""
        half = sum(linalg.quadratic_rows(matrix, part) ** 2 for part in self.spread)
        return _ratio(linalg.quadratic_rows(matrix, self.mean), np.asarray(half))

    def joint(self, matrix: Array) -> float:
        """Those of the F that has the mean of the rows' squared t's (Fai and Cornelius 1996)."""
        df = self.each(spectral.eigh(matrix @ self.mean @ matrix.T)[1].T @ matrix)
        if df.min() <= 2:
            return float(min(df.max(), 2.0))
        return float(2 + len(df) / (1 / (df - 2)).sum())

    def mapped(self, matrix: Array) -> ModelMoments:
        """Those of `matrix` times the estimates."""
        return ModelMoments(matrix @ self.mean @ matrix.T, matrix @ self.spread @ matrix.T)


@dataclass(frozen=True)
class SandwichMoments:
    """Of a sandwich in a few parameters, under the working model, as in clubSandwich.

    With W_ij the covariance of the corrected scores of clusters i and j, `mean` is the sum of
    W_ii and `fourth` that of W_ij x W_ij. Leaving out the pairs i != j costs `lost` degrees.
    Fourth powers would lose the digits of a far origin, so they are those of uncorrelated
    combinations, in which the parameters have these `coordinates`. A survey's strata leave only a
    `share` of the degrees, and there are never more than the `most`.
    """

    mean: Array
    fourth: Array
    coordinates: Array
    lost: float = 0.0
    share: float = 1.0
    most: float = np.inf

    @classmethod
    def of_sample(cls, scores: Array, count: int, df: float) -> SandwichMoments:
        """From some of `count` observed scores, which would give `df` if they were normal.

        Their kurtosis beyond the normal's adds to the variance's own error.
        """
        root = _square_root(scores.T @ scores)
        white, k = np.linalg.solve(root, scores.T).T, len(root)
        pairs, mean = (white[:, :, None] * white[:, None]).reshape(-1, k * k), white.T @ white
        fourth = (pairs.T @ pairs).reshape(k, k, k, k) * len(scores) / (2 * count)
        return cls(
            mean, fourth + np.multiply.outer(mean, mean) * (1 / df - 1.5 / count), root, most=df
        )

    @classmethod
    def of(cls, own: Array, shared: Array, share: Array, coordinates: Array) -> SandwichMoments:
        """For W_ij = [i = j] own_i - shared_i diag(share) shared_j'."""
        m, k, own = len(own), own.shape[1], own.reshape(len(own), -1)
        inner = ((shared * share) @ transpose(shared)).reshape(m, -1)
        flat, rank = shared.reshape(m, -1), len(share)
        fourth = (own.T @ own - own.T @ inner - inner.T @ own).reshape(k, k, k, k)
        pairs = (flat.T @ flat).reshape(k, rank, k, rank).swapaxes(1, 2).reshape(k * k, rank**2)
        cross = ((pairs * np.outer(share, share).ravel()) @ pairs.T).reshape(k, k, k, k)
        mean = (own - inner).sum(axis=0).reshape(k, k)
        return cls(mean, fourth + cross.transpose(0, 2, 1, 3), coordinates)

    @property
    def width(self) -> int:
        return len(self.coordinates)

    def each(self, matrix: Array) -> Array:
        matrix = matrix @ self.coordinates
        fourth, half = self.fourth.reshape(self.mean.size, -1), np.empty(len(matrix))
        for rows in linalg.chunks(len(matrix), len(fourth)):
            squares = (matrix[rows, :, None] * matrix[rows, None]).reshape(-1, len(fourth))
            half[rows] = linalg.quadratic_rows(squares, fourth)
        df = _ratio(linalg.quadratic_rows(matrix, self.mean), half) - self.lost
        return np.clip(self.share * df, 1.0, self.most)

    def joint(self, matrix: Array) -> float:
        """Those of the Wishart that has the same total variance (Pustejovsky and Tipton 2018)."""
        matrix = matrix @ self.coordinates
        weight = matrix.T @ linalg.pseudo_inverse(matrix @ self.mean @ matrix.T) @ matrix
        pairs = ("abcd,ad,bc->", "abcd,ab,cd->")
        variance = sum(np.einsum(pair, self.fourth, weight, weight) for pair in pairs)
        df = float(len(matrix) * (len(matrix) + 1) / variance - self.lost)
        return min(self.share * df, self.most)

    def mapped(self, matrix: Array) -> SandwichMoments:
        return replace(self, coordinates=matrix @ self.coordinates)


@dataclass(frozen=True)
class FactoredMoments:
    """The same for many parameters, whose `fourth` would be too large, by its factors.

    With G_i and Y_i a cluster's rows of `g` and `y`, own_i is G_i'G_i and shared_i is G_i'Y_i.
    """

    clusters: Clusters
    g: Array
    y: Array
    share: Array

    @property
    def width(self) -> int:
        return self.g.shape[1]

    def _by_cluster(self, left: Array, right: Array) -> Array:
        blocks = self.clusters.blocks()
        return np.concatenate([transpose(b.take(left)) @ b.take(right) for b in blocks])

    def each(self, matrix: Array) -> Array:
        matrix, places = np.unique(matrix, axis=0, return_inverse=True)
        df, share = np.empty(len(matrix)), self.share
        for rows in linalg.chunks(len(df), len(self.clusters) * len(share) + len(self.g)):
            used = matrix[rows].any(axis=0)
            g = self.g[:, used] @ matrix[rows][:, used].T
            own, shared = self.clusters.sum(g**2).T, self._by_cluster(g, self.y).swapaxes(0, 1)
            if len(self.clusters) < len(share):
                cross = (((shared * share) @ transpose(shared)) ** 2).sum(axis=(1, 2))
            else:
                cross = (transpose(shared) @ shared) ** 2 @ share @ share
            inner = shared**2 @ share
            df[rows] = _ratio((own - inner).sum(1), (own * (own - 2 * inner)).sum(1) + cross)
        return df[places.ravel()]

    def joint(self, matrix: Array) -> float:
        g, share = self.g @ matrix.T, self.share
        shared = self._by_cluster(g, self.y)
        mean = g.T @ g - np.tensordot(shared * share, shared, ([0, 2], [0, 2]))
        unit = linalg.root(linalg.pseudo_inverse(mean))
        g, shared = g @ unit, unit.T @ shared
        own, inner = self._by_cluster(g, g), (shared * share) @ transpose(shared)
        traces = [np.einsum("mii->m", part) for part in (own, own - 2 * inner)]
        flat, weighted = shared.reshape(len(own), -1), (shared * share).reshape(len(own), -1)
        variance = (own * (own - 2 * inner)).sum() + traces[0] @ traces[1]
        variance += ((weighted @ flat.T) ** 2).sum()
        for row in shared.swapaxes(0, 1):
            pairs = (row.T @ weighted).reshape(len(share), -1, len(share))
            variance += (pairs * pairs.T).sum()
        return float(len(matrix) * (len(matrix) + 1) / variance)

    def mapped(self, matrix: Array) -> FactoredMoments:
        return replace(self, g=self.g @ matrix.T)


Moments = ModelMoments | SandwichMoments | FactoredMoments


def _square_root(cov: Array) -> Array:
    scaled, scale = linalg.unit_diagonal(cov)
    values, vectors = spectral.eigh(scaled)
    return vectors * np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]


class MomentSums:
    """Gathers a sandwich's moments block by block: those of the parameters, and then, if that is
    affordable, those of the other `groups` of contrasts, which all begin with the parameters.

    `cov` gives a group's covariance under the working model. `share` is None where the terms
    between clusters are left out.
    """

    def __init__(
        self,
        clusters: Clusters,
        groups: Sequence[Array],
        share: Array | None,
        cov: Callable[[Array], Array],
    ) -> None:
        rank, self.width = 0 if share is None else len(share), len(groups[0]) if groups else 0

        def affordable(some: Sequence[Array]) -> bool:
            work = sum(len(group) ** 2 * max(len(group), rank) ** 2 for group in some)
            return 0 < len(some[0]) <= _FEW and len(clusters) * work <= _MOST_WORK

        options = (groups[1:], groups[:1]) if rank else (groups[:1],)
        self.groups = np.array(next((some for some in options if some and affordable(some)), []))
        columns = self.width + rank
        self.factored = bool(rank and self.width and not self.groups.size)
        self.factored = (
            self.factored and np.minimum(clusters.sizes, columns).sum() * columns <= _FACTOR_CELLS
        )
        self.share, self.roots = (
            share,
            np.array([_square_root(cov(group)) for group in self.groups]),
        )
        self.whiteners = np.linalg.inv(self.roots) if self.groups.size else self.roots
        self.parts: list[Array] = []
        # What simply adds over the clusters: all of it, unless there are terms between them.
        self.mean, self.fourth = np.zeros((2, len(self.groups), 1, 1))

    def __add__(self, other: MomentSums) -> MomentSums:
        both = copy.copy(self)
        both.parts, both.mean = self.parts + other.parts, self.mean + other.mean
        both.fourth = self.fourth + other.fourth
        return both

    def add(self, g: Array, y: Array | None, kurtosis: float) -> None:
        """A block's corrected (clusters, size, contrasts) weights, its leverages' factor, and its
        errors' excess kurtosis. Factored moments leave that out."""
        if self.groups.size:
            flat = g.reshape(-1, g.shape[2]).T
            white = self.whiteners @ flat[self.groups]
            own = white.reshape(*white.shape[:2], *g.shape[:2]).transpose(2, 0, 1, 3)
            # NumPy would call a symmetric routine, which is slower on such small matrices.
            squares = own @ np.ascontiguousarray(transpose(own))
            if self.share is None:
                flat = squares.reshape(*squares.shape[:2], -1).swapaxes(0, 1)
                self.mean = self.mean + squares.sum(axis=0)
                self.fourth = self.fourth + transpose(flat) @ flat
            else:
                self.parts.append(squares)
            if kurtosis:
                pairs = np.einsum("mgas,mgbs->gabms", own, own)
                pairs = pairs.reshape(len(pairs), own.shape[2] ** 2, -1)
                self.fourth = self.fourth + kurtosis / 2 * pairs @ transpose(pairs)
        elif self.factored and y is not None:
            both = np.concatenate([g[:, :, : self.width], y], axis=2)
            self.parts.append(linalg.compress(both) if both.shape[1] > both.shape[2] else both)

    def finished(self, shared: Callable[[Array], Array]) -> tuple[Moments, ...]:
        """The moments of each group. `shared` gives every cluster's G_i'Y_i for some contrasts."""
        if self.factored and self.share is not None:
            sizes = np.concatenate([np.full(len(part), part.shape[1]) for part in self.parts])
            both = np.concatenate([part.reshape(-1, part.shape[2]) for part in self.parts])
            g, y = np.hsplit(both, [self.width])
            return (FactoredMoments(Clusters(sizes), g, y, self.share),)
        if not self.groups.size:
            return ()
        found, shape = [], (self.groups.shape[1],) * 4
        for k, (group, root) in enumerate(zip(self.groups, self.roots)):
            if self.share is None:
                found.append(
                    SandwichMoments(self.mean[k], self.fourth[k].reshape(shape), root, 1.0)
                )
                continue
            own = np.concatenate([part[:, k] for part in self.parts])
            normal = SandwichMoments.of(own, self.whiteners[k] @ shared(group), self.share, root)
            fourth = normal.fourth.reshape(normal.mean.size, -1) + self.fourth[k]
            found.append(replace(normal, fourth=fourth.reshape(shape)))
        return _with_parameters(found, self.width)


def _with_parameters(found: list[SandwichMoments], width: int) -> tuple[Moments, ...]:
    """Some groups' moments, after those of the parameters that they all begin with."""
    first = found[0].mapped(np.eye(width, found[0].width))
    return (first,) if found[0].width == width else (first, *found)


def sample_moments(
    scores: Array, groups: Sequence[Array], count: int, df: float
) -> tuple[Moments, ...]:
    """`SandwichMoments.of_sample` for the groups of contrasts, as `MomentSums` gives them."""
    for some in (groups[1:], groups[:1]):
        if some and 0 < len(some[0]) <= _FEW:
            found = [SandwichMoments.of_sample(scores[:, group], count, df) for group in some]
            return _with_parameters(found, len(groups[0]))
    return ()
