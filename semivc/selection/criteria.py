"""Selection criteria. Each scores a candidate: a tuple of the curves that vary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semivc import procedures, published
from semivc.core.design import Design
from semivc.core.options import Options
from semivc.engine.penalty.coordinates import coordinates, covariate_means
from semivc.engine.penalty.penalised import penalised, ridge_problem
from semivc.engine.working import Solver, cross_products, normal_equations
from semivc.errors import SemivcError
from semivc.estimators import spline
from semivc.estimators.bandwidth import bandwidths, cluster_losses
from semivc.estimators.criterion import Candidate, Criterion, Score
from semivc.estimators.wang import KernelSolver
from semivc.estimators.windows import Windows
from semivc.inference.tests import excess_noise
from semivc.selection.target import Target
from semivc.smoothing.penalty import RidgeProblem

# A constant coefficient gains this much deviance as a curve about one time in a hundred:
# see the selection study in docs/accuracy.md.
_CHARGE = 4.0


class Evidence:
    """Minus twice the restricted likelihood, with a charge for each curve.

    A curve's slope and wiggles are random effects with one variance, so a constant is the
    case of zero variance. The covariance and the working weights stay at the full model's,
    and every candidate is scored from its cross-products.
    """

    tolerance, count, raw_discrepancy = 0.0, 1, False
    bandwidth: float | None = None
    description = f"REML deviance plus about {_CHARGE:g} for each curve"

    def __init__(self, target: Target, options: Options) -> None:
        if options.penalty is not None:
            raise SemivcError(
                "select() chooses each candidate's penalties itself. Leave out penalty=."
            )
        design, (work, fit) = target.design, target.solved(options)
        self.normal = replace(work.normal, scale=penalised(work).problem.scale)
        noise, curves = self.normal.scale or work.scale, np.eye(len(fit.curves))
        # Where the sandwich finds more noise than the working model allows, a curve costs more.
        self.charges = _CHARGE * np.maximum([excess_noise(fit, row) / noise for row in curves], 1)
        self.space = coordinates(design, work.matrix).with_random_slopes()
        self.shares, self.slices = covariate_means(design), work.matrix.slices
        self.start = self._problem(tuple(range(len(curves)))).tune()

    def _problem(self, candidate: Candidate) -> RidgeProblem:
        space = self.space.subset((self.space.order == 0) | np.isin(self.space.owner, candidate))
        return ridge_problem(self.normal, space.centred(self.shares, self.slices))

    def __call__(self, candidate: Candidate, near: Score | None = None) -> Score:
        problem, kept = self._problem(candidate), list(candidate)
        tuning = (self.start if near is None or near.tuning is None else near.tuning).copy()
        own = np.isin(self.space.group_owner, candidate)
        tuning[own] = problem.tune(tuning[own])
        total = float(problem.reml(tuning[own])[0] + self.charges[kept].sum())
        return Score(np.array([total]), total, tuning)


class Deletion:
    """Whitened leave-one-cluster-out error of a kernel fit, by deletion algebra.

    The covariance and the working weights stay at the full model's, so all candidates are
    judged on one scale.
    """

    tolerance, raw_discrepancy = 1.0, False
    description = "leave-one-cluster-out error, one-standard-error rule"

    def __init__(self, design: Design, options: Options) -> None:
        self.design, self.options, self.count = design, options, design.nobs
        start = spline.solve(design, options)
        self.linear, self.scale = start.linear, start.normal.scale
        self.bandwidth = bandwidths(design, options, Windows.of(design, options), start)[0]

    def __call__(self, candidate: Candidate, near: Score | None = None) -> Score:
        design, linear = self.design.with_varying(candidate), self.linear
        solver: Solver
        if candidate:
            windows = Windows.of(design, self.options)
            matrix = windows.hat_matrix(self.bandwidth, 4)
            solver = KernelSolver(windows, matrix, self.bandwidth)
        else:
            matrix, solver = spline.prepare(design, self.options, 4)
        products = cross_products(matrix, linear)
        solution = solver(normal_equations(products, linear.covariance, self.scale), linear)
        losses = cluster_losses(design, matrix, linear, [(solution.coef, solution.bread)])[0]
        return Score(losses, float(losses.sum()))


def criterion(target: Target, options: Options) -> Criterion:
    """The criterion that goes with a fit's options."""
    method = procedures.resolve_method(design := target.whole, options)
    if method != "published":
        return Evidence(target, options) if method == "spline" else Deletion(design, options)
    paper = published.paper_for(design, partial_linear=False)
    assert paper.criterion is not None
    return paper.criterion(design, options)
