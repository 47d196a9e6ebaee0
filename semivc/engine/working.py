"""A working linear model, its normal equations, and the record of their solution."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from semivc.core import limits, linalg
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.maximiser import Convergence
from semivc.core.options import Options
from semivc.core.rows import Columns
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance, CrossProducts, Residuals, Rows, identity
from semivc.covariance.components import Dependence
from semivc.engine.likelihood import gaussian_loglike, loglike
from semivc.engine.linearisation import Coupling, Linearisation, Profiled
from semivc.smoothing.matrix import ModelMatrix

if TYPE_CHECKING:
    from semivc.engine.parts import PartFit

# Leaving a leverage of this size uncorrected moves no standard error by more than 1%. With fewer
# clusters than this, correcting them all takes no time worth saving.
NEGLIGIBLE, MANY_CLUSTERS = 0.02, 5000


@dataclass(frozen=True)
class NormalEquations:
    """X'V^-1 X, X'V^-1 z and z'V^-1 z; rows less absorbed effects; the dispersion if known."""

    gram: Array
    score: Array
    total: float
    df: float
    scale: float | None

    @classmethod
    def about(
        cls, coef: Array, gradient: Array, information: Array, lines: Array, nobs: int
    ) -> tuple[NormalEquations, Array]:
        """Those of a log-likelihood's quadratic approximation, less a base; and that base.

        It is the straight `lines`' part, as a far origin would cancel in the solver's sums.
        """
        empty = cls(information, information @ coef, 0.0, nobs, 1.0)
        score = gradient + information @ (rest := coef - (base := empty.within(lines)))
        spare = nobs + 100 * gradient @ linalg.pseudo_inverse(information) @ gradient
        return replace(empty, score=score, total=rest @ (score + gradient) + spare), base

    def within(self, columns: Array) -> Array:
        """The least-squares coefficients, among combinations of these."""
        inverse = linalg.pseudo_inverse(columns.T @ self.gram @ columns)
        return columns @ (inverse @ (self.score @ columns))

    def cov_within(self, columns: Array) -> Array:
        """The unscaled covariance of those coefficients."""
        return columns @ linalg.pseudo_inverse(columns.T @ self.gram @ columns) @ columns.T

    def plus(self, base: Array) -> NormalEquations:
        """Those of the response plus X base."""
        score = self.score + self.gram @ base
        return replace(self, score=score, total=self.total + base @ (score + self.score))


@dataclass(frozen=True)
class Solution:
    """Coefficients ``bread @ score``. Residuals have covariance V - X fitted_cov X'.

    `solver` is the one to use for the next equations, if it has learnt anything from these.
    """

    coef: Array
    bread: Array
    fitted_cov: Array
    edf: float
    curve_edf: Array
    solver: Solver | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class WorkingModel:
    """A working response (offset removed), its root weights, and its covariance.

    `slope` is d mean / d eta, and `eta` the predictor, cluster effects included, that the
    working response was built at. `updates` counts the estimates of the covariance so far.
    """

    response: Array
    root_weights: Array
    slope: Array
    eta: Array
    covariance: Covariance
    updates: int = field(default=0, kw_only=True)

    @property
    def sd(self) -> Array:
        """Each row's standard deviation on the response's scale, but for the dispersion."""
        return np.abs(self.slope) / self.root_weights


class Solver(Protocol):
    """Turns normal equations into coefficients."""

    @property
    def lines(self) -> Array:
        """Coefficient vectors, as columns, that the solver reproduces exactly."""

    def __call__(self, normal: NormalEquations, linear: WorkingModel) -> Solution: ...


