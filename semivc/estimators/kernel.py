"""Local linear curves that use the within-cluster covariance (Wang 2003), and profile constants.

Wang's estimator is the fixed point of smoothing f + V^-1 (y - f) / d with weights d, the
diagonal of V^-1. On a hat basis that is a small linear system, solved directly; one exact
smoothing pass over the rows then removes the error of the binning.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.coordinates import coordinates
from semivc.engine.fitting import converge
from semivc.engine.working import (
    NormalEquations,
    Solution,
    WorkingFit,
    WorkingModel,
    cross_products,
    join,
    normal_equations,
)
from semivc.estimators import spline
from semivc.estimators.windows import Windows, best_bandwidth, edge_note
from semivc.inference.assemble import assemble
from semivc.inference.record import Fit, Search
from semivc.inference.sandwich import deleted_residuals
from semivc.inference.uncertainty import Influence
from semivc.smoothing.bases import Basis
from semivc.smoothing.binned import local_map
from semivc.smoothing.kernels import Kernel
from semivc.smoothing.local import LocalSmoother
from semivc.smoothing.matrix import ModelMatrix

_MANY_CLUSTERS = 3000
# Coefficients, and the bread that gave them.
Smoother = tuple[Array, Array]


def pilot_ratio(design: Design) -> float:
    """The papers' ratio of the curves' bandwidth to the constants'."""
    if not design.terms.constant:
        return 1.0
    return 1.25 if design.family.linear else 1.1


def weighted_gram(matrix: ModelMatrix, weights: Array) -> Array:
    """X' diag(weights) X for the whole model matrix."""
    return (matrix.sparse.T @ (sparse.diags(weights) @ matrix.sparse)).toarray()


def summarise(matrix: ModelMatrix, normal: NormalEquations, bread: Array) -> Solution:
    """The solution of a smoother that is not a projection."""
    hat = bread @ normal.gram
    curve_edf = np.array([np.trace(hat[s, s]) for s in matrix.slices])
    fitted_cov = bread + bread.T - hat @ bread.T
    return Solution(bread @ normal.score, bread, fitted_cov, float(np.trace(hat)), curve_edf)


class KernelSolver:
    """Wang's curves and the profile GLS constants, at one bandwidth."""

    def __init__(
        self, design: Design, matrix: ModelMatrix, kernel: Kernel, bandwidth: float
    ) -> None:
        self.matrix, self.kernel, self.bandwidth = matrix, kernel, bandwidth
        self.basis, self.u = cast(Basis, matrix.bases[0]), design.x.index[:, 0]
        self.centred = [j for j, flag in enumerate(design.terms.centred) if flag]
        self.lines = coordinates(design, matrix, most=0).lines
        self._local: tuple[WorkingModel, Array] | None = None

    def local_gram(self, linear: WorkingModel) -> Array:
        """The curves' cross-products under the weights d."""
        if self._local is None or self._local[0] is not linear:
            k = self.matrix.n_constant
            weights = linear.covariance.inverse_diagonal() * linear.root_weights**2
            self._local = linear, weighted_gram(self.matrix, weights)[k:, k:]
        return self._local[1]

    def wang(self, gram: Array, local: Array, bandwidth: float) -> Array:
        """The map from the curves' scores to Wang's fixed point at the nodes."""
        k = self.matrix.n_constant
        step = local_map(local, self.basis.breaks, bandwidth, self.kernel)
        for j in self.centred:
            part = slice(self.matrix.slices[j].start - k, self.matrix.slices[j].stop - k)
            step[part] -= self.basis.mass(self.u) @ step[part]
        return np.linalg.solve(np.eye(len(step)) + step @ (gram[k:, k:] - local), step)

    def releveller(self, gram: Array, local: Array) -> Array:
        """The map from residual scores to straight lines that undo the amplified bias.

        Where clusters say little about a curve's level, as beside a random intercept, Wang's
        equations multiply its smoothing bias by up to the cluster size. This step returns it
        to an ordinary local line's. It is zero when V is diagonal.
        """
        k = self.matrix.n_constant
        lines = self.lines[k:, k:]
        gls, plain = (linalg.inverse(lines.T @ g @ lines)[0] for g in (gram[k:, k:], local))
        return lines @ (gls - plain) @ lines.T

    def smoother(self, gram: Array, local: Array, bandwidth: float) -> Array:
        """The map from the curves' scores to their values at the nodes."""
        k, wang = self.matrix.n_constant, self.wang(gram, local, bandwidth)
        return wang + self.releveller(gram, local) @ (np.eye(len(wang)) - gram[k:, k:] @ wang)

    def bread(self, gram: Array, local: Array, bandwidth: float) -> Array:
        """The map from all scores to all coefficients."""
        k, curves = self.matrix.n_constant, self.smoother(gram, local, bandwidth)
        profile = np.concatenate([np.eye(k), -curves @ gram[k:, :k]])
        rest = profile.T - np.pad(profile.T @ gram[:, k:] @ curves, ((0, 0), (k, 0)))
        return join(gram, linalg.inverse(profile.T @ gram @ profile)[0] @ rest, curves)

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> Solution:
        bread = self.bread(normal.gram, self.local_gram(linear), self.bandwidth)
        return summarise(self.matrix, normal, bread)


