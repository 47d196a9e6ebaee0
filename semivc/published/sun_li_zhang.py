"""The Gaussian estimators of Sun, Zhang and Tong (2007) and Sun, Li and Zhang (2012).

Equation numbers with a dot are the first paper's, and the others the second's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.base import Covariance, Residuals
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.engine.iteration import solve
from semivc.engine.working import WorkingModel, linearise
from semivc.errors import EstimationError
from semivc.estimators import spline
from semivc.estimators.bandwidth import LINEAR_RATIO, pilot_ratio
from semivc.estimators.criterion import Candidate, Score
from semivc.estimators.windows import Windows, best_bandwidth, edge_note
from semivc.inference.record import Fit, Search
from semivc.published import two_step
from semivc.published.paper import Paper
from semivc.published.sun_zhang_tong import MomentEffects, Moments
from semivc.smoothing.kernel.kernels import Kernel, kernel_named
from semivc.smoothing.kernel.local import LocalSmoother


def smoother(design: Design, kernel: Kernel, columns: Array, targets: Array) -> LocalSmoother:
    """Local linear regression (2.1) of the targets on the columns, under working independence."""
    weights = design.weights
    return LocalSmoother(design.x.index[:, 0], columns, weights, targets * weights[:, None], kernel)


def _all_varying(design: Design, kernel: Kernel) -> tuple[LocalSmoother, Array]:
    """The smoother, and a response that has the same residuals. It lacks the parametric fit, or a
    window of deficient rank would depend on the response's origin."""
    columns = np.column_stack([design.x.varying, design.x.constant])
    y, axes = design.endog - design.x.offset, np.linalg.qr(columns)[0]
    y = y - axes @ (y @ axes)
    return smoother(design, kernel, columns, y[:, None]), y


class Components:
    """The covariance, estimated once from the residuals of a working-independence fit."""

    def __init__(self, design: Design, resid: Array) -> None:
        linear = linearise(design)
        self.design, resid = design, resid * linear.root_weights
        self.moments = Moments(design, resid) if design.terms.random else None
        if self.moments:
            sigma = self.moments.cov_re / self.moments.scale
            found = cast(OneFactor, linear.covariance).restored((sigma,))
            covariance: Covariance = MomentEffects(
                found.clusters, found.effects, found.roots, given=self.moments.errors
            )
        else:
            covariance = linear.covariance.estimate(Residuals(resid, 0.0))
        self.linear: WorkingModel = replace(linear, covariance=covariance)
        white = covariance.whitened(resid)
        self.scale = self.moments.scale if self.moments else max(float(np.mean(white**2)), 1e-300)

    @classmethod
    def from_kernel(cls, design: Design, kernel: Kernel, bandwidth: float) -> Components:
        """From the fit (4) in which every coefficient varies."""
        local, y = _all_varying(design, kernel)
        return cls(design, y - local.fitted(bandwidth)[:, 0])

    def losses(self, resid: Array) -> Array:
        """Each cluster's term in the cross-validation sum (16)."""
        clusters, resid = self.design.clusters, resid * self.linear.root_weights
        if self.moments:
            return self.moments.left_out_losses(resid)
        return clusters.sum(self.linear.covariance.whitened(resid) ** 2) / self.scale

    def details(self, *notes: str) -> dict[str, Any]:
        """What the fit record takes from here."""
        if self.moments:
            notes += self.moments.notes
        return {"scale": self.scale, "notes": notes}


def cross_validate(design: Design, windows: Windows) -> Search:
    """Criterion (16) for the all-varying model, over twenty equally spaced bandwidths.

    Each bandwidth's own covariance would standardise its errors away, so all are weighted by
    the covariance at the bandwidth that does best unweighted.
    """
    local, y = _all_varying(design, windows.kernel)
    bandwidths = windows.allowed(windows.span * np.arange(1, 21) / 20)
    errors, deficient = [], []
    for bandwidth in bandwidths:
        fitted, full = local.left_out(design.clusters, bandwidth)
        errors.append(y - fitted[:, 0])
        deficient.append((~full).sum())
    barred = np.where(np.array(deficient) > min(deficient), np.inf, 0)
    first = best_bandwidth(bandwidths, np.square(errors) @ design.weights + barred)
    components = Components.from_kernel(design, windows.kernel, first.chosen)
    return best_bandwidth(bandwidths, barred + [components.losses(e).mean() for e in errors])


def _profiled(design: Design, kernel: Kernel) -> tuple[LocalSmoother, Array]:
    targets = np.column_stack([design.x.constant, design.endog - design.x.offset])
    return smoother(design, kernel, design.x.varying, targets), targets


