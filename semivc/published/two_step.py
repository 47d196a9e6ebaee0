"""What the papers' two-step estimators share: constants first, then curves from what is left."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import SOLVED, Convergence
from semivc.core.options import Options
from semivc.covariance.base import Rows
from semivc.engine.working import (
    Solution,
    WorkingFit,
    WorkingModel,
    cross_products,
    known_scale,
    normal_equations,
)
from semivc.estimators.windows import Windows
from semivc.inference.assemble import assemble
from semivc.inference.errors.uncertainty import Influence
from semivc.inference.record import Fit
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.binned import local_map
from semivc.smoothing.kernel.exact import LocalProblem
from semivc.smoothing.kernel.kernels import Kernel


@dataclass(frozen=True)
class Constants:
    """First-step estimates, whose error is ``bread @ rows'e`` for whitened errors e.

    `fitted_cov` and `resid` are given if the sandwich takes that step's own residuals.
    """

    values: Array
    bread: Array
    rows: Rows
    fitted_cov: Array | None = None
    resid: Array | None = None


def gls_constants(linear: WorkingModel, profiled: Array) -> Constants:
    """Generalised least squares of the last column on the others, all net of the curves."""
    white = linear.covariance.whitened(profiled * linear.root_weights[:, None])
    x = np.ascontiguousarray(white[:, :-1])
    bread = linalg.inverse(x.T @ x)[0]
    return Constants(bread @ (x.T @ white[:, -1]), bread, lambda block: block.take(x))


def curve_problem(
    design: Design, kernel: Kernel, bandwidth: float, constants: Array
) -> LocalProblem:
    """The second step: local lines through the response, given the constants."""
    x, offset = design.x, design.x.offset + design.x.constant @ constants
    return LocalProblem(
        x.index[:, 0], x.varying, design.endog, design.weights, offset, bandwidth, kernel.name
    )


def tabulate(problem: LocalProblem, points: Array) -> tuple[Array, Array]:
    """The points at which the curves exist, and their (points, p) values."""
    values = problem.solve(points)
    known = ~np.isnan(values[:, 0])
    return points[known], values[known]


def finish(
    design: Design,
    options: Options,
    windows: Windows,
    linear: WorkingModel,
    constants: Constants,
    problem: LocalProblem,
    table: tuple[Array, Array],
    convergence: Convergence = SOLVED,
    notes: tuple[str, ...] = (),
    **details: Any,
) -> Fit:
    """The record of a two-step fit whose curves are `table`: points and (points, p) values.

    Errors of the curves come from the smoother's weights on a hat basis; they allow for the
    estimated constants, and, as in the papers, not for smoothing bias.
    """
    x, root, covariance = design.x, linear.root_weights, linear.covariance
    k, points = x.constant.shape[1], Basis(table[0], 1, problem.bandwidth / 2)
    matrix = windows.hat_matrix(problem.bandwidth)
    nodes = cast(Basis, matrix.bases[0]).breaks
    if problem.matrices is None and problem.degree == 1:
        moments = matrix.gram(root**2)[k:]
        smoother = local_map(moments[:, k:], nodes, problem.bandwidth, windows.kernel)
        kernels = None
    else:
        kernels = problem.equivalent_kernels(nodes)
        moments, smoother = (matrix.sparse.T @ (kernels * root[:, None])).T, np.eye(len(nodes))

    def rows(block: Block) -> Array:
        own = matrix.rows(block, root)[:, :, k:] if kernels is None else block.take(kernels)
        return np.concatenate([constants.rows(block), covariance.color(block, own)], axis=2)

    hat = smoother @ moments
    bread = np.block(
        [
            [constants.bread, np.zeros((k, len(smoother)))],
            [-hat[:, :k] @ constants.bread, smoother],
        ]
    )
    curve_edf = np.diag(hat[:, k:]).reshape(-1, len(nodes)).sum(axis=1)
    coef = np.concatenate([constants.values, points.evaluate(table[1], nodes).T.ravel()])
    solution = Solution(coef, bread, bread, k + float(curve_edf.sum()), curve_edf)
    curves = (points.evaluate(table[1], windows.u) * x.varying).sum(axis=1)
    fitted = x.constant @ constants.values + curves
    products = cross_products(matrix, linear)
    normal = normal_equations(products, covariance, known_scale(design, options))
    return assemble(
        design,
        options,
        WorkingFit(matrix, linear, normal, solution, fitted, convergence, linear),
        Influence(bread, rows=rows, fitted_cov=constants.fitted_cov, resid=constants.resid),
        tables=[(points, column) for column in table[1].T],
        exact=problem,
        notes=("The published method's bands do not allow for smoothing bias.", *notes),
        method="published",
        bandwidth=problem.bandwidth,
        kernel=problem.kernel,
        **details,
    )
