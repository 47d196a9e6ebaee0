"""The kernel method's bandwidth, by leaving out whole clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.working import (
    NormalEquations,
    WorkingFit,
    WorkingModel,
    cross_products,
    normal_equations,
)
from semivc.estimators.wang import KernelSolver
from semivc.estimators.windows import Windows, best_bandwidth
from semivc.inference.errors.sandwich import deleted_residuals
from semivc.inference.record import Search
from semivc.smoothing.kernel.ruler import Ruler, evening_ruler, wide_gaps
from semivc.smoothing.matrix import ModelMatrix

# The curves' bandwidth over the constants', in Sun, Li and Zhang (2012) and in Zhang (2011).
LINEAR_RATIO, LIKELIHOOD_RATIO = 1.25, 1.1
# Speed only: beyond these, losses are screened to first order, and the search has longer rounds.
_MANY_CLUSTERS, _LONG_ROUND_ROWS = 3000, 300_000
# Coefficients, and the bread that gave them.
Smoother = tuple[Array, Array]


def pilot_ratio(design: Design) -> float:
    """The papers' ratio of the curves' bandwidth to the constants'."""
    if not design.terms.constant:
        return 1.0
    return LINEAR_RATIO if design.family.linear else LIKELIHOOD_RATIO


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
    pull = root * pilot.linear.covariance.solved(pilot.resid)
    scores = sparse.csr_matrix((pull, np.arange(design.nobs), clusters.edges)) @ matrix.sparse
    meat = linalg.sparse_gram(scores)
    rss = [normal.total - coef @ (2 * normal.score - normal.gram @ coef) for coef, _ in fits]
    return np.add(rss, [2 * (bread * meat).sum() for _, bread in fits])


def _higher_orders(design: Design, pilot: WorkingFit, matrix: ModelMatrix, fit: Smoother) -> float:
    """A generous estimate of how much more than the next bandwidth's a loss gains at higher orders.

    Deletion multiplies a cluster's loss by (1 - leverage)^-2 in at most one direction's worth.
    """
    clusters, weights = design.clusters, pilot.linear.root_weights**2
    leverages = clusters.sum(weights * (matrix.sparse.power(2) @ np.abs(np.diag(fit[1]))))
    if leverages.max() > 0.5:
        return np.inf
    noise = clusters.sum(pilot.white_resid**2) / clusters.sizes
    return float(noise @ ((1 - leverages) ** -2 - 1 - 2 * leverages))


def _settled(
    design: Design, pilot: WorkingFit, tried: list[tuple[ModelMatrix, Smoother]], losses: Array
) -> Array:
    """First-order losses, made exact for the bandwidths that are in the running.

    The higher orders penalise small bandwidths most, so the exact best is the first-order
    best or a wider one.
    """
    first, exact, linear = int(losses.argmin()), list[float](), pilot.linear
    lead = (losses[first + 1 :] - losses[first]).min(initial=np.inf)
    if lead > _higher_orders(design, pilot, *tried[first]):
        return losses
    for matrix, fit in tried[first:]:
        exact.append(cluster_losses(design, matrix, linear, [fit]).sum())
        if exact[-1] > min(exact):
            break
    scored = slice(first, first + len(exact))
    losses = losses + (exact - losses[scored]).max()
    losses[scored] = exact
    return losses


def _with_intercept(design: Design) -> Design:
    """In a working linear model, a free baseline or an intercept does what thresholds do."""
    terms = design.terms
    if centred := [j for j in design.baselines if terms.centred[j]]:
        flags = tuple(flag and j != centred[0] for j, flag in enumerate(terms.centred))
        return replace(design, terms=replace(terms, centred=flags))
    terms = replace(terms, constant=(*terms.constant, "Intercept"))
    constant = np.column_stack([design.x.constant, np.ones(design.nobs)])
    return replace(design, terms=terms, x=replace(design.x, constant=constant))


def cross_validate(
    design: Design, windows: Windows, pilot: WorkingFit, least: float = 0.0
) -> Search:
    """Leave out whole clusters, with the covariance and working weights of a pilot fit.

    No bandwidth under `least` is tried.
    """
    grid, losses, ratio = np.zeros(0), np.zeros(0), pilot_ratio(design)
    if design.family.carries_level:
        design = _with_intercept(design)
        windows = Windows(design, windows.kernel, windows.degree, ruler=windows.ruler)
    linear, many = pilot.linear, len(design.clusters) > _MANY_CLUSTERS
    tried: list[tuple[ModelMatrix, Smoother]] = []
    # Each round looks twice as fine, for as long as the finest bandwidth is the best; or four
    # times, where a round's pass over the rows costs far more than its finer grid.
    finer = np.arange(-32, -16).reshape(-1, 8 if design.nobs > _LONG_ROUND_ROWS else 4)[::-1]
    for steps in (np.r_[-16:-4, -4:5:2], *finer):
        trial = windows.span * 2.0 ** (steps / 4)
        if not len(trial := trial[trial >= least]):
            break
        if len(grid) and not (windows.resolves(trial[0]) and windows.allows(trial[-1] / ratio)):
            break
        matrix = windows.hat_matrix(trial[0], 3)
        trial = ratio * windows.allowed(trial / ratio)
        solver = KernelSolver(windows, matrix, trial[0])
        normal = normal_equations(cross_products(matrix, linear), linear.covariance, None)
        local = solver.local_gram(linear)
        breads = [solver.bread(normal.gram, local, h) for h in trial]
        fits = [(bread @ normal.score, bread) for bread in breads]
        if many:
            found = _first_order(design, matrix, pilot, normal, fits)
            tried[:0] = [(matrix, fit) for fit in fits]
        else:
            found = cluster_losses(design, matrix, linear, fits).sum(axis=1)
        grid, losses = np.concatenate([trial, grid]), np.concatenate([found, losses])
        if losses.argmin() > 0:
            break
    if many:
        losses = _settled(design, pilot, tried, losses)
    return best_bandwidth(grid, losses / design.nobs)


def bandwidths(
    design: Design, options: Options, windows: Windows, start: WorkingFit | None
) -> tuple[float, float, Search | None]:
    """The curves' bandwidth, the pilot, and the search if there was one."""
    search = None if options.bandwidth or not start else cross_validate(design, windows, start)
    bandwidth = search.chosen if search else cast(float, options.bandwidth)
    return bandwidth, windows.pilot(options, bandwidth, pilot_ratio(design)), search


def searched(design: Design, options: Options, pilot: WorkingFit) -> tuple[Windows, Search]:
    """The best bandwidth, on the index's own scale or on one that evens out the rows.

    A window that sees one side of a gap extrapolates into it. So wide gaps are bridged, and
    the bandwidth spans all the others.
    """
    u = design.x.index[:, 0]
    gaps = wide_gaps(np.unique(u))
    # A pilot bandwidth given by the user is in the index's own units.
    evened = None if options.pilot_bandwidth else evening_ruler(u, gaps)
    plain = Ruler(gaps=gaps, uneven=bool(evened or len(gaps)))
    found = []
    for ruler in filter(None, (plain, evened)):
        windows = Windows.of(design, options, ruler)
        least = windows.widest_step / windows.kernel.half_width
        found.append((windows, cross_validate(design, windows, pilot, least)))
    return min(found, key=lambda pair: np.nanmin(pair[1].scores))
