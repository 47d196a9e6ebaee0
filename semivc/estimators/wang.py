"""Wang's (2003) local linear equations, which use the within-cluster covariance, on a hat basis.

The estimator is the fixed point of smoothing f + V^-1 (y - f) / d with weights d, the diagonal
of V^-1. On a hat basis that is a small linear system, solved directly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.penalty.coordinates import coordinates
from semivc.engine.working import NormalEquations, Solution, WorkingFit, WorkingModel, join
from semivc.estimators.windows import Windows
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.binned import local_map, unblurred
from semivc.smoothing.matrix import ModelMatrix


@dataclass(frozen=True)
class KernelSolution(Solution):
    """Adds the `KernelSolver.local_gram` that it was found with."""

    local: Array


def local_gram(work: WorkingFit) -> Array:
    """That of a kernel fit."""
    assert isinstance(work.solution, KernelSolution)
    return work.solution.local


def summarise(matrix: ModelMatrix, normal: NormalEquations, bread: Array, local: Array) -> Solution:
    """The solution of a smoother that is not a projection."""
    hat = bread @ normal.gram
    curve_edf = np.array([np.trace(hat[s, s]) for s in matrix.slices])
    fitted_cov = bread + bread.T - hat @ bread.T
    coef, edf = bread @ normal.score, float(np.trace(hat))
    return KernelSolution(coef, bread, fitted_cov, edf, curve_edf, local)


def _sharing(design: Design, curve: int) -> list[int]:
    """The curves that rise together with a centred one while another term takes up their level:
    a factor's other levels, if they are not centred themselves."""
    together = design.baselines.tolist()
    alone = [j for j in together if design.terms.centred[j]] == [curve]
    return together if alone and np.isin(design.x.varying[:, together], (0, 1)).all() else [curve]


class KernelSolver:
    """Wang's curves and the profile GLS constants, at one bandwidth. `degree` overrides that of
    the windows."""

    def __init__(
        self, windows: Windows, matrix: ModelMatrix, bandwidth: float, degree: int | None = None
    ) -> None:
        design, ruler = windows.design, windows.ruler
        self.matrix, self.kernel, self.ruler = matrix, windows.kernel, ruler
        self.bandwidth, self.degree = bandwidth, windows.degree if degree is None else degree
        self.basis, self.u = cast(Basis, matrix.bases[0]), design.x.index[:, 0]
        nodes = self.basis.breaks
        binned = not np.isin(self.u[:1000], nodes).all()
        self.spacing = float(np.median(np.diff(ruler(nodes)))) if binned else 0.0
        self.centred = {j: _sharing(design, j) for j, on in enumerate(design.terms.centred) if on}
        space = coordinates(design, matrix, most=0)
        self.lines = space.matrix[:, space.order <= self.degree]

    def local_gram(self, linear: WorkingModel) -> Array:
        """The curves' cross-products under the weights d."""
        k = self.matrix.n_constant
        weights = linear.covariance.inverse_diagonal() * linear.root_weights**2
        return self.matrix.gram(np.maximum(weights, 0))[k:, k:]

    def centre(self, basis: Basis, curves: Array) -> Array:
        """Curves along the first axis, less the levels that other terms take up."""
        curves = curves.copy()
        for j, together in self.centred.items():
            curves[together] -= basis.mass(self.u) @ curves[j]
        return curves

    def wang(self, gram: Array, local: Array, bandwidth: float) -> Array:
        """The map from the curves' scores to Wang's fixed point at the nodes."""
        k = self.matrix.n_constant
        bandwidth = unblurred(bandwidth, self.spacing, self.kernel)
        level = 0 if self.degree else len(self.matrix.slices)
        step = local_map(local, self.basis.breaks, bandwidth, self.kernel, level, self.ruler)
        by_curve = step.reshape(len(self.matrix.slices), self.basis.size, -1)
        step = self.centre(self.basis, by_curve).reshape(step.shape)
        return np.linalg.solve(np.eye(len(step)) + step @ (gram[k:, k:] - local), step)

    def level_correction(self, gram: Array, local: Array) -> tuple[Array, Array]:
        """The map from residual scores to straight lines that undo the amplified bias, as the
        lines and the map to their coefficients.

        Where clusters say little about a curve's level, as beside a random intercept, Wang's
        equations multiply its smoothing bias by up to the cluster size. This step returns it
        to an ordinary local line's. It is zero when V is diagonal.
        """
        k = self.matrix.n_constant
        lines = self.lines[k:, k:]
        for together in self.centred.values():  # Other terms take these up under either weighting.
            ones = np.isin(np.arange(len(local)) // self.basis.size, together)
            level = local @ ones
            local = local - np.outer(level, level) / (level @ ones)
        gls, plain = (linalg.inverse(lines.T @ g @ lines)[0] for g in (gram[k:, k:], local))
        return lines, (gls - plain) @ lines.T

    def corrected(self, gram: Array, local: Array, wang: Array) -> Array:
        """The map from the curves' scores to their values at the nodes, given Wang's."""
        k, (lines, on_lines) = self.matrix.n_constant, self.level_correction(gram, local)
        return wang + lines @ (on_lines - on_lines @ gram[k:, k:] @ wang)

    def bread(self, gram: Array, local: Array, bandwidth: float) -> Array:
        """The map from all scores to all coefficients."""
        k = self.matrix.n_constant
        curves = self.corrected(gram, local, self.wang(gram, local, bandwidth))
        profile = np.concatenate([np.eye(k), -curves @ gram[k:, :k]])
        rest = profile.T - np.pad(profile.T @ gram[:, k:] @ curves, ((0, 0), (k, 0)))
        return join(gram, linalg.inverse(profile.T @ gram @ profile)[0] @ rest, curves)

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> Solution:
        local = self.local_gram(linear)
        return summarise(self.matrix, normal, self.bread(normal.gram, local, self.bandwidth), local)
