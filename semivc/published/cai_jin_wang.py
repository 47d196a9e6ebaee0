"""Cai, Jin and Wang (2020): SGEE coefficients, a local linear link and its Gumbel band."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from semivc.core import maximiser
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Convergence, Step
from semivc.core.options import Options
from semivc.covariance.base import Independence, Residuals
from semivc.engine.working import WorkingModel, linearise
from semivc.errors import EstimationError
from semivc.estimators.direction import Direction
from semivc.estimators.windows import Windows
from semivc.inference.record import Fit, Outcome
from semivc.published import two_step
from semivc.published.paper import Paper
from semivc.published.sun_li_zhang import smoother
from semivc.smoothing.kernel.exact import LocalProblem
from semivc.smoothing.kernel.kernels import Kernel, kernel_named
from semivc.smoothing.kernel.plugin import plugin_bandwidth


def _slopes(
    design: Design,
    kernel: Kernel,
    bandwidth: float,
    linear: WorkingModel,
    moves: Array,
    slope: Array,
) -> tuple[two_step.Constants, Array]:
    """GLS on the constants and the index's `moves`, each less its regression on the index.

    The moves are then multiplied by the link's `slope`. Also returns the residuals.
    """
    columns = np.column_stack([design.x.constant, moves, linear.response])
    rest = columns - smoother(design, kernel, design.x.varying, columns).fitted(bandwidth)
    rest[:, design.x.constant.shape[1] : -1] *= slope[:, None]
    constants = two_step.gls_constants(linear, rest)
    return constants, rest[:, -1] - rest[:, :-1] @ constants.values


def _sgee(
    direction: Direction,
    kernel: Kernel,
    width: Callable[[Direction], float],
    linear: WorkingModel,
    beta: Array,
    maxiter: int,
) -> tuple[Direction, Design, two_step.Constants, Array, Convergence]:
    """Solve the estimating equations of Chen, Li, Liang and Wang (2015) for one covariance."""
    k, x = len(beta), direction.base.x

    def propose(point: tuple[Direction, Array]) -> Step[tuple[Direction, Array], Any]:
        direction, beta = point
        bandwidth = width(direction)
        plain, partial = direction.design(), (linear.response - x.constant @ beta)[:, None]
        local = smoother(plain, kernel, x.varying, partial)
        slope, full = local.fit(plain.x.index[:, 0], bandwidth, 1)
        slope = direction.stretch * slope[:, 0, 0] * full
        moves = direction.white @ direction.tangent
        constants, resid = _slopes(plain, kernel, bandwidth, linear, moves, slope)
        updated, turn = np.split(constants.values, [k])
        change = np.concatenate([updated - beta, turn])
        noise = max(np.mean(resid**2), 1e-14 * np.mean(partial**2))
        constants = replace(constants, values=np.pad(updated, (0, len(turn))))
        return Step(
            (direction, direction.design(slope), constants, resid),
            float(change @ np.linalg.solve(constants.bread, change) / noise),
            0.0,
            lambda length: (direction.turned(length * turn), updated),
            direction.tangent @ turn,
        )

    found = maximiser.maximise(propose, (direction, beta), maxiter, maximiser.LINEAR)
    direction, design, constants, resid = found.step.state
    return direction, design, constants, resid, found.convergence


@dataclass(frozen=True)
class Gumbel:
    """Cai, Jin and Wang's band: standard errors and the fitted straight line on a grid."""

    grid: Array
    se: Array
    line: Array
    a: float
    b: float

    def half_width(self, at: Array, alpha: float, simultaneous: bool) -> tuple[Array, Array]:
        """Standard errors, and the half-width of Corollary 2.1 or of a normal interval."""
        se = np.interp(at, self.grid, self.se)
        extreme = self.b - np.log(-np.log1p(-alpha) / 2) / self.a
        return se, se * (extreme if simultaneous else special.ndtri(1 - alpha / 2))

    def test_linear(self, fit: Fit) -> Outcome:
        """The smallest level at which the band holds the fitted straight line."""
        largest = np.abs((fit.curve(0, self.grid) - self.line) / self.se).max()
        pvalue = -np.expm1(-2 * np.exp(-self.a * (largest - self.b)))
        return Outcome(float(largest), float(pvalue))


