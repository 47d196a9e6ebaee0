"""Weighted least squares on the levels of several factors, from their codes alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from semivc.core import linalg, progress, spectral
from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.core.rows import CACHE_CELLS
from semivc.errors import EstimationError

# Up to this many levels outside the largest factor, their equations can be solved directly.
DIRECT_LEVELS = 2000
_MOST_STEPS = 20_000
# Speed only: factorising m equations costs as much as m^3 / this terms of a sparse product.
_DENSE_SPEED = 100


@dataclass(frozen=True)
class Slopes(Grouping):
    """A factor whose effects multiply `values`, which are a variable less its level's `means`."""

    values: Array = field(kw_only=True)
    means: Array = field(kw_only=True)

    @classmethod
    def along(cls, factor: Grouping, x: Array) -> Slopes:
        """Those of a variable. Where it does not change within a level, that has no slope."""
        means = factor.sum(x) / factor.sizes
        values = x - means[factor.codes]
        varies = factor.sum(values**2) > 1e-24 * factor.sum(x**2)
        return cls(factor.codes, factor.sizes, values=values * varies[factor.codes], means=means)


def loaded(factor: Grouping, x: Array, rows: Array | slice = slice(None)) -> Array:
    """Some rows of a vector or matrix, times whatever a factor's effects multiply."""
    return (x.T * factor.values[rows]).T if isinstance(factor, Slopes) else x


def absorbed_factors(design: Design) -> tuple[Grouping, ...]:
    """A design's factors, and then their slopes."""
    pairs = zip(design.terms.slopes, design.x.random.T)
    return (*design.factors, *(Slopes.along(design.factors[k], x) for (k, _), x in pairs))


def _table(first: Grouping, second: Grouping, weights: Array) -> sparse.csr_matrix:
    return sparse.csr_matrix(first.table(second, loaded(first, loaded(second, weights))))


def _product(matrix: Array | sparse.spmatrix, x: Array) -> Array:
    """SciPy multiplies a sparse matrix by a few columns faster one at a time."""
    few = 1 < x.shape[1] <= linalg.FEW
    return np.column_stack([matrix @ column for column in x.T]) if few else matrix @ x


def _connected_sets(first: Grouping, second: Grouping) -> int:
    links = sparse.csr_matrix(first.table(second, np.ones(len(first.codes))))
    # The levels of both are the nodes, and a link need only be given one way.
    size, starts = len(first) + len(second), np.pad(links.indptr, (0, len(second)), "edge")
    graph = sparse.csr_matrix((links.data, links.indices + len(first), starts), (size, size))
    return int(connected_components(graph, directed=False)[0])


@dataclass(frozen=True)
class LevelFit:
    """The fit of some columns, short of the main factor's effects, which are seldom needed.

    Attributes
    ----------
    own : (main levels, columns) array
        The sums by the main factor's levels, over the roots of their weights.
    right, solved : (other levels, columns) arrays
        The right-hand side of the other factors' equations, and their effects. Whatever iterations
        left unsolved is added to the former, so that `explained` errs only by its square.
    """

    own: Array
    right: Array
    solved: Array

    def explained(self) -> Array:
        """The cross-products of the fitted values."""
        return self.own.T @ self.own + self.right.T @ self.solved