def cluster_losses(
    design: Design, matrix: ModelMatrix, linear: WorkingModel, solutions: list[Smoother]
) -> Array:
    """Each cluster's whitened squared error when left out, as (smoothers, clusters)."""
    losses = np.empty((len(solutions), len(design.clusters)))
    response = linear.response * linear.root_weights
    for block in design.clusters.blocks(matrix.width):
        both = linear.covariance.whiten(block, matrix.rows(block, linear.root_weights, response))
        if block.size > 2 * both.shape[2]:
            both = linalg.compress(both)
        x = np.ascontiguousarray(both[:, :, :-1])
        for i, (coef, bread) in enumerate(solutions):
            resid = both[:, :, -1:] - linalg.batch_product(x, coef[:, None])
            losses[i, block.clusters] = (deleted_residuals(x, resid, bread) ** 2).sum(axis=(1, 2))
    return losses


def _first_order(
    design: Design,
    matrix: ModelMatrix,
    pilot: WorkingFit,
    normal: NormalEquations,
    fits: list[Smoother],
) -> Array:
    """The summed losses to first order in the leverages: deletion adds 2 tr(bread meat)."""
    clusters, root = design.clusters, pilot.linear.root_weights
    pull = root * clusters.apply(pilot.linear.covariance.solve, pilot.resid)
    scores = sparse.csr_matrix((pull, np.arange(design.nobs), clusters.edges)) @ matrix.sparse
    meat = (scores.T @ scores).toarray()
    return np.array(
        [
            normal.total - c @ (2 * normal.score - normal.gram @ c) + 2 * (b * meat).sum()
            for c, b in fits
        ]
    )


def _settled(
    design: Design, linear: WorkingModel, tried: list[tuple[ModelMatrix, Smoother]], losses: Array
) -> Array:
    """First-order losses, made exact for the bandwidths that are in the running.

    The higher orders penalise small bandwidths most, so the exact best is the first-order
    best or a wider one.
    """
    first, exact = int(losses.argmin()), list[float]()
    for matrix, fit in tried[first:]:
        exact.append(cluster_losses(design, matrix, linear, [fit]).sum())
        if exact[-1] > min(exact):
            break
    scored = slice(first, first + len(exact))
    losses = losses + (exact - losses[scored]).max()
    losses[scored] = exact
    return losses


def cross_validate(design: Design, windows: Windows, pilot: WorkingFit) -> Search:
    """Leave out whole clusters, with the covariance and working weights of a pilot fit."""
    bandwidths, losses, ratio = np.zeros(0), np.zeros(0), pilot_ratio(design)
    linear, many = pilot.linear, len(design.clusters) > _MANY_CLUSTERS
    tried: list[tuple[ModelMatrix, Smoother]] = []
    # Each round looks twice as fine, for as long as the finest bandwidth is the best.
    for steps in (np.r_[-16:-4, -4:5:2], *np.arange(-32, -16).reshape(4, 4)[::-1]):
        trial = windows.span * 2.0 ** (steps / 4)
        matrix = windows.hat_matrix(trial[0], 3)
        too_coarse = len(windows.distinct) > matrix.bases[0].size < 2 * windows.span / trial[0]
        if len(bandwidths) and (too_coarse or not windows.allows(trial[-1] / ratio)):
            break
        trial = ratio * windows.allowed(trial / ratio)
        solver = KernelSolver(design, matrix, windows.kernel, trial[0])
        normal = normal_equations(cross_products(matrix, linear), linear.covariance, None)
        breads = [solver.bread(normal.gram, solver.local_gram(linear), h) for h in trial]
        fits = [(bread @ normal.score, bread) for bread in breads]
        if many:
            found = _first_order(design, matrix, pilot, normal, fits)
            tried[:0] = [(matrix, fit) for fit in fits]
        else:
            found = cluster_losses(design, matrix, linear, fits).sum(axis=1)
        bandwidths, losses = np.concatenate([trial, bandwidths]), np.concatenate([found, losses])
        if losses.argmin() > 0:
            break
    if many:
        losses = _settled(design, linear, tried, losses)
    return best_bandwidth(bandwidths, losses / design.nobs)


