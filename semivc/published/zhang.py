"""Zhang's (2011) two-step local likelihood, and its cross-validation by one Newton step."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.working import WorkingModel, linearise
from semivc.errors import EstimationError
from semivc.estimators import spline
from semivc.estimators.bandwidth import LIKELIHOOD_RATIO
from semivc.estimators.criterion import Candidate, Score
from semivc.estimators.windows import Windows, best_bandwidth, edge_note
from semivc.inference.record import EXACT_POINTS, Fit, Search
from semivc.published import two_step
from semivc.published.paper import Paper
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.binned import local_map
from semivc.smoothing.kernel.kernels import Kernel, kernel_named
from semivc.smoothing.kernel.local_likelihood import LocalLikelihood

# Zhang's bandwidth for selection, as a share of the index's range.
_SELECTION_SHARE = 0.03


def _local(design: Design, kernel: Kernel, constants: Array | None) -> LocalLikelihood:
    """Equation (2.1), or (2.2) if the constants are given."""
    x = design.x
    if constants is None:
        columns, offset, k = np.hstack([x.constant, x.varying]), x.offset, x.constant.shape[1]
    else:
        columns, offset, k = x.varying, x.offset + x.constant @ constants, 0
    return LocalLikelihood(
        x.index[:, 0], columns, design.endog, design.weights, offset, design.family, kernel, k
    )


def anchors(u: Array, spacing: float | None = None) -> tuple[Array, Array]:
    """Points at which to fit, and each row's point: its own value, or the nearest of a grid."""
    distinct, back = np.unique(u, return_inverse=True)
    count = EXACT_POINTS if spacing is None else int(np.ptp(u) / spacing) + 2
    if len(distinct) <= count:
        return distinct, back
    step = np.ptp(u) / (count - 1)
    used, back = np.unique(np.rint((u - distinct[0]) / step), return_inverse=True)
    return distinct[0] + used * step, back


def _first_step(
    design: Design, kernel: Kernel, bandwidth: float, points: Array, own: Array
) -> tuple[Array, Array, int]:
    """The averaged constants, their change when each cluster is deleted, and separated windows."""
    n, k = design.x.constant.shape
    if not k:
        return np.zeros(0), np.zeros((len(design.clusters), 0)), 0
    share, local = np.bincount(own) / n, np.empty((len(points), k))
    pull, separated = np.zeros((n, k)), 0
    for part in _local(design, kernel, None).windows(points, bandwidth):
        local[part.points], separated = part.values[:, :k], separated + int(part.separated.sum())
        d = part.columns.shape[1]
        products = (part.columns[:, :, None] * part.columns[:, None, :]).reshape(-1, d * d)
        leverage = part.weight * (part.inverse.reshape(-1, d * d) @ products.T)
        scores = part.score / np.maximum(1 - leverage, 0.01) * share[part.points, None]
        moves = (scores.T @ part.level_bread.reshape(-1, k * d)).reshape(-1, k, d)
        pull[part.rows] += np.einsum("rkd,rd->rk", moves, part.columns)
    constants, total = share @ local, design.clusters.sum
    dropped = total(constants - local[own]) / (n - design.clusters.sizes)[:, None]
    return constants, dropped - total(pull), separated


def predictors(
    design: Design, kernel: Kernel, bandwidth: float, pilot: float, spacing: float | None = None
) -> tuple[Array, Array]:
    """The fitted linear predictor, and each row's with its cluster deleted, for (3.1)."""
    x, codes, m = design.x, design.clusters.codes, len(design.clusters)
    points, own = anchors(x.index[:, 0], spacing)
    constants, changes, _ = _first_step(design, kernel, pilot, points, own)
    fitted = x.offset + x.constant @ constants
    deleted = fitted + (x.constant * changes[codes]).sum(axis=1)
    if not design.terms.varying:
        return fitted, deleted
    for part in _local(design, kernel, constants).windows(points, bandwidth):
        point = own[part.rows]
        mine = np.flatnonzero((point >= part.points.start) & (point < part.points.stop))
        rows, window = part.rows[mine], point[mine] - part.points.start
        d = part.columns.shape[1]
        wide = np.column_stack([part.columns, x.constant[part.rows]])
        products = (part.columns[:, :, None] * wide[:, None, :]).reshape(len(wide), -1)
        member = sparse.csr_matrix(
            (np.ones(len(wide)), codes[part.rows], np.arange(len(wide) + 1)), (len(wide), m)
        )
        pairs = (member[mine] @ member.T).tocoo()
        entries, cells = (window[pairs.row], pairs.col), (pairs.row, pairs.col)
        weight = sparse.csr_matrix((part.weight[entries], cells), pairs.shape)
        score = sparse.csr_matrix((part.score[entries], cells), pairs.shape)
        rest = ((part.weight @ products)[window] - weight @ products).reshape(len(rows), d, -1)
        push = score @ part.columns + np.einsum("rdk,rk->rd", rest[:, :, d:], changes[codes[rows]])
        step = np.einsum("rab,rb->ra", linalg.generalized_inverse(rest[:, :, :d])[0], push)
        fitted[rows] += (part.columns[mine] * part.coef[window]).sum(axis=1)
        deleted[rows] += (part.columns[mine] * (part.coef[window] - step)).sum(axis=1)
    return fitted, deleted


