"""Exact local polynomial least squares at any points, in time linear in the rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from semivc.core import limits, linalg, progress
from semivc.core.clusters import Clusters
from semivc.core.linalg import Array
from semivc.smoothing.kernel.kernels import Compact, Kernel
from semivc.smoothing.kernel.ruler import Ruler
from semivc.smoothing.smooth import CHUNK_CELLS

# Speed only: larger clusters take running sums, and smaller ones every pair of rows.
_PAIRWISE_SIZE = 300
# Terms of the series for exp(s t), which is then good to 1e-11 for |s t| up to 4.25.
_SERIES = 30


class LocalSmoother:
    """Weighted local polynomial regression on `x`, whose coefficients vary with `u`.

    Parameters
    ----------
    u, weights : (n,) arrays
    x : (n, p) array
    targets : (n, c) array
        Responses, already multiplied by the weights.
    centred : bool
        Whether to work with centred columns, which lose fewer digits.
    """

    def __init__(
        self,
        u: Array,
        x: Array,
        weights: Array,
        targets: Array,
        kernel: Kernel,
        degree: int = 1,
        centred: bool = True,
    ) -> None:
        self.centring = linalg.centring(x) if centred else np.eye(x.shape[1])
        x = x @ self.centring
        self.u, self.x, self.kernel, self.degree = u, x, kernel, degree
        self.right = np.column_stack([x * weights[:, None], targets])
        self.order = np.argsort(u)
        self._sorted = (u[self.order], x[self.order], self.right[self.order])
        self.span = float(np.ptp(u))

    def _moments(
        self, rows: tuple[Array, Array, Array], at: Array, bandwidth: float
    ) -> Iterator[tuple[slice, Array]]:
        """Sums of K d^l x right' for sorted points, with d the scaled distance to the point."""
        if isinstance(self.kernel, Compact):
            return self._running_moments(self.kernel, rows, at, bandwidth)
        return self._gaussian_moments(rows, at, bandwidth)

    def _gaussian_moments(
        self, rows: tuple[Array, Array, Array], at: Array, bandwidth: float
    ) -> Iterator[tuple[slice, Array]]:
        """By the fast Gauss transform (Greengard and Strain 1991).

        With a row at s and a point at t, in bandwidths from a nearby centre, K(s - t) is
        K(s) exp(-t^2 / 2) exp(s t). The last factor's series separates the rows from the points.
        """
        u, x, right = rows
        orders, terms = 2 * self.degree + 1, np.arange(_SERIES)
        reach, ratio = (self.kernel.radius + 0.5) * bandwidth, bandwidth / min(bandwidth, self.span)
        cells, start = x.shape[1] * right.shape[1], 0
        while start < len(at):
            progress.tick()
            near = int(np.searchsorted(at, at[start] + bandwidth, side="right"))
            part = slice(start, min(near, start + max(CHUNK_CELLS // (orders * cells), 16)))
            centre = (at[start] + at[part.stop - 1]) / 2
            low, high = np.searchsorted(u, [centre - reach, centre + reach])
            sums = np.zeros((_SERIES + orders, cells))
            for run in linalg.runs(high - low, CHUNK_CELLS // (cells + _SERIES)):
                s, own, other = (a[low:high][run] for a in rows)
                s = (s - centre) / bandwidth
                powers = np.vander(s, len(sums), increasing=True) * np.exp(-(s**2) / 2)[:, None]
                sums += powers.T @ (own[:, :, None] * other[:, None, :]).reshape(len(s), -1)
            t = (at[part, None] - centre) / bandwidth
            series = self.kernel(t) * t**terms / special.factorial(terms)
            about = [series @ sums[power : power + _SERIES] for power in range(orders)]
            total = np.zeros((len(t), orders, cells))
            for order, power in itertools.combinations_with_replacement(range(orders)[::-1], 2):
                weight = math.comb(order, power) * ratio**order
                total[:, order] += weight * (-t) ** (order - power) * about[power]
            yield part, total.reshape(len(t), orders, x.shape[1], -1)
            start = part.stop

    def _running_moments(
        self, kernel: Compact, rows: tuple[Array, Array, Array], at: Array, bandwidth: float
    ) -> Iterator[tuple[slice, Array]]:
        """A window is the previous one plus the rows that enter less those that leave. Powers
        are taken about a nearby centre and restarted often, so little cancels.
        """
        u, x, right = rows
        unit = min(bandwidth, self.span)
        shape = kernel.shape(Polynomial([0, unit / bandwidth]))
        low = np.searchsorted(u, at - bandwidth * kernel.radius)
        high = np.searchsorted(u, at + bandwidth * kernel.radius, side="right")
        if kernel.even:
            pieces = [(low, high, shape)]
        else:
            middle = np.searchsorted(u, at)
            pieces = [(low, middle, shape(Polynomial([0, -1]))), (middle, high, shape)]
        orders, cells = 2 * self.degree + 1, x.shape[1] * right.shape[1]
        powers = orders + shape.degree()
        step = max(CHUNK_CELLS // (powers * max(cells, powers)), 16)
        binomial = np.array([[math.comb(a, b) for b in range(powers)] for a in range(powers)])
        lag = np.maximum(np.subtract.outer(np.arange(powers), np.arange(powers)), 0)
        start = 0
        while start < len(at):
            progress.tick()
            ends = [start + step, np.searchsorted(at, at[start] + unit, side="right")]
            for edge in (edge for piece in pieces for edge in piece[:2]):
                ends.append(np.searchsorted(edge, edge[start] + step, side="right"))
            part = slice(start, min(int(min(ends)), len(at)))
            centre = (at[start] + at[part.stop - 1]) / 2
            away = np.vander((centre - at[part]) / unit, powers, increasing=True)
            shift = binomial * away[:, lag]
            total = np.zeros((len(away), orders, cells))
            for first, last, polynomial in pieces:
                window = slice(first[start], last[start])
                basis = np.vander((u[window] - centre) / unit, powers, increasing=True)
                sums = np.stack(
                    [((x[window] * t[:, None]).T @ right[window]).ravel() for t in basis.T]
                )
                for sign, edge in ((1, last[part]), (-1, first[part])):
                    moved = slice(edge[0], edge[-1])
                    basis = np.vander((u[moved] - centre) / unit, powers, increasing=True)
                    products = (x[moved, :, None] * right[moved, None, :]).reshape(-1, 1, cells)
                    running = np.zeros((len(basis) + 1, powers, cells))
                    np.cumsum(basis[:, :, None] * products, axis=0, out=running[1:])
                    sums = sums + sign * running[edge - edge[0]]
                taps = np.zeros((orders, powers))
                for order in range(orders):
                    taps[order, order : order + len(polynomial.coef)] = polynomial.coef
                total += taps @ shift @ sums
            total = total.reshape(len(away), orders, x.shape[1], -1)
            # Running sums leave dust where a column is all zero in a window; count instead.
            covered = slice(low[start], high[part.stop - 1])
            seen = np.cumsum(np.pad(right[covered, : x.shape[1]] != 0, ((1, 0), (0, 0))), axis=0)
            alive = seen[high[part] - covered.start] > seen[low[part] - covered.start]
            total *= alive[:, None, :, None]
            total[..., : x.shape[1]] *= alive[:, None, None, :]
            yield part, total
            start = part.stop

    def _system(self, moments: Array) -> tuple[Array, Array]:
        p, terms = self.x.shape[1], np.arange(self.degree + 1)
        gram = moments[:, np.add.outer(terms, terms), :, :p].transpose(0, 1, 3, 2, 4)
        gram = gram.reshape(len(moments), len(terms) * p, -1)
        # Where every row lies at the point itself, the slopes' entries are rounding error.
        diagonal = np.einsum("gii->gi", gram)
        real = diagonal > 1e-12 * np.tile(diagonal[:, :p], len(terms))
        gram = gram * real[:, :, None] * real[:, None, :]
        return gram, moments[:, terms, :, p:].reshape(len(moments), gram.shape[1], -1)

    def _solve(self, moments: Array) -> tuple[Array, Array]:
        gram, score = self._system(moments)
        inverse, rank = linalg.generalized_inverse(gram)
        return inverse @ score, rank == gram.shape[1]

    def fit(self, at: Array, bandwidth: float, deriv: int = 0) -> tuple[Array, Array]:
        """Coefficients at the points, as (points, p, c), and whether each window has full rank.

        A deficient window still gives the right fitted value for a row of its own.
        """
        values, full = self._centred_fit(at, bandwidth, deriv)
        return self.centring @ values, full

    def _centred_fit(self, at: Array, bandwidth: float, deriv: int) -> tuple[Array, Array]:
        points, back = np.unique(at, return_inverse=True)
        p = self.x.shape[1]
        values = np.empty((len(points), p, self.right.shape[1] - p))
        full = np.empty(len(points), bool)
        for part, moments in self._moments(self._sorted, points, bandwidth):
            coef, full[part] = self._solve(moments)
            values[part] = coef[:, deriv * p : (deriv + 1) * p]
        values *= math.factorial(deriv) / min(bandwidth, self.span) ** deriv
        return values[back], full[back]

    def fitted(self, bandwidth: float) -> Array:
        """The smoother matrix times the responses, as (n, c)."""
        return np.einsum("np,npc->nc", self.x, self._centred_fit(self.u, bandwidth, 0)[0])

    def gram(self, point: float, bandwidth: float) -> Array:
        """The local cross-product matrix at one point."""
        _, moments = next(self._moments(self._sorted, np.array([point]), bandwidth))
        return self._system(moments)[0][0]

    def left_out(self, clusters: Clusters, bandwidth: float) -> tuple[Array, Array]:
        """`fitted` with each row's whole cluster deleted, and whether that was possible."""
        own = self._own_moments(clusters, bandwidth)
        p = self.x.shape[1]
        values, full = np.empty((len(own), self.right.shape[1] - p)), np.empty(len(own), bool)
        for part, moments in self._moments(self._sorted, self._sorted[0], bandwidth):
            rows = self.order[part]
            rest = moments - own[rows]
            coef, full[rows] = self._solve(rest * (np.abs(rest) > 1e-10 * np.abs(moments)))
            values[rows] = np.einsum("np,npc->nc", self.x[rows], coef[:, :p])
        return values, full

    def _own_moments(self, clusters: Clusters, bandwidth: float) -> Array:
        orders, p = 2 * self.degree + 1, self.x.shape[1]
        shape = (len(self.u), orders, p, self.right.shape[1])
        limits.check(
            math.prod(shape),
            limits.MAX_CELLS,
            "numbers for exact cross-validation",
            "Give a bandwidth, or use the default method.",
        )
        own = np.empty(shape)
        for block in clusters.blocks(p * shape[3], square=True):
            u, x, right = (block.take(a) for a in (self.u, self.x, self.right))
            target = own[block.rows].reshape(block.count, block.size, *shape[1:])
            if block.size > _PAIRWISE_SIZE:
                for i, order in enumerate(np.argsort(u[:, :, 0], axis=1)):
                    rows = (u[i, order, 0], x[i, order], right[i, order])
                    for part, moments in self._moments(rows, rows[0], bandwidth):
                        target[i, order[part]] = moments
                continue
            distance = linalg.transpose(u) - u
            weights = self.kernel(distance / bandwidth)
            products = (x[..., None] * right[:, :, None, :]).reshape(block.count, block.size, -1)
            for order in range(orders):
                target[:, :, order] = (weights @ products).reshape(target[:, :, order].shape)
                weights = weights * distance / min(bandwidth, self.span)
        return own


class WarpedSmoother:
    """Local lines or constants in `u`, with the kernel's distances taken on a ruler.

    That is a local constant regression along the ruler, on the columns x and any x * u.
    """

    def __init__(
        self,
        u: Array,
        x: Array,
        weights: Array,
        targets: Array,
        kernel: Kernel,
        degree: int,
        ruler: Ruler,
    ) -> None:
        self.ruler, self.centring, self.powers = ruler, linalg.centring(x), range(degree + 1)
        x = x @ self.centring
        columns = np.hstack([x * (u - ruler.centre)[:, None] ** k for k in self.powers])
        self.local = LocalSmoother(ruler(u), columns, weights, targets, kernel, 0, centred=False)

    def fit(self, at: Array, bandwidth: float) -> tuple[Array, Array]:
        """As `LocalSmoother.fit`."""
        values, full = self.local.fit(self.ruler(at), bandwidth)
        away, parts = (at - self.ruler.centre)[:, None, None], np.split(values, len(self.powers), 1)
        return self.centring @ sum(part * away**k for k, part in enumerate(parts)), full

    def gram(self, point: float, bandwidth: float) -> Array:
        """As `LocalSmoother.gram`."""
        return self.local.gram(float(self.ruler(np.array([point]))[0]), bandwidth)
