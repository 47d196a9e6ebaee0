"""Coordinates for the model matrix in which each curve is a level, a slope and wiggles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.smoothing.bases import Basis
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.penalty import wiggles


@dataclass(frozen=True)
class Coordinates:
    """Basis coefficients are ``matrix @ coordinates``.

    `owner` is each coordinate's curve, -1 for a constant. `order` is 0 for a constant or a
    level, 1 for a slope and 2 for a wiggle.
    """

    matrix: Array
    owner: Array
    order: Array

    def subset(self, kept: Array) -> Coordinates:
        """Only the coordinates marked in `kept`."""
        return Coordinates(self.matrix[:, kept], self.owner[kept], self.order[kept])

    @property
    def lines(self) -> Array:
        """The columns that no penalty touches."""
        return self.matrix[:, self.order < 2]

    @property
    def penalised(self) -> tuple[int, ...]:
        """The curves that have wiggles."""
        return tuple(np.unique(self.owner[self.order == 2]).tolist())

    @property
    def groups(self) -> Array:
        """A row of zeros and ones for each of those curves, marking its wiggles."""
        return (np.equal.outer(self.penalised, self.owner) & (self.order == 2)).astype(float)

    def centred(self, means: Array, slices: list[slice]) -> Coordinates:
        """Measure a baseline's wiggles at the `covariate_means` of the curves beside it.

        Otherwise the penalty, and so the fit, would depend on where a covariate's zero is.
        """
        result = self.matrix.copy()
        for b, j in zip(*np.nonzero(means)):
            if b in self.penalised:
                own = (self.owner == j) & (self.order == 2)
                result[slices[b], own] = -means[b, j] * self.matrix[slices[j], own]
        return Coordinates(result, self.owner, self.order)

    def with_random_slopes(self) -> Coordinates:
        """Count each slope as a wiggle, of the same prior size as its curve's smoothest."""
        result = self.matrix.copy()
        for j in self.penalised:
            slope, rough = ((self.owner == j) & (self.order == kind) for kind in (1, 2))
            part = self.matrix[
                self.matrix[:, rough].any(axis=1) | self.matrix[:, slope].any(axis=1)
            ]
            part = part - part.mean(axis=0)
            result[:, slope] *= np.linalg.norm(part[:, rough], 2) / np.linalg.norm(part[:, slope])
        return Coordinates(result, self.owner, np.where(self.order == 1, 2, self.order))


def covariate_means(design: Design) -> Array:
    """Entry (b, j) is covariate j's mean if curve b is a baseline on the same index, else zero."""
    varying, index = design.x.varying, design.terms.curve_index
    means = np.zeros((len(index), len(index)))
    for b in np.flatnonzero(np.ptp(varying, axis=0) == 0):
        means[b] = (
            np.average(varying, 0, design.weights) / varying[0, b] * np.equal(index, index[b])
        )
        means[b, b] = 0
    return means


def _can_bend(design: Design, curve: int) -> bool:
    """Whether a curve's covariate is non-zero at three index values or more.

    If not, its wiggles hold only rounding error, which a fit would take for information.
    """
    u = design.x.index[:, design.terms.curve_index[curve]][design.x.varying[:, curve] != 0]
    return bool(((u > u.min()) & (u < u.max())).any())


def coordinates(design: Design, matrix: ModelMatrix, most: int | None = None) -> Coordinates:
    """Coordinates with at most `most` wiggles a curve. Centred curves average zero in them."""
    terms, k = design.terms, matrix.n_constant
    local: dict[int, Array] = {}
    for j in sorted(range(len(terms.varying)), key=lambda j: not terms.centred[j]):
        if terms.curve_index[j] in local:
            continue
        basis = cast(Basis, matrix.bases[j])
        rough = wiggles(basis)
        if most is not None and rough.shape[1] > most:
            left, size, _ = np.linalg.svd(rough, full_matrices=False)
            rough = left[:, :most] * size[:most]
        shape = np.column_stack([(basis.sites - basis.breaks.mean()) / np.ptp(basis.breaks), rough])
        if terms.centred[j]:
            shape -= basis.mass(design.x.index[:, terms.curve_index[j]]) @ shape
        local[terms.curve_index[j]] = np.column_stack([np.ones(basis.size), shape])

    parts = [
        local[i][:, int(terms.centred[j]) : None if _can_bend(design, j) else 2]
        for j, i in enumerate(terms.curve_index)
    ]
    result = np.eye(matrix.width, k + sum(part.shape[1] for part in parts))
    result[k:] = 0
    owner, order = [-1] * k, [0] * k
    for j, part in enumerate(parts):
        result[matrix.slices[j], len(owner) : len(owner) + part.shape[1]] = part
        owner += [j] * part.shape[1]
        order += [min(c + terms.centred[j], 2) for c in range(part.shape[1])]
    return Coordinates(result, np.array(owner, int), np.array(order, int))
