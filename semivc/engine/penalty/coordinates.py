"""Coordinates for the model matrix in which each curve is a level, slopes and wiggles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.smoothing.kinds import ceded_trends
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth


@dataclass(frozen=True)
class Coordinates:
    """Basis coefficients are ``matrix @ coordinates``.

    Attributes
    ----------
    owner : (P,) array
        Each coordinate's curve, -1 for a constant.
    order : (P,) array
        0 for a constant or a level, 1 for a slope and 2 for a wiggle. A curve's roughness is
        the sum of its wiggles' squares, and they come smoothest first.
    groups : (penalties, P) array
        The share of each wiggle's roughness that each smoothing parameter multiplies.
    masses : dict
        For each centred curve, the weights on its coefficients that sum to zero.
    """

    matrix: Array
    owner: Array
    order: Array
    groups: Array
    masses: dict[int, Array]

    def subset(self, kept: Array) -> Coordinates:
        """Only the coordinates marked in `kept`."""
        groups = self.groups[:, kept]
        groups = groups[groups.any(axis=1)]
        return Coordinates(
            self.matrix[:, kept], self.owner[kept], self.order[kept], groups, self.masses
        )

    @property
    def lines(self) -> Array:
        """The columns that no penalty touches."""
        return self.matrix[:, self.order < 2]

    @cached_property
    def penalised(self) -> tuple[int, ...]:
        """The curves that have wiggles."""
        return tuple(np.unique(self.owner[self.order == 2]).tolist())

    @property
    def group_owner(self) -> tuple[int, ...]:
        """The curve that each smoothing parameter belongs to."""
        return tuple(int(self.owner[row.argmax()]) for row in self.groups)

    def wiggles(self, curve: int) -> Array:
        """Marks a curve's wiggles."""
        return (self.owner == curve) & (self.order == 2)

    def centred(self, means: Array, slices: list[slice]) -> Coordinates:
        """Measure a baseline's wiggles at the `covariate_means` of the curves beside it.

        Otherwise the penalty, and so the fit, would depend on where a covariate's zero is.
        """
        result = self.matrix.copy()
        for b, j in zip(*np.nonzero(means)):
            if b in self.penalised:
                moved = -means[b, j] * self.matrix[slices[j], self.wiggles(j)]
                if b in self.masses:
                    moved -= self.masses[b] @ moved
                result[slices[b], self.wiggles(j)] = moved
        return replace(self, matrix=result)

    def with_limits(self, penalties: Mapping[int, float]) -> Coordinates:
        """Drop the wiggles of curves whose penalty is infinite, and free those of curves with none,
        which then count as slopes."""
        free, straight = (
            (self.order == 2) & np.isin(self.owner, [j for j in penalties if penalties[j] == limit])
            for limit in (0, np.inf)
        )
        freed = replace(self, order=self.order - free, groups=self.groups * ~free)
        return freed.subset(~straight)

    def with_random_slopes(self) -> Coordinates:
        """Count slopes as wiggles, of the same prior size as their curve's smoothest, and give
        each curve one smoothing parameter."""
        result = self.matrix.copy()
        for j in self.penalised:
            slope, rough = (self.owner == j) & (self.order == 1), self.wiggles(j)
            part = self.matrix[self.matrix[:, slope | rough].any(axis=1)]
            part = part - part.mean(axis=0)
            sizes = np.linalg.norm(part[:, slope], axis=0)
            result[:, slope] *= np.linalg.norm(part[:, rough], 2) / sizes
        varies = self.order > 0
        groups = np.equal.outer(np.unique(self.owner[varies]), self.owner) & varies
        order = np.where(varies, 2, 0)
        return replace(self, matrix=result, order=order, groups=groups.astype(float))


def covariate_means(design: Design, averages: Array | None = None) -> Array:
    """Entry (b, j) is covariate j's mean if curve b is a baseline on the same index, else zero.

    The `averages` of the varying columns are the design's, unless they are given.
    """
    varying, index = design.x.varying, design.terms.curve_index
    means = np.zeros((len(index), len(index)))
    for b in range(len(index)):
        beside = np.equal(index, index[b])
        if beside.sum() == 1 or np.ptp(varying[:, b]):
            continue
        averages = np.average(varying, 0, design.weights) if averages is None else averages
        means[b, beside] = averages[beside] / varying[0, b]
        means[b, b] = 0
    return means


def own_points(design: Design, curve: int) -> Array:
    """The index at the rows where a curve's covariate is non-zero."""
    terms = design.terms
    points = terms.domains[terms.curve_index[curve]].points(design.x.index)
    own = design.x.varying[:, curve] != 0
    return points if own.all() else points[own]


def coordinates(
    design: Design,
    matrix: ModelMatrix,
    most: int | None = None,
    masses: dict[int, Array] | None = None,
) -> Coordinates:
    """Coordinates with at most `most` wiggles a curve.

    A centred curve averages zero in them, over the rows where its covariate is non-zero, or with
    the `masses` that are given. A surface has no slope that another term has.
    """
    terms, k = design.terms, matrix.n_constant
    bases = cast("list[Smooth]", matrix.bases)
    parts = {i: basis.parts() for i, basis in dict(zip(terms.curve_index, bases)).items()}
    if masses is None:
        masses = {
            j: bases[j].mass(own_points(design, j)) for j in np.flatnonzero(terms.centred).tolist()
        }
    # Other curves are measured from the level of a centred one beside them, so that they add up.
    beside = {terms.curve_index[j]: masses[j] for j in reversed(masses)}
    blocks, owner, order, penalties = [np.eye(k)], [-1] * k, [0] * k, []
    ceded = ceded_trends(design)
    for j, i in enumerate(terms.curve_index):
        # Wiggles that hold only rounding error would be taken for information.
        kept = slice(most if bases[j].can_bend(own_points(design, j)) else 0)
        slopes, wiggles = parts[i].slopes, parts[i].wiggles[:, kept]
        slopes = slopes[:, [(j, s) not in ceded for s in range(slopes.shape[1])]]
        level = np.ones((bases[j].size, 0 if j in masses else 1))
        shape = np.hstack([slopes, wiggles])
        if i in beside:
            shape -= masses.get(j, beside[i]) @ shape
        blocks.append(np.hstack([level, shape]))
        order += [0] * level.shape[1] + [1] * slopes.shape[1]
        penalties += [(len(order), row) for row in parts[i].penalties[:, kept] if row.any()]
        order += [2] * wiggles.shape[1]
        owner += [j] * blocks[-1].shape[1]
    result, groups = np.zeros((matrix.width, len(order))), np.zeros((len(penalties), len(order)))
    for j, (rows, block) in enumerate(zip([slice(k), *matrix.slices], blocks)):
        result[rows, np.equal(owner, j - 1)] = block
    for group, (start, row) in zip(groups, penalties):
        group[start : start + len(row)] = row
    return Coordinates(result, np.array(owner, int), np.array(order, int), groups, masses)
