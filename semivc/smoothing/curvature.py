"""The penalty of a curve, as a prior on its curvature at the knots.

Curvature is a Gaussian process with some correlation from place to place. With none, the
penalty would be the usual integral of the squared second derivative.
"""

from __future__ import annotations

import numpy as np

from semivc.core.linalg import Array

# How far curvature persists, as a share of the range, and the weight of its uncorrelated part.
_LENGTH = 0.15
_ROUGH = 0.05


def crowding(edges: Array) -> Array:
    """How much to stretch cells that a skewed index crowds, so that curves can bend there."""
    widths = np.diff(edges) / np.ptp(edges)
    return np.maximum(1, 1 / (8 * len(widths) * widths))


def prior(places: Array, edges: Array, stretch: Array, circular: bool = False) -> Array:
    """The covariance of the curvature at `places`, which lie one to a cell between `edges`.

    The process is stationary on an axis whose cells are lengthened by `stretch`. A stack of
    stretches gives a stack of covariances.
    """
    cell = np.diff(edges) * stretch
    cell /= cell.sum(axis=-1, keepdims=True)
    t = np.cumsum(cell, axis=-1) - cell * (edges[1:] - places) / np.diff(edges)
    distance = np.abs(t[..., :, None] - t[..., None, :])
    smooth = np.exp(-0.5 * (distance / _LENGTH) ** 2)
    if circular:
        smooth += np.exp(-0.5 * ((1 - distance) / _LENGTH) ** 2)
    both = smooth + _ROUGH * np.eye(len(places)) / cell[..., None]
    return both * (stretch[..., :, None] * stretch[..., None, :]) ** 2


def smoothest_first(wiggles: Array) -> Array:
    """The same prior, rotated so that its columns are orthogonal and fall in size."""
    return wiggles @ np.linalg.svd(wiggles - wiggles.mean(axis=0), full_matrices=False)[2].T


def integrator(curvature: Array, pins: Array) -> Array:
    """The map from curvatures to coefficients: the inverse of `curvature` where `pins` give 0."""
    system = np.vstack([curvature, pins])
    norms = np.abs(system).max(axis=1)
    return (np.linalg.inv(system / norms[:, None]) / norms)[:, : len(curvature)]