def losses(design: Design, eta: Array) -> Array:
    """Each cluster's term in (3.1): minus its log-likelihood, at unit dispersion."""
    values = -design.family.loglike(design.endog, eta, design.weights, 1.0)
    return design.clusters.sum(np.where(np.isnan(values), np.inf, values))


def cross_validate(design: Design, windows: Windows) -> Search:
    """Criterion (3.1) over a geometric grid, with one bandwidth for both steps."""
    bandwidths = windows.allowed(windows.span * 2.0 ** (np.arange(-14, 1) / 3))
    scores = np.full(len(bandwidths), np.inf)
    for i, h in enumerate(bandwidths):
        try:
            deleted = predictors(design, windows.kernel, h, h, spacing=h / 16)[1]
        except EstimationError:
            continue
        scores[i] = losses(design, deleted).sum() / design.nobs
    return best_bandwidth(bandwidths, scores)


def _averaged(
    design: Design, windows: Windows, linear: WorkingModel, pilot: float, values: Array
) -> two_step.Constants:
    """The constants with their influence, the average of the local fits' own."""
    x, root, k = design.x, linear.root_weights, len(values)
    if not k:
        return two_step.Constants(values, np.eye(0), lambda block: block.take(x.constant))
    matrix = windows.hat_matrix(pilot, 8, np.column_stack([x.constant, x.varying]))
    basis = cast(Basis, matrix.bases[0])
    local = local_map(matrix.gram(root**2), basis.breaks, pilot, windows.kernel, level=k)
    mass = basis.mass(windows.u)
    influence = root[:, None] * (matrix @ (mass @ local.reshape(-1, basis.size, len(local))[:k]).T)
    return two_step.Constants(values, np.eye(k), lambda block: block.take(influence))


def fit(design: Design, options: Options) -> Fit:
    """Constants as the average of local estimates, then curves given the constants."""
    if not design.terms.varying:
        return spline.finish(design, options, spline.solve(design, options), method="published")
    x, kernel = design.x, kernel_named(options.kernel)
    windows = Windows(design, kernel, constants=True)
    search = None if options.bandwidth else cross_validate(design, windows)
    bandwidth = LIKELIHOOD_RATIO * search.chosen if search else float(options.bandwidth or 0)
    pilot = windows.pilot(options, bandwidth, LIKELIHOOD_RATIO if design.terms.constant else 1.0)
    values, _, separated = _first_step(design, kernel, pilot, *anchors(windows.u))
    points = windows.table_points(bandwidth)
    table, flags = _local(design, kernel, values).fit(points, bandwidth)
    cautions: tuple[str, ...] = ()
    if separated := separated + int(flags.sum()):
        # Separation that no window escapes is the model's fault; the global fit names the term.
        spline.solve(design, Options(penalty=np.inf))
        cautions = (
            f"The local likelihood had no maximum in {separated} windows (separation). There the "
            "response was shrunk towards its mean by a few pseudo-observations. A larger "
            "bandwidth avoids this.",
        )
    problem = two_step.curve_problem(design, kernel, bandwidth, values)
    curves = (x.varying[:, j] * np.interp(windows.u, points, c) for j, c in enumerate(table.T))
    linear = linearise(design, eta=problem.offset + sum(curves))
    return two_step.finish(
        design,
        options,
        windows,
        linear,
        _averaged(design, windows, linear, pilot, values),
        replace(problem, family=design.family),
        (points, table),
        description="Zhang (2011)",
        pilot_bandwidth=pilot,
        tuning=search,
        notes=edge_note(search),
        cautions=cautions,
    )


class LikelihoodCrossValidation:
    """Equation (3.1) of Zhang (2011), whose backward steps rank by residual sum of squares."""

    tolerance, raw_discrepancy = 0.0, True
    description = "cross-validation (3.1) of Zhang"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.count = design, design.nobs
        self.kernel = kernel_named(options.kernel)
        windows = Windows(design, self.kernel, constants=True)
        # At least ten rows for each local parameter, on average.
        share = max(_SELECTION_SHARE, 10 * len(windows.names) / design.nobs)
        small = share * windows.span
        self.bandwidth = options.bandwidth or windows.smallest(small) or small
        self.pilot = windows.pilot(options, self.bandwidth, 1.0)

    def __call__(self, candidate: Candidate, near: Score | None = None) -> Score:
        design = self.design.with_varying(candidate)
        spacing = min(self.bandwidth, self.pilot) / 16
        fitted, deleted = predictors(design, self.kernel, self.bandwidth, self.pilot, spacing)
        rss = design.weights @ (design.endog - design.family.mean(fitted)) ** 2
        return Score(losses(design, deleted), float(rss))


def _covers(design: Design, partial_linear: bool) -> bool:
    return not (design.terms.single or design.terms.random) and design.cov_struct == "independence"


PAPER = Paper(_covers, fit, LikelihoodCrossValidation)