@dataclass(frozen=True)
class WorkingFit:
    """A solved working model. `fitted` is population-level and has no offset, and `following` is
    where a further fit should start. `information` is REML's, on the covariance.

    Maximum likelihood takes some of the mean as known: `held` is that part of `fitted_cov`.
    `parts` are any further predictors, at the same point.
    """

    matrix: ModelMatrix
    linear: WorkingModel
    normal: NormalEquations
    solution: Solution
    fitted: Array
    convergence: Convergence
    following: WorkingModel
    information: Array | None = field(default=None, kw_only=True)
    held: Array | None = field(default=None, kw_only=True)
    parts: dict[str, PartFit] = field(default_factory=dict, kw_only=True)

    @cached_property
    def coupling(self) -> Coupling:
        """What its errors owe to other predictors."""
        return Coupling()

    @property
    def restriction(self) -> tuple[float, Array]:
        """The mean's degrees of freedom and unscaled covariance, as far as variances allow for
        them."""
        edf, cov = self.solution.edf, self.solution.fitted_cov
        if self.held is None:
            return edf, cov
        if not self.matrix.bases:
            return 0.0, np.zeros(cov.shape)
        return edf - float((self.held * self.normal.gram).sum()), cov - self.held

    @cached_property
    def resid(self) -> Array:
        """Working residuals times root weights."""
        return linalg.times(self.linear.response - self.fitted, self.linear.root_weights)

    @cached_property
    def white_resid(self) -> Array:
        """`resid`, whitened."""
        return self.linear.covariance.whitened(self.resid)

    @cached_property
    def rss(self) -> float:
        """The sum of their squares."""
        return float(self.white_resid @ self.white_resid)

    @property
    def scale(self) -> float:
        """The dispersion: known, or from the whitened residuals."""
        df = max(self.normal.df - self.restriction[0], 1.0)
        return self.normal.scale or max(self.rss / df, 1e-300)

    @property
    def noise(self) -> float:
        """The dispersion by which a step is measured: never rounding error, as in an exact fit."""
        return max(self.scale, 1e-18 * self.normal.total / self.normal.df)

    def dependence(self, scale: float) -> Dependence:
        """The covariance's parameters and the predicted effects."""
        residuals = Residuals(self.resid, self.solution.edf, self.normal.scale)
        return self.linear.covariance.describe(residuals, scale, self.information)

    @property
    def uncorrected(self) -> WorkingFit:
        """The fit before any correction to its score, whose variance the Gram matrix then gives.
        The evidence on a curve's shape rests on that."""
        return self

    @property
    def profiled(self) -> Profiled | None:
        """The parameters of a likelihood that was maximised directly."""
        return None

    def family(self, design: Design) -> Family:
        """The family at its estimates."""
        return design.family

    def loglike(self, design: Design, eta: Array, scale: float) -> float:
        """The log-likelihood at the population-level predictor `eta`, which is the fit's own."""
        if design.family.linear:
            return gaussian_loglike(design, self.white_resid, self.linear.covariance)
        if design.terms.absorbed:
            eta = self.following.eta
        return loglike(design, eta, self.linear.covariance, scale)

    def conditional_eta(self, rng: np.random.Generator) -> Array:
        """The predictor with the clusters' effects: drawn from their posterior, if there is one."""
        return self.linear.eta

    def curve_scores(self, design: Design, curve: int) -> Array | None:
        """Each row's score for a curve's value there, unless that follows from `resid`."""
        return None

    def resistance(self, step: Array) -> float:
        """What the squared length of a step gains if the parameters are held, and do not follow."""
        return 0.0

    def linearisation(self, design: Design) -> Linearisation:
        """The regression that the sandwich sees."""
        covariance, solution, sd = self.linear.covariance, self.solution, self.linear.sd

        def metric(block: Block) -> Array:
            colored = covariance.color(block, identity(block) * block.take(sd))
            return colored @ linalg.transpose(colored)

        plain = (covariance.independent or design.terms.absorbed) and np.ptp(sd) == 0
        return Linearisation(
            design.clusters,
            self.white_rows,
            self.white_resid,
            self.normal.gram,
            solution.fitted_cov,
            None if plain else metric,
            plain_scores=self.cluster_scores,
            bread=solution.bread,
        )

    @cached_property
    def _whitener(self) -> Rows:
        return self.linear.covariance.whitener(Columns(self.matrix, self.linear.root_weights))

    def white_rows(self, block: Block) -> Array:
        """A block of the whitened model matrix."""
        return self._whitener(block)

    def cluster_scores(self) -> Array | Columns | None:
        """The clusters' scores, if they are so many that no leverage is worth correcting.

        Correcting would raise a variance by at most the largest leverage of a cluster, which
        is bounded here from the rows alone. The scores of single rows stay sparse.
        """
        matrix, root, covariance = self.matrix, self.linear.root_weights, self.linear.covariance
        count = len(covariance.clusters)
        single = covariance.independent and count == len(root)
        fits = single or count * (matrix.width + 1) <= limits.MAX_LEVEL_CELLS
        if count < MANY_CLUSTERS or matrix.small or not (fits and covariance.at_least_identity):
            return None
        if self._has_leverage():
            return None
        if single:
            return Columns(matrix, linalg.times(self.resid, root))
        return covariance.cluster_scores(Columns(matrix, root), self.resid, self.white_resid)

    def _has_leverage(self) -> bool:
        """Whether the leverages of some cluster's rows add up to more than `NEGLIGIBLE`."""
        matrix, root, cov = self.matrix, self.linear.root_weights, self.solution.fitted_cov
        clusters, weights = self.linear.covariance.clusters, linalg.times(root, root)
        bounds = clusters.sum(linalg.times(matrix.quadratic_ceiling(cov), weights))

        def exceeds(chosen: Array) -> bool:
            rows = np.flatnonzero(chosen.repeat(clusters.sizes))
            own = matrix.take(rows).quadratic(cov) * weights[rows]
            return bool(np.bincount(clusters.codes[rows], own).max() > NEGLIGIBLE)

        doubtful = bounds > NEGLIGIBLE
        # If any has, the one with the highest bound nearly always does.
        return bool(doubtful.any()) and (exceeds(bounds == bounds.max()) or exceeds(doubtful))

    def feedback(self) -> Array | None:
        """The map from the rows' scores to those that the solver saw, if they differ."""
        return None