def gumbel_band(design: Design, problem: LocalProblem, table: tuple[Array, Array]) -> Gumbel | None:
    """Corollary 2.1 between the 1% and 99% quantiles; None where it has no meaning."""
    u, h, kernel = problem.u, problem.bandwidth, kernel_named(problem.kernel)
    grid = np.linspace(np.quantile(u, 0.01), np.quantile(u, 0.99), 401)
    if h >= np.ptp(grid) or not kernel.slope_roughness:
        return None
    partial, weights = problem.y - problem.offset, design.weights / design.weights.sum()
    resid = (partial - np.interp(u, table[0], table[1][:, 0])) * weights
    spread = min(u.std(ddof=1), np.ptp(np.quantile(u, [0.25, 0.75])) / 1.34) or u.std(ddof=1)
    silverman = (
        0.9 * spread * len(u) ** -0.2 * kernel.canonical / kernel_named("gaussian").canonical
    )
    density, squares = np.zeros(len(grid)), np.zeros(len(grid))
    for block in design.clusters.blocks(len(grid)):
        distance = block.take(u) - grid
        density += (block.take(weights) * kernel(distance / silverman)).sum(axis=(0, 1)) / silverman
        squares += ((block.take(resid) * kernel(distance / h)).sum(axis=1) ** 2).sum(axis=0) / h**2
    known = (density > 0) & (squares > 1e-20 * squares.max())
    se = np.interp(grid, grid[known], np.sqrt(squares[known]) / density[known])
    a = np.sqrt(-2 * np.log(h / np.ptp(grid)))
    b = a + np.log(kernel.slope_roughness / (2 * kernel.roughness) / (2 * np.pi**2)) / (2 * a)
    line = np.polynomial.Polynomial.fit(u, partial, 1, w=np.sqrt(weights))(grid)
    return Gumbel(grid, se, line, float(a), float(b))


def fit(design: Design, options: Options) -> Fit:
    """Profile least squares, a covariance from its residuals, SGEE, then the link (2.3)."""
    direction, kernel = Direction.starting(design), kernel_named(options.kernel or "quartic")
    x, k, linear = design.x, len(design.terms.constant), linearise(design)
    independent = replace(linear, covariance=Independence(design.clusters))

    def plugin(beta: Array, count: int) -> float:
        u = x.single @ direction.theta
        partial = linear.response - x.constant @ beta
        return min(plugin_bandwidth(u, partial, kernel, count), np.ptp(u))

    if design.nobs < 30:
        raise EstimationError(
            f"The published single-index method needs at least 30 rows; there are {design.nobs}. "
            "Use the default method."
        )
    start = direction.design()
    rough = np.ptp(start.x.index) / 5
    beta = _slopes(start, kernel, rough, independent, x.single[:, :0], design.weights)[0].values
    pilot = options.pilot_bandwidth or options.bandwidth or plugin(beta, design.nobs)
    given, spread = options.bandwidth or options.pilot_bandwidth, abs(direction.stretch)

    def width(at: Direction) -> float:
        """A chosen bandwidth follows the index's spread, which changes as it turns."""
        return pilot if given else pilot * abs(at.stretch) / spread

    if given:
        windows = Windows(start, kernel, trim=0.01)
        windows.pilot(options, options.bandwidth or pilot, 1.0)
    direction, moved, constants, resid, convergence = _sgee(
        direction, kernel, width, independent, beta, options.maxiter
    )
    if not linear.covariance.independent:
        covariance = linear.covariance.estimate(Residuals(resid * linear.root_weights, 0.0))
        linear = replace(linear, covariance=covariance)
        direction, moved, constants, _, convergence = _sgee(
            direction, kernel, width, linear, constants.values[:k], options.maxiter
        )

    beta, subjects = constants.values[:k], len(design.clusters)
    bandwidth = options.bandwidth or plugin(beta, subjects) / np.sqrt(np.log(subjects))
    windows = Windows(moved, kernel)
    problem = two_step.curve_problem(direction.design(), kernel, bandwidth, beta)
    table = two_step.tabulate(problem, windows.table_points(bandwidth, everywhere=True))
    gumbel = gumbel_band(design, problem, table)
    note = (
        "The Gumbel band needs a smooth kernel narrower than the index; the band is a sandwich's."
    )
    return two_step.finish(
        moved,
        options,
        windows,
        linear,
        constants,
        problem,
        table,
        convergence,
        description="Cai, Jin and Wang (2020)",
        pilot_bandwidth=width(direction),
        rule=gumbel,
        notes=() if gumbel else (note,),
        **direction.details(constants.values),
    )


def _covers(design: Design, partial_linear: bool) -> bool:
    return design.terms.link_alone and design.family.linear


PAPER = Paper(_covers, fit)
