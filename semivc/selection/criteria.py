"""Cross-validation criteria. Each scores a candidate: a tuple of the curves that vary."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.estimators import dispatch, kernel, spline, sun, zhang
from semivc.estimators.windows import Windows
from semivc.estimators.working import Solver, iterate
from semivc.smoothing.kernels import Kernel

Candidate = tuple[int, ...]
# Zhang's bandwidth for selection, as a share of the index's range.
_SELECTION_SHARE = 0.03


@dataclass(frozen=True)
class Score:
    """Each cluster's leave-out loss, and what a backward step ranks candidates by."""

    losses: Array
    rank: float

    @property
    def total(self) -> float:
        """The summed loss."""
        return float(self.losses.sum())


class Criterion(Protocol):
    """`tolerance` is how many standard errors a curve must gain to be kept; the reported
    score is the summed loss over `count`."""

    tolerance: float
    count: int
    bandwidth: float | None
    description: str

    def __call__(self, candidate: Candidate) -> Score: ...


class Deletion:
    """Whitened leave-one-cluster-out error of a spline or kernel fit, by deletion algebra.

    The covariance and the working weights stay at the full model's, so all candidates are
    judged on one scale. Each candidate's spline penalties are chosen afresh.
    """

    tolerance = 1.0
    description = "leave-one-cluster-out error, one-standard-error rule"

    def __init__(self, design: Design, options: Options, method: str) -> None:
        self.design, self.options, self.count = design, options, design.nobs
        work, solver = spline.solve(design, options)
        self.linear, self.noise = work.linear, solver.inflated_scale
        self.size = max(basis.size for basis in work.matrix.bases)
        assert solver.log_penalty is not None
        self.penalties = dict(zip(solver.space.penalised, solver.log_penalty))
        self.scale = work.scale
        self.bandwidth = None
        if method == "kernel":
            windows = Windows(design, Kernel(options.kernel or "epanechnikov"))
            self.bandwidth = kernel.bandwidths(design, options, windows, self.linear)[0]

    def __call__(self, candidate: Candidate) -> Score:
        design = self.design.with_varying(candidate)
        solver: Solver
        if self.bandwidth and candidate:
            windows = Windows(design, Kernel(self.options.kernel or "epanechnikov"))
            matrix = windows.hat_matrix(self.bandwidth, 4)
            solver = kernel.KernelSolver(design, matrix, windows.kernel, self.bandwidth)
        else:
            matrix, solver = spline.prepare(design, self.options, self.size)
            solver.log_penalty = np.array(
                [self.penalties[candidate[j]] for j in solver.space.penalised]
            )
            solver.inflated_scale = self.noise
        solution = iterate(
            design, self.options, matrix, solver, self.linear, steps=1, hold_covariance=True
        ).solution
        losses = kernel.cluster_losses(
            design, matrix, self.linear, [(solution.coef, solution.bread)]
        )[0]
        return Score(losses / self.scale, float(losses.sum()))


class SunLiZhang:
    """Equation (16) of Sun, Li and Zhang (2012)."""

    tolerance = 0.0
    description = "cross-validation (16) of Sun, Li and Zhang"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.count = design, len(design.clusters)
        self.kernel = Kernel(options.kernel or "epanechnikov")
        windows = Windows(design, self.kernel)
        self.bandwidth: float | None = (
            options.bandwidth or 1.25 * sun.cross_validate(design, windows).chosen
        )
        self.pilot = windows.pilot(options, self.bandwidth, 1.25)
        self.components = sun.Components.from_kernel(design, self.kernel, self.pilot)

    def __call__(self, candidate: Candidate) -> Score:
        assert self.bandwidth is not None
        design, linear = self.design.with_varying(candidate), self.components.linear
        resid = sun.left_out_residuals(design, self.kernel, linear, self.bandwidth, self.pilot)
        losses = self.components.losses(resid)
        return Score(losses, float(losses.sum()))


class Zhang:
    """Equation (3.1) of Zhang (2011), whose backward steps rank by residual sum of squares."""

    tolerance = 0.0
    description = "cross-validation (3.1) of Zhang"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.count = design, design.nobs
        self.kernel = Kernel(options.kernel or "epanechnikov")
        windows = Windows(design, self.kernel, constants=True)
        # At least ten rows for each local parameter, on average.
        share = max(_SELECTION_SHARE, 10 * len(windows.names) / design.nobs)
        small = share * windows.span
        self.bandwidth: float | None = options.bandwidth or windows.smallest(small) or small
        self.pilot = windows.pilot(options, self.bandwidth, 1.0)

    def __call__(self, candidate: Candidate) -> Score:
        assert self.bandwidth is not None
        design = self.design.with_varying(candidate)
        fitted, deleted = zhang.predictors(design, self.kernel, self.bandwidth, self.pilot)
        rss = design.weights @ (design.endog - design.family.mean(fitted)) ** 2
        return Score(zhang.losses(design, deleted), float(rss))


def criterion(design: Design, options: Options) -> Criterion:
    """The criterion that goes with a fit's options."""
    method = dispatch.resolve_method(design, options)
    if method != "published":
        return Deletion(design, replace(options, method=method), method)
    dispatch.published_estimator(design, partial_linear=False)
    return SunLiZhang(design, options) if design.family.linear else Zhang(design, options)
