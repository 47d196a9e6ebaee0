"""Chen and Jin (2006): slopes by GLS or GEE on piecewise polynomials, then a local polynomial."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc.core import limits, linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.base import Independence, Residuals
from semivc.engine.iteration import iterate, solve
from semivc.engine.working import NormalEquations, Solution, WorkingFit, WorkingModel, linearise
from semivc.errors import EstimationError
from semivc.estimators.bandwidth import cluster_losses
from semivc.estimators.windows import Windows, best_bandwidth, edge_note
from semivc.inference.record import Fit, Search
from semivc.published import two_step
from semivc.published.paper import Paper
from semivc.smoothing.bases import Bins
from semivc.smoothing.kernel.exact import LocalProblem
from semivc.smoothing.kernel.kernels import Kernel, kernel_named
from semivc.smoothing.matrix import ModelMatrix

# Speed only: larger clusters are refused.
_LARGEST_CLUSTER = 300


class PiecewiseSolver:
    """Equations (3) and (4). A generalised inverse lets bins be empty or thin."""

    def __init__(self, matrix: ModelMatrix) -> None:
        self.k, self.lines = matrix.n_constant, np.eye(matrix.width)

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> Solution:
        bread, rank = (a[0] for a in linalg.generalized_inverse(normal.gram[None]))
        pieces = linalg.generalized_inverse(normal.gram[None, self.k :, self.k :])[1][0]
        if rank < pieces + self.k:
            raise np.linalg.LinAlgError
        return Solution(bread @ normal.score, bread, bread, float(rank), np.array([float(pieces)]))


def _matrix(design: Design, width: float, degree: int) -> ModelMatrix:
    """Bins of the given width from the lowest index value; the last takes the remainder."""
    x, u = design.x, design.x.index[:, 0]
    count = max(int(np.ptp(u) / width + 1e-9), 1)
    limits.check(count * (degree + 1), limits.MAX_COLUMNS, "bin coefficients", "Use wider bins.")
    breaks = np.append(u.min() + width * np.arange(count), u.max())
    return ModelMatrix(x.constant, x.varying, x.index, [0], [Bins(breaks, degree)])


def _slopes(design: Design, options: Options, width: float, degree: int) -> WorkingFit:
    """GLS with moments from the independence fit, or the GEE (12, 13) iterated."""
    matrix = _matrix(design, width, degree)
    solver = PiecewiseSolver(matrix)
    if not design.family.linear:
        return iterate(design, options, matrix, solver)
    start = linearise(design)
    if start.covariance.n_params:
        independent = replace(start, covariance=Independence(design.clusters))
        first = solve(design, options, matrix, solver, independent)
        covariance = start.covariance.estimate(Residuals(first.resid, first.solution.edf))
        start = replace(start, covariance=covariance)
    return solve(design, options, matrix, solver, start)


def _occupancy(design: Design, matrix: ModelMatrix) -> Array:
    """For each bin, the fewer of its clusters and its distinct index values."""
    u, bins = design.x.index[:, 0], matrix.bases[0]
    which, count = bins.entries(u)[0][:, 0] // bins.filled, bins.size // bins.filled
    per_cluster = np.unique(design.clusters.codes * count + which) % count
    per_value = which[np.unique(u, return_index=True)[1]]
    return np.minimum(*(np.bincount(each, minlength=count) for each in (per_cluster, per_value)))


def cross_validate(design: Design, options: Options, degree: int) -> Search:
    """Leave-one-cluster-out error by deletion algebra, for bins that are not thin."""
    span = float(np.ptp(design.x.index))
    widths = span / np.unique(np.rint(1.25 ** np.arange(18)))[::-1]
    scores, linear = np.full(len(widths), np.inf), _slopes(design, options, span, degree).linear
    # A second round, because one polynomial's residuals can misjudge the covariance.
    for _ in range(2 if linear.covariance.n_params or not design.family.linear else 1):
        if np.isfinite(scores).any():
            try:
                linear = _slopes(design, options, widths[scores.argmin()], degree).linear
            except EstimationError:
                break
        for i, width in enumerate(widths):
            matrix = _matrix(design, width, degree)
            filled = _occupancy(design, matrix)
            if width < span and filled[filled > 0].min() < degree + 2:
                continue
            try:
                work = solve(design, options, matrix, PiecewiseSolver(matrix), linear)
            except EstimationError:
                continue
            fits = [(work.solution.coef, work.solution.bread)]
            scores[i] = cluster_losses(design, matrix, linear, fits).sum() / design.nobs
    return best_bandwidth(widths, scores)


def _curve_problem(
    design: Design, work: WorkingFit, kernel: Kernel, bandwidth: float, degree: int
) -> LocalProblem:
    """Equation (8), on the working response if the family is not Gaussian."""
    x, linear, clusters = design.x, work.linear, design.clusters
    slopes = x.constant @ work.solution.coef[: x.constant.shape[1]]
    weights = linear.root_weights**2
    problem = LocalProblem(
        x.index[:, 0], x.varying, linear.response, weights, slopes, bandwidth, kernel.name, degree
    )
    if linear.covariance.independent:
        return problem
    limits.check(
        int(clusters.sizes[-1]),
        _LARGEST_CLUSTER,
        "rows in one cluster, whose covariance equation (8) inverts at every point",
        "Use the default method.",
    )
    blocks = [linear.covariance.dense(block).ravel() for block in clusters.blocks(square=True)]
    return replace(problem, clusters=clusters, matrices=np.concatenate(blocks))


def fit(design: Design, options: Options) -> Fit:
    """Slopes (4) with the sandwich (7), and the curve (8)."""
    degree = 1 if options.degree is None else options.degree
    kernel = kernel_named(options.kernel)
    windows, search = Windows(design, kernel, degree), None
    if options.bandwidth is not None:
        windows.require(options.bandwidth)
    if (width := options.pilot_bandwidth or options.bandwidth) is None:
        search = cross_validate(design, options, degree)
        width = search.chosen
    bandwidth = options.bandwidth or windows.smallest(width) or width
    windows.require(bandwidth)

    work = _slopes(design, options, width, degree)
    k, solution = work.matrix.n_constant, work.solution
    constants = two_step.Constants(
        solution.coef[:k], solution.bread[:k], work.white_rows, solution.fitted_cov, work.resid
    )
    notes = edge_note(search)
    if thin := int((_occupancy(design, work.matrix) <= degree).sum()):
        notes += (
            f"{thin} bins are empty or too thin for a polynomial of degree {degree}. Their rows "
            "are fitted exactly and say little about the slopes.",
        )
    problem = _curve_problem(design, work, kernel, bandwidth, degree)
    return two_step.finish(
        design,
        options,
        windows,
        work.linear,
        constants,
        problem,
        two_step.tabulate(problem, windows.table_points(bandwidth)),
        work.convergence,
        scale=work.scale,
        description="Chen and Jin (2006)",
        pilot_bandwidth=width,
        tuning=search,
        notes=notes,
    )


def _covers(design: Design, partial_linear: bool) -> bool:
    return partial_linear


PAPER = Paper(_covers, fit, takes_degree=True)
