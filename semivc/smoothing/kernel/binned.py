"""Local linear smoothing as a small linear map of cross-products on a hat basis."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from semivc.core import spectral
from semivc.core.linalg import Array, unit_diagonal
from semivc.smoothing.kernel.kernels import Kernel
from semivc.smoothing.kernel.ruler import PLAIN, Ruler, gap_nodes, inside, wide_gaps


def local_map(
    gram: Array,
    nodes: Array,
    bandwidth: float,
    kernel: Kernel,
    level: int = 0,
    ruler: Ruler = PLAIN,
) -> Array:
    """The matrix L that turns scores D'W y into local linear estimates at the nodes.

    D has a column for each covariate and hat function, and `gram` is D'W D. The kernel is
    interpolated between nodes; straight lines are still reproduced exactly. The first
    `level` covariates are fitted as local constants.
    """
    count = len(nodes)
    p = len(gram) // count
    t = (nodes - nodes.mean()) / min(bandwidth, np.ptp(nodes))
    distance = t[None, :] - t[:, None]
    marks = ruler(nodes)
    weights = kernel((marks[None, :] - marks[:, None]) / bandwidth)
    tests = np.stack([weights, weights * distance], axis=1)
    cube = gram.reshape(p, count, p, count)
    flat, sloped = (np.tensordot(tests, cube @ f, (2, 1)) for f in (np.ones(count), t))
    local = np.stack([flat, sloped - t[:, None, None, None] * flat], axis=3)
    kept = np.r_[0:p, p + level : 2 * p]
    scaled, scale = unit_diagonal(local.reshape(count, 2 * p, 2 * p)[:, kept][:, :, kept])
    rows = np.zeros((count, p, 2 * p))
    rows[:, :, kept] = (spectral.pinv(scaled, 1e-12) * scale[:, :, None] * scale[:, None, :])[:, :p]
    result = np.einsum("ajlk,alg->jakg", rows.reshape(count, p, 2, p), tests, optimize=True)
    ruler.bridge(nodes, result.swapaxes(0, 1))
    return result.reshape(gram.shape)


def unblurred(bandwidth: float, spacing: float, kernel: Kernel) -> float:
    """The bandwidth that smooths on a grid as much as `bandwidth` does on the rows.

    Binning the rows and interpolating the curve each add spacing^2 / 6 to the kernel's
    variance. Taking that off cancels the leading error of the grid.
    """
    if not 2 * spacing < bandwidth < 40 * spacing:
        return bandwidth
    most = round(60 * kernel.radius)
    steps = spacing * np.arange(-most, most + 1)

    def excess(trial: float) -> float:
        on_grid = np.average(steps**2, weights=kernel(steps / trial))
        return float(on_grid + spacing**2 / 3 - kernel.variance * bandwidth**2)

    if excess(bandwidth / 3) > 0:
        return bandwidth
    return float(optimize.brentq(excess, bandwidth / 3, 1.5 * bandwidth, xtol=1e-13 * bandwidth))


def hat_nodes(
    distinct: Array, bandwidth: float, per_bandwidth: float, most: int, ruler: Ruler = PLAIN
) -> Array:
    """The index's own values if they are few, else an even grid.

    Wide gaps get nodes of their own, so that errors there are not interpolated from the data.
    """
    wanted = np.ceil(np.ptp(distinct) / bandwidth * per_bandwidth - 1e-9) + 1
    count = int(np.clip(wanted, min(49, most), most))
    if ruler.uneven and 4 * len(distinct) <= min(most, 100):
        # So does every step between a few uneven visits.
        return np.unique(np.linspace(distinct[:-1], distinct[1:], 5))
    if len(distinct) <= max(count, min(most, 100)):
        return np.union1d(distinct, gap_nodes(wide_gaps(distinct)))
    grid = ruler.grid(distinct[0], distinct[-1], count)
    margin = 1e-6 * np.ptp(distinct) * np.array([-1, 1])
    return np.union1d(grid[~inside(ruler.gaps + margin, grid)], gap_nodes(ruler.gaps))
