"""Linear hypotheses as row spaces: complements, conditioning, and their grading by roughness."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from semivc.core import linalg, spectral
from semivc.core.linalg import Array
from semivc.inference.shapes import Shapes

# What a unit vector adds to others is rounding error below this.
_ROUNDING = 1e-7


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def split(columns: Array) -> tuple[Array, Array]:
    """Orthonormal rows that span some columns of about unit size, and those that cancel them."""
    if not columns.size:
        return np.zeros((0, len(columns))), np.eye(len(columns))
    left, upper, _ = qr(columns, pivoting=True)
    rank = int((np.abs(np.diag(upper)) > _ROUNDING).sum())
    return left.T[:rank], left.T[rank:]


def annihilator(columns: Array) -> Array:
    """Rows that are zero on all these columns, and that span all such rows. An entry that the
    columns leave alone, or span by itself, keeps exact zeros."""
    columns = _unit(columns.T).T
    alone = columns[:, np.count_nonzero(columns, axis=0) == 1].any(axis=1)
    mixed = columns.any(axis=1) & ~alone
    own = split(columns[mixed])[1]
    rows = np.zeros((len(own), len(columns)))
    rows[:, mixed] = np.where(np.abs(own) > _ROUNDING**2, own, 0)
    return np.vstack([np.eye(len(columns))[~(alone | mixed)], rows])


def beyond(rows: Array, others: Array) -> Array:
    """As many of the rows as add something to the `others`, and to each other."""
    rest = _unit(rows)
    if len(others):
        known = split(_unit(others).T)[0]
        rest = rest - rest @ known.T @ known
    if not rest.size:
        return rows[:0]
    upper, order = qr(rest.T, mode="r", pivoting=True)
    return rows[np.sort(order[: int((np.abs(np.diag(upper)) > _ROUNDING).sum())])]


def conditional(rows: Array, given: Array, cov: Array) -> Array:
    """The rows' best estimates, supposing that the `given` combinations are zero."""
    if not len(given):
        return rows
    return rows - rows @ cov @ given.T @ linalg.pseudo_inverse(given @ cov @ given.T) @ given


def _roughness_root(shapes: Shapes, domains: Sequence[int]) -> Array:
    """T such that, with wiggles T z, the sum of squares of z is a roughness in which every
    combination of curves counts by its information. So no unit or reference level does."""
    rough = shapes.order == 2
    owner, root = shapes.owner[rough], np.zeros((rough.sum(),) * 2)
    precision = linalg.pseudo_inverse(shapes.model_cov[np.ix_(rough, rough)])
    for domain in set(np.take(domains, owner)):
        curves = [j for j in np.unique(owner) if domains[j] == domain]
        places = np.array([np.flatnonzero(owner == j) for j in curves])
        information = precision[places[:, None], places[None]].sum(axis=2)
        scaled, scale = linalg.unit_diagonal(information)
        values, vectors = spectral.eigh(scaled)
        half = scale[:, None] * vectors / np.sqrt(np.maximum(values, linalg.SINGULAR))
        root[places[:, None], places[None]] = half[:, :, None]
    return root


def graded(shapes: Shapes, matrix: Array, domains: Sequence[int]) -> tuple[Array, Array, int]:
    """The same hypothesis as rows that concern levels, then slopes, then wiggles alone; the order
    of each row; and how many curves the wiggles amount to."""
    sd, found = np.sqrt(np.diag(shapes.model_cov)), []
    for kind in (0, 1):
        own = matrix[:, shapes.order == kind] * sd[shapes.order == kind]
        sizes = np.linalg.norm(own, axis=1, keepdims=True)
        touched = sizes[:, 0] > 0
        spanning, cancelling = split(own[touched] / sizes[touched])
        rows = matrix[touched] / sizes[touched]
        found.append(spanning @ rows)
        matrix = np.vstack([matrix[~touched], cancelling @ rows]) * (shapes.order > kind)
    rough, curves = shapes.order == 2, 1
    if len(matrix):
        root = _roughness_root(shapes, domains)
        unit = np.linalg.qr((matrix[:, rough] @ root).T)[0].T
        matrix[:, rough] = np.linalg.solve(root.T, unit.T).T
        owner = shapes.owner[rough]
        curves = max(round(float((unit**2).sum(axis=0) @ (1 / np.bincount(owner)[owner]))), 1)
    found.append(matrix)
    return np.vstack(found), np.repeat([0, 1, 2], [len(part) for part in found]), curves
