"""What a fit hands on for its errors to be found from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from semivc.core import linalg
from semivc.core.clusters import Block, Clusters
from semivc.core.linalg import Array, transpose
from semivc.core.rows import Columns

# A direction with less leverage than this needs no correction.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Linearisation:
    """A whitened working regression, whose errors are uncorrelated if the model is right.

    Attributes
    ----------
    rows : callable
        The (count, size, P) whitened columns X of a block.
    resid : (n,) array
        Whitened residuals.
    gram, fitted_cov : (P, P) arrays
        X'X, and M such that the residuals have covariance I - X M X'.
    metric : callable, optional
        L'L for a block, where L L' is the working covariance on the response's scale.
    absorbed : callable, optional
        A block's projections on fixed effects inside its clusters, which the residuals lack too.
    nuisance : tuple of (n, A) and (A, P) arrays, optional
        The rows' scores for parameters that were profiled out, and how those enter the columns'.
    plain_scores : callable, optional
        All the clusters' scores, if they need no correction.
    bread : (P, P) array, optional
        The map from the score to the regression's own coefficients, if that is not M.
    kurtosis : float
        The errors' excess kurtosis under the working model, which makes a sandwich noisier.
    """

    clusters: Clusters
    rows: Callable[[Block], Array]
    resid: Array
    gram: Array
    fitted_cov: Array
    metric: Callable[[Block], Array] | None = None
    absorbed: Callable[[Block], Array] | None = None
    nuisance: tuple[Array, Array] | None = None
    plain_scores: Callable[[], Array | Columns | None] | None = None
    bread: Array | None = None
    kurtosis: float = 0.0

    def residuals(self, block: Block, x: Array) -> Array:
        """Those of a block, whose rows are `x`."""
        return block.take(self.resid)

    def in_order(self, order: Array) -> Linearisation:
        """With what it holds for each row in another order."""
        nuisance = self.nuisance and (self.nuisance[0][order], self.nuisance[1])
        return replace(self, resid=self.resid[order], nuisance=nuisance)

    def scores(self, block: Block, x: Array, r: Array) -> Array:
        """The (count, P) scores of a block's clusters, from their rows and residuals."""
        scores = (transpose(r) @ x)[:, 0]
        if self.nuisance is not None:
            scores -= block.take(self.nuisance[0]).sum(axis=1) @ self.nuisance[1]
        return scores

    def all_scores(self) -> Array:
        """Every cluster's."""
        blocks = ((block, self.rows(block)) for block in self.clusters.blocks(len(self.gram)))
        return np.concatenate([self.scores(b, x, self.residuals(b, x)) for b, x in blocks])

    @property
    def edf(self) -> float:
        """The degrees of freedom that the residuals have lost."""
        return float((self.fitted_cov * self.gram).sum())


@dataclass(frozen=True)
class ScoredLinearisation(Linearisation):
    """For a likelihood whose (n, P) `row_scores` are not rows times residuals.

    Its residuals are those that come nearest to giving each cluster's score. They serve only to
    correct that for leverage: whatever is done to them is added to it.
    """

    row_scores: Array = field(kw_only=True)

    @cached_property
    def _unit(self) -> Array:
        return linalg.root(self.fitted_cov) if len(self.gram) else self.gram

    def residuals(self, block: Block, x: Array) -> Array:
        y = linalg.batch_product(x, self._unit)
        target = (block.take(self.row_scores).sum(axis=1) @ self._unit)[:, :, None]
        size, width = y.shape[1:]
        if size == 1:
            return y @ target / (y @ transpose(y) + _RIDGE)
        if size <= width:
            return np.linalg.solve(y @ transpose(y) + _RIDGE * np.eye(size), y @ target)
        return y @ np.linalg.solve(transpose(y) @ y + _RIDGE * np.eye(width), target)

    def in_order(self, order: Array) -> Linearisation:
        return replace(self, resid=self.resid[order], row_scores=self.row_scores[order])

    def scores(self, block: Block, x: Array, r: Array) -> Array:
        change = transpose(r - self.residuals(block, x)) @ x
        return block.take(self.row_scores).sum(axis=1) + change[:, 0]


@dataclass(frozen=True)
class Profiled:
    """The A parameters of a likelihood beside the coefficients: the family's, the roots', and
    those of any further predictors.

    Attributes
    ----------
    estimate, cov : (A,) and (A, A) arrays
        The covariance is that with the coefficients held.
    regression, centred_regression : (A, P) arrays
        How far they fall as each coefficient rises; and the same where thresholds are taken at the
        columns' means, as they are in the scores.
    moves : (A, q, q) array
        The derivative of the random effects' covariance in each.
    scores : callable
        Each row's (n, A) share of their gradient.
    with_coefficients : callable
        The sum over rows of the coefficients' scores times some (n, A) array.
    integration, nodes : str or None, and int
        How the random effects were integrated out, and with how many nodes for each.
    precision : (A, A) array
        Their penalty.
    """

    estimate: Array
    cov: Array
    regression: Array
    centred_regression: Array
    moves: Array
    scores: Callable[[], Array]
    with_coefficients: Callable[[Array], Array]
    integration: str | None
    nodes: int
    precision: Array


@dataclass(frozen=True)
class Coupling:
    """What a predictor's errors owe to a model's other predictors.

    `scores` is as `Linearisation.nuisance`, and `leak` the variance that the others' smoothing bias
    adds to this one's score.
    """

    scores: tuple[Array, Array] | None = None
    leak: Array | None = None
