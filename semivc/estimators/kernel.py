"""Local linear curves that use the within-cluster covariance (Wang 2003), and profile constants.

The equations are solved on a hat basis; one exact smoothing pass over the rows then removes
the error of the binning.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.fitting import converge
from semivc.engine.penalty.coordinates import coordinates
from semivc.engine.penalty.unsmoothed import ridged_inverse
from semivc.engine.working import WorkingFit, join
from semivc.errors import listing
from semivc.estimators import spline
from semivc.estimators.bandwidth import pilot_ratio, searched
from semivc.estimators.uneven import ruler_notes, widened
from semivc.estimators.wang import KernelSolver, local_gram, summarise
from semivc.estimators.windows import Windows, edge_note
from semivc.inference.assemble import assemble
from semivc.inference.errors.uncertainty import Influence
from semivc.inference.record import Fit, Search
from semivc.smoothing.bases import Basis

# Speed only: beyond this many nodes, products whose cost is the square of their number take over.
_FINE_GRID = 150


def _exact_curves(
    design: Design,
    windows: Windows,
    work: WorkingFit,
    solver: KernelSolver,
    bandwidth: float,
    wang: Array,
) -> tuple[Basis, Array, Array]:
    """A fine grid, the (points, p) curves on it free of binning error, and their fitted values."""
    matrix, gram, linear, x = work.matrix, work.normal.gram, work.linear, design.x
    k, root, local = matrix.n_constant, linear.root_weights, local_gram(work)
    weights = linear.covariance.inverse_diagonal() * root**2
    points = Basis(windows.table_points(bandwidth), 1, solver.basis.secant)

    def precision(values: Array) -> Array:
        found = root * linear.covariance.solved(values * root)
        if not design.family.carries_level:
            return found
        ones = root * linear.covariance.solved(root)  # The thresholds take up any level.
        return found - ones * found.sum() / ones.sum()

    def solved(smoother: Array, scores: Array) -> Array:
        return (smoother @ (matrix.sparse.T @ scores)[k:]).reshape(x.varying.shape[1], -1).T

    def fitted(basis: Basis, table: Array) -> Array:
        return (basis.evaluate(table, windows.u) * x.varying).sum(axis=1)

    # Straight lines are set aside, as a likelihood's rows reproduce them only approximately.
    lines, constants = solver.lines[k:, k:], work.solution.coef[:k]
    score = lines.T @ (work.normal.score[k:] - gram[k:, :k] @ constants)
    straight = lines @ linalg.inverse(lines.T @ gram[k:, k:] @ lines)[0] @ score
    straight = straight.reshape(x.varying.shape[1], -1).T
    partial = linear.response - x.constant @ constants - fitted(solver.basis, straight)
    binned = fitted(solver.basis, solved(wang, precision(partial)))
    targets = (weights * binned + precision(partial - binned))[:, None]
    table = windows.smoother(weights, targets).fit(points.breaks, bandwidth)[0][:, :, 0]
    windows.ruler.bridge(points.breaks, table)
    # What that pass changed feeds back through the rest of each cluster; the binned system
    # carries the feedback to its end in one step.
    change = fitted(points, table) - binned
    feedback = solved(wang, weights * change - precision(change))
    table += solver.basis.evaluate(feedback, points.breaks)
    correction = np.matmul(*solver.level_correction(gram, local))
    level = solved(correction, precision(partial - fitted(points, table)))
    table += solver.basis.evaluate(straight + level, points.breaks)
    table = solver.centre(points, table.T).T
    return points, table, fitted(points, table)


def _confounded(design: Design, work: WorkingFit) -> tuple[str, ...]:
    """A caution on constants that would be far less precise beside unsmoothed curves.

    Profiling removes a covariate's smooth dependence on the index, but not a step or a sharp bend.
    """
    k, most = work.matrix.n_constant, min(design.nobs // (8 * len(design.terms.varying)), 20)
    if not k or design.terms.single:
        return ()
    rough = np.diag(ridged_inverse(work.normal.gram, coordinates(design, work.matrix, most)))
    own = linalg.quadratic_rows(work.solution.bread[:k], work.normal.gram)
    if not (names := [n for n, a, b in zip(design.terms.constant, rough, own) if a > 2 * b]):
        return ()
    return (
        f"The estimate of {listing(names, 4)} depends on the bandwidth, because the covariate "
        "follows the curves' index, and its interval ignores that bias. The default method "
        "allows for it.",
    )


def finish(
    design: Design,
    options: Options,
    windows: Windows,
    work: WorkingFit,
    solver: KernelSolver,
    bandwidth: float,
    search: Search | None,
    reference: Fit | None = None,
    **details: Any,
) -> Fit:
    """Refit the curves at their own bandwidth, given the pilot's constants and covariance.

    `reference` is a spline fit, from which the bands take a further allowance for bias.
    """
    matrix, k, local = work.matrix, work.matrix.n_constant, local_gram(work)
    # Straight lines are set aside, or far origins would magnify the smoother's rounding.
    base = work.normal.within(solver.lines)
    normal = work.normal.plus(-base)
    wang = solver.wang(normal.gram, local, bandwidth)
    curves = solver.corrected(normal.gram, local, wang)
    solution = summarise(matrix, normal, join(normal.gram, work.solution.bread[:k], curves), local)
    coef = np.concatenate([work.solution.coef[:k], (solution.coef + base)[k:]])
    solution = replace(solution, coef=coef)
    points, table, fitted = _exact_curves(design, windows, work, solver, bandwidth, wang)

    # Robust bias correction: centre the band at a local line plus its smoothed residuals.
    first = solution.bread
    if not solver.degree:
        lines = KernelSolver(windows, matrix, bandwidth, degree=1)
        curves = lines.corrected(normal.gram, local, lines.wang(normal.gram, local, bandwidth))
        first = join(normal.gram, first[:k], curves)
    again, centre = np.pad(curves, (k, 0)), first @ normal.score
    corrected = first + again @ (np.eye(matrix.width) - normal.gram @ first)
    shift = again @ (normal.score - normal.gram @ centre) + (centre - solution.bread @ normal.score)
    found = assemble(
        design,
        options,
        replace(work, solution=solution, fitted=design.x.constant @ solution.coef[:k] + fitted),
        Influence(corrected, shift=shift),
        tables=[(points, column) for column in table.T],
        scale=work.scale,
        notes=(*edge_note(search), *ruler_notes(windows, bandwidth)),
        cautions=(*details.pop("cautions", ()), *_confounded(design, work)),
        method="kernel",
        description="Local linear" if solver.degree else "Local constant",
        bandwidth=bandwidth,
        pilot_bandwidth=solver.bandwidth,
        kernel=windows.kernel.name,
        tuning=search,
        **details,
    )
    if reference is None:
        return found
    return widened(found, work, corrected, windows.ruler.gaps, reference, options.seed)


def fit(design: Design, options: Options) -> Fit:
    """Estimate a model with one index."""
    start = search = reference = None
    if options.bandwidth:
        windows, bandwidth = Windows.of(design, options), options.bandwidth
    else:
        # The search needs working weights and a covariance that owe nothing to a bandwidth.
        start = spline.solve(design, options)
        windows, search = searched(design, options, start)
        bandwidth = search.chosen
        if windows.ruler.uneven:
            reference = spline.finish(design, replace(options, cov_type="model"), start)
    pilot = windows.pilot(options, bandwidth, pilot_ratio(design))
    # Six nodes to the narrower window, or as few as four on a grid that is fine already.
    narrow = min(bandwidth, pilot)
    matrix = windows.hat_matrix(narrow, min(max(_FINE_GRID * narrow / windows.span, 4), 6))
    solver = KernelSolver(windows, matrix, pilot)
    work = converge(design, options, matrix, solver, start.linear if start else None)
    return finish(design, options, windows, work, solver, bandwidth, search, reference)