def known_scale(design: Design, options: Options) -> float | None:
    """The dispersion, unless it is to be estimated."""
    if options.scale is None:
        return design.family.known_scale
    return None if options.scale == "X2" else float(options.scale)


def _start(design: Design) -> Array:
    """The family's starting predictor, which draws each response towards the mean of them all.

    Fixed effects can set rows many logs apart, and each step closes only one. So there it is drawn
    halfway to its mean in the finest factor, wherever the link allows that.
    """
    family, y = design.family, design.endog
    if not design.terms.absorbed:
        return family.start(y)
    finest = max(design.factors, key=len)
    mean = (y + (finest.sum(y) / finest.sizes)[finest.codes]) / 2
    with np.errstate(all="ignore"):
        eta = family.link(mean)
    inside = (family.support.low < mean) & (mean < family.support.high) & np.isfinite(eta)
    return eta if inside.all() else np.where(inside, eta, family.start(y))


def linearise(
    design: Design, covariance: Covariance | None = None, eta: Array | None = None
) -> WorkingModel:
    """The working model at `eta`, or at the family's starting values."""
    family, y = design.family, design.endog
    covariance = covariance or initial_covariance(design)
    if family.linear:
        response = y - design.x.offset if design.x.offset.any() else y
        return WorkingModel(response, design.root_weights, linalg.ones(len(y)), y, covariance)
    eta = _start(design) if eta is None else eta
    residual, weight, slope = family.working(y, eta)
    root_weights = np.sqrt(weight * design.weights)
    response = eta - design.x.offset + residual
    return WorkingModel(response, root_weights, slope, eta, covariance.reweighted(root_weights))


def cross_products(
    matrix: ModelMatrix, linear: WorkingModel, base: Array | None = None
) -> CrossProducts:
    """Cross-products of the model matrix and the response, less ``matrix @ base``."""
    response = linear.response if base is None else linear.response - matrix @ base
    columns = Columns(matrix, linear.root_weights, linalg.times(response, linear.root_weights))
    return linear.covariance.cross_products(columns)


def normal_equations(
    products: CrossProducts, covariance: Covariance, scale: float | None
) -> NormalEquations:
    """The normal equations under one covariance."""
    full = products.gram(covariance)
    df = int(products.clusters.edges[-1]) - covariance.absorbed_df
    # Copies: BLAS rounds a strided view differently from the copy that a worker is sent.
    return NormalEquations(
        full[:-1, :-1].copy(), full[:-1, -1].copy(), float(full[-1, -1]), df, scale
    )


def join(gram: Array, constants: Array, curves: Array) -> Array:
    """The joint bread, from that of the constants and the smoother of what they leave."""
    k = len(constants)
    return np.concatenate(
        [constants, np.pad(curves, ((0, 0), (k, 0))) - curves @ gram[k:, :k] @ constants]
    )
