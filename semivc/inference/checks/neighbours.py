"""One-sided tests that residuals which lie close together are positively correlated.

Each returns a p-value, or 1 where the data allow no test. None assumes a constant variance
across clusters or places. `points` is (n, 1) along a line and (n, 2) on a surface.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from semivc.core.linalg import Array

# Rows for the tests that must sort. They show any correlation of neighbours above about 0.06.
SAMPLE = 2000
_NEAREST = 3
# The fewest cells that an index is cut into if the rows allow, and the fewest rows in each.
_CELLS, _ROWS_A_CELL = 64, 4
# For speed: the steps in which an index is ranked, and the most clusters that are kept apart.
_STEPS, _CLUSTERS = 1024, 64


def central_rows(points: Array) -> Array | slice:
    """Rows around the middle of the data, with their true neighbours: about `SAMPLE` pairs."""
    (n, dimension), count = points.shape, SAMPLE if points.shape[1] == 1 else SAMPLE // _NEAREST
    if n <= count:
        return slice(None)
    some, reach = points[:: n // count], (count / n) ** (1 / dimension)
    rows: Array | None = None
    for k, ordered in enumerate(np.sort(some.T)):
        low, high = ordered[(len(ordered) * np.array([1 - reach, 1 + reach]) / 2).astype(int)]
        u = points[:, k] if rows is None else points[rows, k]
        inside = np.flatnonzero((u >= low) & (u <= high))
        rows = inside if rows is None else rows[inside]
    assert rows is not None
    return rows[: 2 * count]


def places(points: Array) -> tuple[Array, Array]:
    """The distinct points, in order, and each row's number among them."""
    order = points[:, 0].argsort() if points.shape[1] == 1 else np.lexsort(points.T)
    points, new = points[order], np.ones(len(points), bool)
    new[1:] = (points[1:] != points[:-1]).any(axis=1)
    codes = np.empty_like(order)
    codes[order] = new.cumsum() - 1
    return points[new], codes


def moran(sums: Array, points: Array, absorbed: float) -> float:
    """Moran's test on distinct, ordered points; along a line it is Durbin and Watson's.

    A smooth that spends a share `absorbed` of a degree of freedom on each point leaves
    neighbours with about minus that correlation.
    """
    count = len(sums)
    if count < 10:
        return 1.0
    if points.shape[1] == 1:
        products, weight = sums[1:] * sums[:-1], count - 1
    else:
        points = points / np.maximum(points.std(axis=0), 1e-300)
        i, j = np.arange(count)[:, None], cKDTree(points).query(points, _NEAREST + 1)[1][:, 1:]
        i, j = np.divmod(np.unique(np.minimum(i, j) * count + np.maximum(i, j)), count)
        # After smoothing, little correlation is left in any but the closest pairs.
        apart = np.hypot(*(points[i] - points[j]).T)
        weights = np.exp(-apart / apart.mean())
        products, weight = weights * sums[i] * sums[j], weights.sum()
    excess = products.sum() + absorbed * weight * (sums @ sums) / count
    return float(special.ndtr(-excess / spread)) if (spread := np.linalg.norm(products)) else 1.0


def within_series(resid: Array, codes: Array) -> float:
    """The same within many series, each about its own mean. Rows are by series, then by time."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    sizes = np.diff(starts, append=len(codes))
    resid = resid - np.repeat(np.add.reduceat(resid, starts) / sizes, sizes)
    squares = np.add.reduceat(resid**2, starts)
    # Of T exchangeable normal values, the serial correlation has mean -1 / T, and this variance.
    variance = squares**2 @ ((sizes - 2) ** 2 / (sizes**2 * np.maximum(sizes - 1, 1)))
    excess = (resid[1:] * resid[:-1]) @ (codes[1:] == codes[:-1]) + (squares / sizes).sum()
    return float(special.ndtr(-excess / np.sqrt(variance))) if variance else 1.0


def _ranked(u: Array, count: int) -> Array:
    """Each value's cell, of `count` that are about equally full. Ties stay together."""
    low = u.min()
    steps = np.empty(len(u), np.intp)
    np.multiply(u - low, _STEPS / ((u.max() - low) or 1), out=steps, casting="unsafe")
    sizes = np.bincount(steps)
    return ((sizes.cumsum() - sizes / 2) * (count / len(u))).astype(np.intp).take(steps)


def _slow_waves(cells: Array, side: int, dimension: int, count: int) -> Array:
    """The `count` cosines of lowest frequency, at these cells of a grid."""
    waves = np.cos(np.outer(np.arange(side) + 0.5, np.arange(min(side, count)) * (np.pi / side)))
    if dimension == 1:
        return waves[cells]
    squares = np.arange(waves.shape[1]) ** 2
    slowest = np.argsort(squares[:, None] + squares, axis=None, kind="stable")[:count]
    a, b = np.divmod(slowest, len(squares))
    return waves[cells // side][:, a] * waves[cells % side][:, b]


@lru_cache(maxsize=1)
def _shuffled(count: int) -> Array:
    return np.random.default_rng(0).integers(_CLUSTERS, size=count, dtype=np.uint8)


def across_clusters(resid: Array, points: Array, edf: float, clusters: Array | None) -> float:
    """Test that different clusters' residuals agree within cells of the index.

    It sees shocks that the clusters share, and weak correlation that reaches far. The clusters'
    sums in the cells are cleared of the `edf` slowest waves, which a smooth has absorbed. What is
    left is independent between clusters, whatever the correlation within them, so the total's
    squared length is referred to a chi-squared with the mean and variance that this implies.
    """
    n, dimension = points.shape
    wanted = min(max(_CELLS * dimension, 4 * edf), n / _ROWS_A_CELL, _STEPS / 2)
    side = max(int(wanted ** (1 / dimension)), 1)
    cells, size = _ranked(points[:, 0], side), side**dimension
    if dimension == 2:
        cells = cells * side + _ranked(points[:, 1], side)
    count = n if clusters is None else int(clusters.max()) + 1
    if count > _CLUSTERS:
        # Merged clusters are independent too. Merged in turn, sorted ones would be too alike.
        merged = _shuffled(count)
        clusters, count = merged if clusters is None else merged.take(clusters), _CLUSTERS
    cells *= count
    cells += np.arange(n) if clusters is None else clusters
    table = np.bincount(cells, resid, size * count).reshape(size, count)
    filled, slow = np.flatnonzero(table.any(axis=1)), int(np.ceil(edf))
    if len(filled) <= slow + 1:
        return 1.0
    # Scaling each cell by its own spread would be biased for skewed residuals.
    table = table[filled]
    waves = _slow_waves(filled, side, dimension, slow)
    waves = waves / np.linalg.norm(waves, axis=0) if len(filled) == size else np.linalg.qr(waves)[0]
    table -= waves @ (waves.T @ table)
    products = table.T @ table
    own = products.diagonal()
    mean, half_variance = own.sum(), np.vdot(products, products) - own @ own
    if half_variance <= 1e-10 * mean**2:
        return 1.0
    return float(special.chdtrc(mean**2 / half_variance, products.sum() * mean / half_variance))
