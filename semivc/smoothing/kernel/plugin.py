"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995)."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Polynomial

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.kernels import Kernel


def _blocked_quartics(u: Array, y: Array) -> tuple[float, float]:
    """Error variance and mean f'' f'''' from quartics on blocks, counted by Mallows' Cp."""
    n, fits = len(u), []
    for count in range(1, max(min(n // 20, 5), 1) + 1):
        rss = product = 0.0
        # Tied rows stay in one block, or the order of the rows would matter.
        cuts = np.unique(np.searchsorted(u, u[n * np.arange(count) // count]))[1:]
        for part_u, part_y in zip(np.split(u, cuts), np.split(y, cuts)):
            domain = [part_u[0] - 1e-9, part_u[-1] + 1e-9]
            quartic = Polynomial.fit(part_u, part_y, 4, domain=domain, full=True)[0]
            rss += ((part_y - quartic(part_u)) ** 2).sum()
            product += (quartic.deriv(2)(part_u) * quartic.deriv(4)(part_u)).sum()
        fits.append((rss, n - 5 * count, product / n))
    reference = fits[-1][0] / fits[-1][1]
    rss, df, product = min(fits, key=lambda fit: fit[0] / reference - 2 * fit[1])
    return rss / df, product


def _gaussian_smoother(
    grid: Array, counts: Array, bandwidth: float, degree: int, deriv: int
) -> Array:
    """The matrix from binned sums of responses to a local polynomial's derivative."""
    distance = (grid - grid[:, None]) / bandwidth
    powers = distance[:, :, None] ** np.arange(degree + 1)
    weighted = np.exp(-(distance**2) / 2)[:, :, None] * powers
    inverse = linalg.generalized_inverse(linalg.transpose(weighted * counts[:, None]) @ powers)[0]
    weights = np.einsum("gb,gnb->gn", inverse[:, deriv], weighted)
    return weights * math.factorial(deriv) / bandwidth**deriv


def plugin_bandwidth(u: Array, y: Array, kernel: Kernel, count: int) -> float:
    """Equation 4.1 of Cai, Jin and Wang (2020), with `count` for its n.

    The curvature and the variance are estimated as in KernSmooth's ``dpill``: on binned data,
    without the outer 1% of the index, and with Gaussian pilots, which bridge sparse tails.
    """
    order, trim = np.argsort(u), len(u) // 100
    ranked = u[order]
    order = order[(ranked >= ranked[trim]) & (ranked <= ranked[-1 - trim])]
    span, n = np.ptp(u[order]), len(order)
    t, y = (u[order] - u[order[0]]) / span, y[order] - y.mean()
    variance, product = _blocked_quartics(t, y)
    grid = np.linspace(0, 1, 201)
    cells, heights = Basis(grid, 1).entries(t)
    counts = np.bincount(cells.ravel(), heights.ravel(), len(grid))
    sums = np.bincount(cells.ravel(), (heights * y[:, None]).ravel(), len(grid))

    factor = (3 / 8 if product < 0 else 15 / 16) / np.sqrt(np.pi)
    pilot = np.clip((factor * variance / max(abs(product) * n, 1e-300)) ** (1 / 7), 0.005, 10)
    second = _gaussian_smoother(grid, counts, pilot, 3, 2) @ sums
    curvature = max(float((second**2 * counts)[10:-10].sum() / n), 1e-100)

    factor = 4 * (0.5 + 2 * np.sqrt(2) - 4 / 3 * np.sqrt(3)) / np.sqrt(2 * np.pi)
    pilot = np.clip((factor * variance**2 / (curvature * n) ** 2) ** (1 / 9), 0.005, 10)
    hat = _gaussian_smoother(grid, counts, pilot, 1, 0)
    df = n - 2 * counts @ np.diag(hat) + counts @ hat**2 @ counts
    variance = ((y - np.interp(t, grid, hat @ sums)) ** 2).sum() / df
    return float(span * kernel.canonical * (variance / (curvature * count)) ** 0.2)
