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

    def centred_covariates(self, design: Design, matrix: ModelMatrix) -> Coordinates:
        """Measure a baseline's wiggles at the mean of the covariates that vary beside it.

        Otherwise the penalty, and so the fit, would depend on where a covariate's zero is.
        """
        result, varying, index = self.matrix.copy(), design.x.varying, design.terms.curve_index
        for b in self.penalised:
            if np.ptp(varying[:, b]) == 0:
                for j in self.penalised:
                    if j != b and index[j] == index[b]:
                        own = (self.owner == j) & (self.order == 2)
                        share = np.average(varying[:, j], weights=design.weights) / varying[0, b]
                        result[matrix.slices[b], own] = -share * self.matrix[matrix.slices[j], own]
        return Coordinates(result, self.owner, self.order)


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

    parts = [local[i][:, int(centred) :] for i, centred in zip(terms.curve_index, terms.centred)]
    result = np.eye(matrix.width, k + sum(part.shape[1] for part in parts))
    result[k:] = 0
    owner, order = [-1] * k, [0] * k
    for j, part in enumerate(parts):
        result[matrix.slices[j], len(owner) : len(owner) + part.shape[1]] = part
        owner += [j] * part.shape[1]
        order += [min(c + terms.centred[j], 2) for c in range(part.shape[1])]
    return Coordinates(result, np.array(owner, int), np.array(order, int))
