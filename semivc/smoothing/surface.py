"""Surfaces in two indices: products of two spline bases, with a smoothness for each direction."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from scipy import spatial

from semivc.core import spectral
from semivc.core.design import Domain
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.smoothing.bases import Basis, even_basis, spline_basis
from semivc.smoothing.evidence import Rivals, WiggleEvidence
from semivc.smoothing.regions import NEAR, Cover, Patch, Region
from semivc.smoothing.smooth import CHUNK_CELLS, GRID, ROUNDING, Parts, Smooth, Support

# Lattice points along each index. They set only where a surface is reported.
_LATTICE = 51
# The prior's constants are varied in docs/studies/constants.md.
# Gaussian fields that rival the penalties: the ranges tried each way, and each field's prior odds.
_RANGES, _FIELD_ODDS = 6, 0.15
# Powers of the fitted prior's variances. The higher ones expect a smoother surface.
_POWERS = (1.0, 1.5, 2.0)
# The least weight that the penalties keep, so that a surface can always be a little rough.
_LEAST_WEIGHT = 0.03


def _corners(points: Array) -> Array:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _distances(points: Array, corners: Array, step: int = 1) -> Array:
    """How far every `step`th point of a lattice between the corners is from a row: 1 is near.

    The radius widens with the usual spacing of the rows, so that sparse or gridded data leave
    no holes between neighbours.
    """
    unit = (points - corners[0]) / (corners[1] - corners[0])
    held = np.zeros((_LATTICE, _LATTICE), bool)
    held[tuple(np.floor(unit.T * (_LATTICE - 1) + 0.5 + ROUNDING).astype(int))] = True
    cells = np.argwhere(held)
    steps = np.array([np.median(np.diff(np.unique(c))) if np.ptp(c) else 1 for c in cells.T], float)
    apart = spatial.KDTree(cells / steps).query(cells / steps, 2)[0][:, 1]
    spacing = np.median(apart) if len(cells) > 1 else 1
    radius = np.maximum(NEAR * (_LATTICE - 1), steps * max(0.75, 2 * (spacing - 1)))
    asked = np.ones_like(held[::step, ::step])
    lattice = step * np.argwhere(asked)
    distance = spatial.KDTree(cells / radius).query(lattice / radius)[0]
    return distance.reshape(asked.shape) - ROUNDING


def _sampled(margin: Basis) -> Array:
    """A margin's functions at points that are spread as its knots are."""
    count = len(margin.breaks)
    ranks = np.linspace(0, count - 1, 8 * count)
    return margin.matrix(np.interp(ranks, np.arange(count), margin.breaks))


def _modes(margin: Basis) -> tuple[Array, Array]:
    """A margin's level, slope and wiggles, made orthonormal, and the roughness of each."""
    parts, values = margin.parts(), _sampled(margin)
    lines = np.column_stack([np.ones(margin.size), parts.slopes - (values @ parts.slopes).mean()])
    values /= np.sqrt(len(values))
    lines /= np.linalg.norm(values @ lines, axis=0)
    wiggles = parts.wiggles - lines @ (values @ lines).T @ (values @ parts.wiggles)
    _, sizes, axes = spectral.svd(values @ wiggles)
    roughness = np.concatenate([[0, 0], (sizes[:1] / sizes) ** 2])
    return np.column_stack([lines, wiggles @ axes.T / sizes]), roughness


def _fields(margin: Basis) -> list[Array]:
    """Gaussian processes of short to long range, as roots of their coefficients' covariance."""
    values = _sampled(margin)
    fit, t = spectral.pinv(values), np.linspace(0, 1, len(values))
    ranges = np.geomspace(1.15 / margin.size, 1.4, _RANGES)[:, None, None]
    sizes, axes = spectral.eigh(fit @ np.exp(-0.5 * ((t - t[:, None]) / ranges) ** 2) @ fit.T)
    kept = sizes > 1e-6 * sizes[:, -1:]
    return [a[:, k] * np.sqrt(s[k]) for s, a, k in zip(sizes, axes, kept)]


