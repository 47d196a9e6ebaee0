"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995)."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from semivc.core.linalg import Array
from semivc.smoothing.kernels import Kernel
from semivc.smoothing.local import LocalSmoother

GAUSSIAN_CANONICAL = (4 * np.pi) ** -0.1


def _blocked_quartics(u: Array, y: Array) -> tuple[float, float]:
    """Error variance and mean f'' f'''' from quartics on blocks, counted by Mallows' Cp."""
    n, fits = len(u), []
    for count in range(1, max(min(n // 20, 5), 1) + 1):
        rss = product = 0.0
        for part_u, part_y in zip(np.array_split(u, count), np.array_split(y, count)):
            domain = [part_u[0] - 1e-9, part_u[-1] + 1e-9]
            quartic = Polynomial.fit(part_u, part_y, 4, domain=domain, full=True)[0]
            rss += ((part_y - quartic(part_u)) ** 2).sum()
            product += (quartic.deriv(2)(part_u) * quartic.deriv(4)(part_u)).sum()
        fits.append((rss, n - 5 * count, product / n))
    reference = fits[-1][0] / fits[-1][1]
    rss, df, product = min(fits, key=lambda fit: fit[0] / reference - 2 * fit[1])
    return rss / df, product


def plugin_bandwidth(u: Array, y: Array, kernel: Kernel, count: int) -> float:
    """Equation 4.1 of Cai, Jin and Wang (2020), with `count` for its n.

    The outer 1% of the index on each side is left out, as KernSmooth's ``dpill`` does. The
    pilot constants are the Gaussian kernel's, converted by canonical bandwidths.
    """
    order = np.argsort(u)
    order = order[len(u) // 100 : len(u) - len(u) // 100]
    span = np.ptp(u[order])
    t, y, n = (u[order] - u[order[0]]) / span, y[order], len(order)
    convert, ones = kernel.canonical / GAUSSIAN_CANONICAL, np.ones((n, 1))
    variance, product = _blocked_quartics(t, y)

    factor = 3 / 8 if product < 0 else 15 / 16
    pilot = convert * (factor * variance / (np.sqrt(np.pi) * max(abs(product), 1e-300) * n)) ** (
        1 / 7
    )
    cubic = LocalSmoother(t, ones, ones[:, 0], y[:, None], kernel, degree=3)
    second, full = cubic.fit(t[(t > 0.05) & (t < 0.95)], min(pilot, 1e3), deriv=2)
    curvature = max(float((second[full] ** 2).sum() / n), 1e-100)

    factor = 4 * (0.5 + 2 * np.sqrt(2) - 4 / 3 * np.sqrt(3)) / np.sqrt(2 * np.pi)
    pilot = min(convert * (factor * variance**2 / (curvature * n) ** 2) ** (1 / 9), 1e3)
    linear = LocalSmoother(t, ones, ones[:, 0], y[:, None], kernel)
    spent = (2 * kernel(np.zeros(1))[0] - kernel.roughness) / pilot
    variance = ((y - linear.fitted(pilot)[:, 0]) ** 2).sum() / max(n - spent, n / 2)
    return float(span * kernel.canonical * (variance / (curvature * count)) ** 0.2)