def _profile_constants(linear: WorkingModel, rest: Array) -> two_step.Constants:
    """Equation (14), given (I - S) [F, y]."""
    try:
        return two_step.gls_constants(linear, rest)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "At this bandwidth the curves reproduce a constant term exactly, so it cannot be "
            "estimated. Use a larger bandwidth, or drop terms that are functions of the index."
        ) from None


def left_out_residuals(
    design: Design, kernel: Kernel, linear: WorkingModel, bandwidth: float, pilot: float
) -> Array:
    """The residuals in (16): curves by exact deletion, constants by deletion from (14)."""
    local, targets = _profiled(design, kernel)
    rest = deleted = targets
    if design.terms.varying:
        deleted = targets - local.left_out(design.clusters, bandwidth)[0]
        if not design.terms.constant:
            return deleted[:, 0]
        rest = targets - local.fitted(pilot)
    clusters = design.clusters
    white = linear.covariance.whitened(rest * linear.root_weights[:, None])
    blocks = (block.take(white) for block in clusters.blocks())
    own = np.concatenate([linalg.transpose(rows) @ rows for rows in blocks])
    others = own.sum(axis=0) - own
    constants = linalg.generalized_inverse(others[:, :-1, :-1])[0] @ others[:, :-1, -1:]
    return deleted[:, -1] - (deleted[:, :-1] * constants[clusters.codes, :, 0]).sum(axis=1)


def _bandwidths(
    design: Design, options: Options, windows: Windows, ratio: float
) -> tuple[float, float, Search | None]:
    """The curves' bandwidth, which is `ratio` times the pilot; the pilot; and any search."""
    search = None if options.bandwidth else cross_validate(design, windows)
    bandwidth = ratio * search.chosen if search else cast(float, options.bandwidth)
    return bandwidth, windows.pilot(options, bandwidth, ratio), search


def _parametric(design: Design, options: Options) -> Fit:
    root, y = design.root_weights, design.endog - design.x.offset
    coef = np.linalg.lstsq(design.x.constant * root[:, None], y * root, rcond=None)[0]
    components = Components(design, y - design.x.constant @ coef)
    matrix, solver = spline.prepare(design, options, 4)
    work = solve(design, options, matrix, solver, components.linear)
    return spline.finish(design, options, work, method="published", **components.details())


def fit(design: Design, options: Options) -> Fit:
    """Variance components (2.3), constants (14), then curves (15)."""
    if not design.terms.varying:
        return _parametric(design, options)
    kernel = kernel_named(options.kernel)
    windows = Windows(design, kernel)
    bandwidth, pilot, search = _bandwidths(design, options, windows, pilot_ratio(design))
    components = Components.from_kernel(design, kernel, pilot)
    local, targets = _profiled(design, kernel)
    rest = targets - local.fitted(pilot) if design.terms.constant else targets
    constants = _profile_constants(components.linear, rest)
    problem = two_step.curve_problem(design, kernel, bandwidth, constants.values)
    points = windows.table_points(bandwidth, everywhere=True)
    paper = "Sun, Li and Zhang (2012)" if design.terms.constant else "Sun, Zhang and Tong (2007)"
    return two_step.finish(
        design,
        options,
        windows,
        components.linear,
        constants,
        problem,
        two_step.tabulate(problem, points),
        description=paper,
        pilot_bandwidth=pilot,
        tuning=search,
        **components.details(*edge_note(search)),
    )


class WeightedCrossValidation:
    """Equation (16) of Sun, Li and Zhang (2012)."""

    tolerance, raw_discrepancy = 0.0, True
    description = "cross-validation (16) of Sun, Li and Zhang"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.count = design, len(design.clusters)
        self.kernel = kernel_named(options.kernel)
        windows = Windows(design, self.kernel)
        self.bandwidth, self.pilot, _ = _bandwidths(design, options, windows, LINEAR_RATIO)
        self.components = Components.from_kernel(design, self.kernel, self.pilot)

    def __call__(self, candidate: Candidate, near: Score | None = None) -> Score:
        design, linear = self.design.with_varying(candidate), self.components.linear
        resid = left_out_residuals(design, self.kernel, linear, self.bandwidth, self.pilot)
        losses = self.components.losses(resid)
        return Score(losses, float(losses.sum()))


def _covers(design: Design, partial_linear: bool) -> bool:
    return design.family.linear and not design.terms.single


PAPER = Paper(_covers, fit, WeightedCrossValidation)