@dataclass(frozen=True)
class Surface(Smooth):
    """The products of the functions of two `margins`, the second running fastest.

    `near` marks the points of the lattice `axes` that are near a row of the data.
    """

    margins: tuple[Basis, Basis]
    near: Array
    degree: int = 3

    dimension: ClassVar[int] = 2
    n_nodes: ClassVar[int] = 25
    least_df: ClassVar[float] = 12.0  # see docs/studies/constants.md
    beyond: ClassVar[str] = (
        "points of ({name}) lie outside the region that holds data. The surface is extrapolated "
        "there, which the data cannot support."
    )

    @classmethod
    def serves(cls, domain: Domain) -> bool:
        """Two indices."""
        return len(domain.columns) == 2 and domain.period is None

    @classmethod
    def build(cls, points: Array, domain: Domain, size: int, options: Options) -> Surface:
        """A surface gets about four times a curve's functions: 9 by 9 for 20."""
        even = options.knots is not None
        each = size if even else max(round(2 * size**0.5), 4)
        each = int(domain.size**0.5) if domain.size else each
        first, second = (
            even_basis(u, each) if even else spline_basis(np.unique(u), each) for u in points.T
        )
        return cls((first, second), _distances(points, _corners(points)) <= 1)

    @classmethod
    def flaw(cls, points: Array, domain: Domain) -> str | None:
        """Points on a line, or too few functions to bend."""
        if domain.size is not None and domain.size < 3 * 3:
            return (
                f"is given {domain.size} basis functions, and a surface needs 9. k counts "
                "them all, so k=25 gives five each way."
            )
        if np.ptp(points, axis=0).all() and 1 - np.corrcoef(points.T)[0, 1] ** 2 > 1e-8:
            return None
        return (
            "has two columns that lie on a line, so the data say nothing about a surface off "
            "that line. Use a curve in one of them."
        )

    @classmethod
    def regions(cls, points: Array, domain: Domain) -> tuple[Region | None, Cover]:
        """Rows have a patch of their own if they are well away from a part of the data's region.

        Chance alone leaves some of it just out of their reach.
        """
        corners = cache(lambda: _corners(points))
        whole = cache(lambda step: _distances(points, corners(), step) <= 1)

        def cover(rows: Array) -> Region | None:
            for step in (5, 1):  # A coarse lattice usually shows that they are not.
                own = _distances(points[rows], corners(), step)
                if (own[whole(step)] > 2).sum() <= NEAR * whole(step).sum():
                    return None
            return Patch(corners(), own <= 1)

        return None, cover

    def within(self, regions: Sequence[Patch]) -> tuple[Smooth, Support] | None:
        """The surface with fewer points `near`."""
        near = np.all([self.near, *(region.near for region in regions)], axis=0)
        return (replace(self, near=near), self.extent) if near.any() else None

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.margins[0].size * self.margins[1].size

    @property
    def filled(self) -> int:
        """How many functions are non-zero at a point."""
        return self.margins[0].filled * self.margins[1].filled

    @property
    def directions(self) -> tuple[int, ...]:
        """0 and 1 for bending along an index that has three values or more, and 2 for twisting."""
        return (*(i for i, margin in enumerate(self.margins) if margin.size > 2), 2)

    @property
    def extent(self) -> Support:
        """The lowest and highest corner of the data's rectangle."""
        low, high = zip(*(margin.extent for margin in self.margins))
        return low, high

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """The lattice's values of each index."""
        return tuple(np.linspace(*m.extent, n) for m, n in zip(self.margins, self.near.shape))

    def entries(self, points: Array) -> tuple[Array, Array]:
        """Each non-zero function of one margin with each of the other."""
        (i, a), (j, b) = (margin.entries(u) for margin, u in zip(self.margins, points.T))
        columns = (i * self.margins[1].size)[:, :, None] + j[:, None, :]
        values = a[:, :, None] * b[:, None, :]
        return columns.reshape(-1, self.filled), values.reshape(-1, self.filled)

    def matrix(self, points: Array, deriv: int = 0) -> Array:
        """All functions at some points, continued linearly in each index beyond the data."""
        assert not deriv, "a surface has no one derivative"
        a, b = (margin.matrix(u) for margin, u in zip(self.margins, points.T))
        return (a[:, :, None] * b[:, None, :]).reshape(-1, self.size)

    def evaluate(self, coef: Array, points: Array, deriv: int = 0) -> Array:
        """The surface, or one for each column of `coef`."""
        chunks = np.array_split(points, 1 + len(points) * self.size // CHUNK_CELLS)
        return np.concatenate([self.matrix(chunk, deriv) @ coef for chunk in chunks])

    def parts(self) -> Parts:
        """A plane is free. Bending along each index has a penalty, and twisting a third.

        With no charge for twisting this is the tensor product of Wood (2006); with a high one
        the surface is a sum of two curves.
        """
        return self._parts

    @cached_property
    def _parts(self) -> Parts:
        (a, bend_a), (b, bend_b) = map(_modes, self.margins)
        tilt_a, tilt_b = (np.append([0, 0.3], bend[2:]) for bend in (bend_a, bend_b))
        penalties = np.stack(
            [np.repeat(bend_a, len(b)), np.tile(bend_b, len(a)), np.kron(tilt_a, tilt_b)]
        )
        modes, roughness = np.kron(a, b), penalties.sum(axis=0)
        bent = np.argsort(roughness, kind="stable")[3:]
        shares = penalties[:, bent] / roughness[bent]
        wiggles = modes[:, bent] / np.sqrt(roughness[bent])
        return Parts(modes[:, [len(b), 1]], wiggles, shares[list(self.directions)])

    def rivals(self, evidence: WiggleEvidence) -> Rivals:
        """The fitted prior and, unless that is nearly a plane, smoother ones and Gaussian fields.

        Penalties suit ridges and sums of curves. Fields, which have a range for each direction,
        suit hills and swing less at the rim.
        """
        if evidence.edf < 2:
            return evidence.fitted()
        parts = self.parts()
        whole = np.column_stack([np.ones(self.size), parts.slopes, parts.wiggles])
        to_wiggles = np.linalg.inv(whole)[3:]
        fields = itertools.product(*map(_fields, self.margins))
        spread = np.sqrt(evidence.variances / evidence.variances.max())
        roots = [np.diag(spread**power) for power in _POWERS]
        roots += [to_wiggles @ np.kron(a, b) for a, b in fields]
        return evidence.judge(roots, np.repeat([1, _FIELD_ODDS], [len(_POWERS), _RANGES**2]))

    def adapted(self, rivals: Rivals) -> Array | None:
        """Their average."""
        if len(weights := rivals.weights) == 1:
            return None
        weights[0] += _LEAST_WEIGHT
        return rivals.mixed(weights * rivals.best[1] * (weights > 1e-4))

    def can_bend(self, points: Array) -> bool:
        """A plane passes through any three points."""
        for _ in range(3):
            points = points[(points != points[:1]).any(axis=1)]
        return len(points) > 0

    def _unit(self, points: Array) -> Array:
        low, high = np.array(self.extent)
        return (points - low) / (high - low)

    def outside(self, points: Array) -> Array:
        """Points beyond the data's rectangle, or far from every row within it."""
        beyond = (np.abs(self._unit(points) - 0.5) > 0.5 + ROUNDING).any(axis=1)
        return Patch(np.array(self.extent), self.near).outside(points) | beyond

    def beyond_hull(self, points: Array) -> Array:
        """Points beyond the data's rectangle, or the convex hull of the cells near the data."""
        unit, steps = self._unit(points), np.array(self.near.shape) - 1
        corners = np.argwhere(self.near)[:, None] + np.argwhere(np.ones((2, 2))) - 0.5
        faces = spatial.ConvexHull(corners.reshape(-1, 2) / steps).equations
        beyond = (unit @ faces[:, :2].T + faces[:, 2] > ROUNDING).any(axis=1)
        return beyond | (np.abs(unit - 0.5) > 0.5 + ROUNDING).any(axis=1)

    def grid(self, support: Support, count: int = GRID) -> Array:
        """The points near data of a lattice with `count` points each way, at most `axes`'."""
        axes = (np.linspace(*ends, min(count, len(self.near))) for ends in zip(*support))
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        return points[~self.outside(points)]

    def landmarks(self, support: Support) -> Array:
        """The points of the region that are nearest to its middle and to its quarters' middles."""
        points = self.grid(support)
        aims = [(0.2, 0.2), (0.2, 0.8), (0.5, 0.5), (0.8, 0.2), (0.8, 0.8)]
        return points[np.unique(spatial.KDTree(self._unit(points)).query(aims)[1])]

    def cover(self, support: Support, at: Array) -> Array:
        """Every other point of the lattice, and some of the points asked for beyond it."""
        beyond = at[self.outside(at)]
        coarse = self.grid(support, _LATTICE // 2 + 1)
        return np.vstack(
            [coarse if len(coarse) else self.grid(support), beyond[:: 1 + len(beyond) // 500]]
        )

    def nodes(self, support: Support) -> Array:
        """Points spread over the region, each the farthest from those before it."""
        points = self.grid(support)
        unit, distance, chosen = self._unit(points), np.full(len(points), np.inf), [0]
        while len(chosen) < self.n_nodes:
            distance = np.minimum(distance, ((unit - unit[chosen[-1]]) ** 2).sum(axis=1))
            chosen.append(int(np.argmax(distance.round(9))))
        return points[chosen]

    def between(self, nodes: Array, at: Array) -> Array:
        """Weights that fall with the fourth power of distance."""
        squares = spatial.distance.cdist(self._unit(nodes), self._unit(at), "sqeuclidean")
        weights = 1 / (squares + 1e-12) ** 2
        return weights / weights.sum(axis=0)