def bandwidths(
    design: Design, options: Options, windows: Windows, start: WorkingFit | None
) -> tuple[float, float, Search | None]:
    """The curves' bandwidth, the pilot, and the search if there was one."""
    search = None if options.bandwidth or not start else cross_validate(design, windows, start)
    bandwidth = search.chosen if search else cast(float, options.bandwidth)
    return bandwidth, windows.pilot(options, bandwidth, pilot_ratio(design)), search


def _exact_curves(
    design: Design, windows: Windows, work: WorkingFit, solver: KernelSolver, bandwidth: float
) -> tuple[Basis, Array, Array]:
    """A fine grid, the (points, p) curves on it free of binning error, and their fitted values."""
    matrix, gram, linear, x = work.matrix, work.normal.gram, work.linear, design.x
    k, root, local = matrix.n_constant, linear.root_weights, solver.local_gram(linear)
    partial = linear.response - x.constant @ work.solution.coef[:k]
    weights = linear.covariance.inverse_diagonal() * root**2
    points, wang = (
        Basis(windows.table_points(bandwidth), 1, solver.basis.reach),
        solver.wang(gram, local, bandwidth),
    )

    def precision(values: Array) -> Array:
        return root * design.clusters.apply(linear.covariance.solve, values * root)

    def solved(smoother: Array, scores: Array) -> Array:
        return (smoother @ (matrix.sparse.T @ scores)[k:]).reshape(x.varying.shape[1], -1).T

    def fitted(basis: Basis, table: Array) -> Array:
        return (basis.evaluate(table, windows.u) * x.varying).sum(axis=1)

    binned = fitted(solver.basis, solved(wang, precision(partial)))
    targets = (weights * binned + precision(partial - binned))[:, None]
    smoother = LocalSmoother(windows.u, x.varying, weights, targets, windows.kernel)
    table = smoother.fit(points.breaks, bandwidth)[0][:, :, 0]
    # What that pass changed feeds back through the rest of each cluster; the binned system
    # carries the feedback to its end in one step.
    change = fitted(points, table) - binned
    table += solver.basis.evaluate(
        solved(wang, weights * change - precision(change)), points.breaks
    )
    lines = solved(solver.releveller(gram, local), precision(partial - fitted(points, table)))
    table += solver.basis.evaluate(lines, points.breaks)
    table -= points.mass(windows.u) @ table * design.terms.centred
    return points, table, fitted(points, table)


def finish(
    design: Design,
    options: Options,
    windows: Windows,
    work: WorkingFit,
    solver: KernelSolver,
    bandwidth: float,
    search: Search | None,
    **details: Any,
) -> Fit:
    """Refit the curves at their own bandwidth, given the pilot's constants and covariance."""
    matrix, normal, k = work.matrix, work.normal, work.matrix.n_constant
    curves = solver.smoother(normal.gram, solver.local_gram(work.linear), bandwidth)
    solution = summarise(matrix, normal, join(normal.gram, work.solution.bread[:k], curves))
    solution.coef[:k] = work.solution.coef[:k]
    points, table, fitted = _exact_curves(design, windows, work, solver, bandwidth)

    # Robust bias correction: centre the band at the curve plus its smoothed residuals.
    again = np.pad(curves, (k, 0))
    corrected = solution.bread + again @ (np.eye(matrix.width) - normal.gram @ solution.bread)
    return assemble(
        design,
        options,
        replace(work, solution=solution, fitted=design.x.constant @ solution.coef[:k] + fitted),
        Influence(corrected, shift=again @ (normal.score - normal.gram @ solution.coef)),
        tables=[(points, column) for column in table.T],
        scale=work.scale,
        notes=edge_note(search),
        method="kernel",
        description="Local linear",
        bandwidth=bandwidth,
        pilot_bandwidth=solver.bandwidth,
        kernel=windows.kernel.name,
        tuning=search,
        **details,
    )


def fit(design: Design, options: Options) -> Fit:
    """Estimate a model with one index."""
    windows = Windows(design, Kernel(options.kernel or "epanechnikov"))
    # The search needs working weights and a covariance that owe nothing to a bandwidth.
    start = None if options.bandwidth else spline.solve(design, options)[0]
    bandwidth, pilot, search = bandwidths(design, options, windows, start)
    matrix = windows.hat_matrix(min(bandwidth, pilot))
    solver = KernelSolver(design, matrix, windows.kernel, pilot)
    work = converge(design, options, matrix, solver, start.linear if start else None)
    return finish(design, options, windows, work, solver, bandwidth, search)
