"""REML's derivatives in the log variance of each row's error.

With errors R, V = R + Z Sigma Z'. Raising row i's log variance adds (e e'R + R e e') / 2 to V, for
its unit vector e. So with s = V^-1 r and P = V^-1 - V^-1 X C X'V^-1, the restricted log-likelihood
has the slope (s_i (R s)_i / scale - (P R)_ii) / 2. Its curvature is the average information, as for
the covariance's own parameters in `reml`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from semivc.core import linalg
from semivc.core.linalg import Array
from semivc.core.rows import Columns, SparseRows
from semivc.covariance.base import Covariance
from semivc.covariance.reml import Parametric


@dataclass(frozen=True)
class VarianceSlopes:
    """At a mean with weighted `columns` and `resid`, whose coefficients have the unscaled `cov`.

    The log variance is linear in the columns of `matrix`.
    """

    covariance: Covariance
    columns: Columns
    resid: Array
    cov: Array
    scale: float
    matrix: SparseRows

    @cached_property
    def _solved(self) -> Array:
        return self.covariance.solved(self.resid)

    def _shifted(self) -> list[tuple[Covariance, Covariance, float]]:
        """The covariance on either side along each of its parameters, and the distance between."""
        if not isinstance(own := self.covariance, Parametric):
            return []
        steps = zip(np.diag(1e-5 * own.units), 2e-5 * own.units)
        return [(own.at(own.theta + step), own.at(own.theta - step), h) for step, h in steps]

    @cached_property
    def _variates(self) -> Array:
        """(dV / dtheta) s, for the covariance's own parameters."""
        s = self._solved
        found = [(up.multiplied(s) - down.multiplied(s)) / h for up, down, h in self._shifted()]
        return np.reshape(found, (-1, len(s))).T

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """The diagonal of P R; and the information on the log variance's coefficients, then on
        the covariance's parameters."""
        covariance, errors, width = self.covariance, self.covariance.errors, self.matrix.width
        shares, unit = covariance.error_shares().copy(), linalg.ones(len(self.resid))
        coloured, inner, across = errors.multiplied(self._solved), 0.0, 0.0
        for block in covariance.blocks(2 * (width + self.columns.width)):
            solved = covariance.solve(block, self.columns.rows(block))
            leverage = linalg.batch_product(solved, self.cov) * errors.multiply(block, solved)
            shares[block.rows] -= leverage.sum(axis=2).ravel()
            z = self.matrix.rows(block, unit)
            own = z * block.take(coloured) + errors.multiply(block, z * block.take(self._solved))
            variates = np.concatenate([own / 2, block.take(self._variates)], axis=2)
            flat = variates.reshape(-1, variates.shape[2])
            inner += flat.T @ covariance.solve(block, variates).reshape(flat.shape)
            across += flat.T @ solved.reshape(len(flat), -1)
        return shares, (inner - linalg.congruent(np.asarray(across), self.cov)) / (2 * self.scale)

    @property
    def shares(self) -> Array:
        """How much of a residual degree of freedom each row gives its error."""
        return self._sums[0]

    @property
    def scores(self) -> Array:
        """Each row's slope."""
        squares = self._solved * self.covariance.errors.multiplied(self._solved)
        return (squares / self.scale - self.shares) / 2

    @cached_property
    def regression(self) -> Array:
        """How far the covariance's parameters fall as each coefficient rises."""
        width, information = self.matrix.width, self._sums[1]
        return linalg.pseudo_inverse(information[width:, width:]) @ information[width:, :width]

    @property
    def information(self) -> Array:
        """On the coefficients, with the covariance's parameters profiled out."""
        width, whole = self.matrix.width, self._sums[1]
        found = whole[:width, :width] - whole[:width, width:] @ self.regression
        return (found + found.T) / 2

    def spread(self, precision: Array, axes: Array) -> Array:
        """As `Deviance.spread`, but for the errors of the variance's coefficients too. They have
        this prior `precision`, and lie in the span of `axes`."""
        covariance, errors, unit = (
            self.covariance,
            self.covariance.errors,
            linalg.ones(len(self.resid)),
        )
        count = self._variates.shape[1]
        axes, precision = block_diag(axes, np.eye(count)), np.pad(precision, (0, count))
        inner = linalg.pseudo_inverse(linalg.congruent(axes.T, self._sums[1] + precision))
        along, of_own = np.split(axes @ linalg.root(inner) / np.sqrt(2), [self.matrix.width])
        falls = np.zeros((along.shape[1], self.columns.width, self.columns.width))
        for block in covariance.blocks(self.columns.width + self.matrix.width):
            solved = covariance.solve(block, self.columns.rows(block))
            flat, coloured = (
                a.reshape(-1, a.shape[2]) for a in (solved, errors.multiply(block, solved))
            )
            changes = self.matrix.rows(block, unit).reshape(len(flat), -1) @ along
            for fall, change in zip(falls, changes.T):
                fall += (flat.T * change) @ coloured
        falls = (falls + linalg.transpose(falls)) / 2
        products = covariance.cross_products(self.columns)
        for weights, (up, down, h) in zip(of_own, self._shifted()):
            falls += np.multiply.outer(weights, products.gram(down) - products.gram(up)) / h
        return falls

    def parameter_scores(self) -> Array:
        """The (n, parameters) shares of the slope in the covariance's parameters. Only their sums
        within clusters mean anything. What the mean's estimation adds is spread evenly."""
        clusters = self.covariance.clusters
        found = self._solved[:, None] * self._variates / self.scale
        for column, (up, down, h) in zip(found.T, self._shifted()):
            traces = (up.cluster_logdets() - down.cluster_logdets()) / h
            column -= (traces / clusters.sizes)[clusters.codes]
        return (found - found.mean(axis=0)) / 2