class Projection:
    """The effects of several factors that best fit any columns.

    The factor with the most levels, `main`, is swept out by its means. The equations that this
    leaves for the others are solved by conjugate gradients, or directly if they are few enough for
    that to be quicker.
    """

    def __init__(self, factors: Sequence[Grouping], weights: Array) -> None:
        self.factors, self.weights = tuple(factors), weights
        # Slopes come after their own factor, and so are never the first of the largest.
        self.main = max(range(len(factors)), key=lambda k: len(factors[k]))
        self.others = [f for k, f in enumerate(factors) if k != self.main]
        self.totals = factors[self.main].sum(weights)
        self.edges = np.cumsum([0, *map(len, self.others)])
        self.direct = self.edges[-1] <= DIRECT_LEVELS
        # What iterations last solved, and its `_image`.
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def _links(self) -> Array | sparse.csr_matrix:
        """Weights shared by the main factor's levels and the others', over the former's roots."""
        main, scale = self.factors[self.main], self.totals**-0.5
        tables = [main.table(factor, loaded(factor, self.weights)) for factor in self.others]
        if self.direct and not any(map(sparse.issparse, tables)):
            links = np.hstack(tables) if tables[1:] else tables[0]
            links *= scale[:, None]
            return links
        packed = sparse.hstack(list(map(sparse.csr_matrix, tables)), "csr")
        packed.sum_duplicates()
        packed.data *= scale.repeat(np.diff(packed.indptr))
        return packed

    @cached_property
    def _own(self) -> Array:
        """The weight of each of the others' levels; not quite zero for one without a slope."""
        squares = [f.sum(loaded(f, loaded(f, self.weights))) for f in self.others]
        return np.maximum(np.concatenate(squares), 1e-200)

    @cached_property
    def _shared(self) -> sparse.csr_matrix:
        """The weights that they share with each other, above the diagonal."""
        tables = [
            [
                _table(a, b, self.weights) if i < j else sparse.csr_matrix((len(a), len(b)))
                for j, b in enumerate(self.others)
            ]
            for i, a in enumerate(self.others)
        ]
        return sparse.bmat(tables, format="csr")

    @cached_property
    def _half(self) -> Array:
        """H, with a column for each free effect, such that H H' inverts the others' equations."""
        scale, links = self._own**-0.5, self._links
        swept = links.T @ links if isinstance(links, np.ndarray) else linalg.sparse_gram(links)
        scale[scale > 1e99] = 0
        among = self._shared + self._shared.T + sparse.diags(self._own)
        left = (among.toarray() - swept) * np.outer(scale, scale)
        low, pivots, rank, _ = lapack.dpstrf(left, tol=1e-10, lower=True)
        # LAPACK does not hold its first pivot to the tolerance.
        rank *= left.max() > 1e-10
        half = np.zeros((len(left), rank))
        if rank:
            half[pivots[:rank] - 1] = np.tril(lapack.dtrtri(low[:rank, :rank], lower=True)[0]).T
        return half * scale[:, None]

    @cached_property
    def rank(self) -> int:
        """The number of free effects.

        Without a direct solution it is counted from the connected sets of each pair of factors,
        which is exact for two factors, and for more or with slopes may be a little too high.
        """
        if self.direct:
            return len(self.totals) + (self._half.shape[1] if self.others else 0)
        slopes = [f for f in self.factors if isinstance(f, Slopes)]
        plain = (f for f in self.factors if not isinstance(f, Slopes))
        ordered = sorted(plain, key=len, reverse=True)
        return sum(int(np.count_nonzero(f.sum(f.values**2))) for f in slopes) + sum(
            len(factor) - max((_connected_sets(factor, f) for f in ordered[:k]), default=0)
            for k, factor in enumerate(ordered)
        )

    def _image(self, effects: Array) -> Array:
        """The left-hand side of the others' equations, at some (levels, columns) effects."""
        links, shared = self._links, self._shared
        among = self._own[:, None] * effects + _product(shared, effects)
        return among + _product(shared.T, effects) - _product(links.T, _product(links, effects))

    @cached_property
    def _preconditioner(self) -> Array:
        """The inverse of their diagonal; zero for a level that the main factor leaves nothing."""
        links = sparse.csr_matrix(self._links)
        diagonal = self._own - np.bincount(links.indices, links.data**2, len(self._own))
        free = (diagonal > 1e-10 * self._own) & (self._own > 1e-200)
        return np.where(free, 1 / np.maximum(diagonal, 1e-300), 0)[:, None]

    def _iterate(
        self, right: Array, sizes: Array, near: Array | None, steps: int
    ) -> tuple[Array, Array] | None:
        """Conjugate gradients for all columns at once, unless so many `steps` are too few.

        It returns the effects, and what they leave unsolved.
        """
        inverse, found, resid = self._preconditioner, np.zeros_like(right), right.copy()
        goal = np.maximum(1e-20 * (right**2 * inverse).sum(axis=0), 1e-26 * sizes)
        if near is not None and near.size:
            image = self._last[1] if self._last and self._last[0] is near else self._image(near)
            inner, scale = linalg.unit_diagonal(near.T @ image)
            # Combinations that nearly cancel would magnify rounding error to the size of the goal.
            best = (spectral.pinv(inner, 1e-8) * np.outer(scale, scale)) @ (near.T @ right)
            found, resid = near @ best, right - image @ best
        direction = inverse * resid
        size = (resid * direction).sum(axis=0)
        for _ in range(steps):
            if not (live := size > goal).any():
                self._last = found, right - resid
                return found, resid
            progress.tick()
            image = self._image(direction)
            step = live * size / np.where(live, (direction * image).sum(axis=0), 1)
            found += step * direction
            resid -= step * image
            size, previous = (resid**2 * inverse).sum(axis=0), size
            direction = inverse * resid + direction * live * size / np.where(live, previous, 1)
        return None

    def _steps(self, columns: int) -> int:
        """How many to try: no more than would take as long as a direct solution."""
        if not self.direct:
            return _MOST_STEPS
        if "_half" in vars(self):
            return 0
        step = max(len(self.weights) * len(self.factors) * columns, CACHE_CELLS)
        return int(self.edges[-1]) ** 3 // (_DENSE_SPEED * step)

    def _solved(self, right: Array, rest: Array, near: Array | None) -> tuple[Array, Array | float]:
        if steps := self._steps(right.shape[1]):
            found = self._iterate(right, (rest**2).T @ (1 / self._own), near, steps)
            if found is not None:
                return found
        if self.direct:
            return self._half @ (self._half.T @ right), 0.0
        raise EstimationError(
            "The fixed effects could not be swept out: their factors are barely connected. Drop "
            "one of them, or keep only the well connected part of the data."
        )

    def solve(self, sums: Sequence[Array], near: Array | None = None) -> LevelFit:
        """The fit of some columns, from their weighted `sums` by level, which are used up.

        Iterations start from the best combinations of the columns of `near`, which is what another
        fit `solved`: for like columns, or under like weights.
        """
        own = sums[self.main]
        own *= self.totals[:, None] ** -0.5
        right = solved = np.zeros((0, own.shape[1]))
        if self.others:
            rest = np.concatenate([s for k, s in enumerate(sums) if k != self.main])
            right = rest - self._links.T @ own
            solved, unsolved = self._solved(right, rest, near)
            right += unsolved
        return LevelFit(own, right, solved)

    def effects(self, own: Array, solved: Array) -> list[Array]:
        """Each factor's (levels, columns) effects, from the parts of a `LevelFit`."""
        found = np.split(solved, self.edges[1:-1]) if self.others else []
        net = own - self._links @ solved if self.others else own
        found.insert(self.main, net / np.sqrt(self.totals)[:, None])
        return found

    def fit(self, x: Array, near: Array | None = None) -> list[Array]:
        """The `effects` of some (n, columns), which are given times the weights."""
        found = self.solve([factor.sum(loaded(factor, x)) for factor in self.factors], near)
        return self.effects(found.own, found.solved)

    def at_rows(self, effects: Sequence[Array], rows: Array | slice = slice(None)) -> Array:
        """The summed effects of some rows."""
        total = effects[0].take(self.factors[0].codes[rows], axis=0)
        for own, factor in zip(effects[1:], self.factors[1:]):
            total += loaded(factor, own.take(factor.codes[rows], axis=0), rows)
        return total

    def beyond_main(self) -> list[Array]:
        """Effects whose rows, once weighted, are an orthonormal basis of what the other factors
        add to the main one. It needs the direct solution."""
        return self.effects(np.zeros((1, 1)), self._half)
