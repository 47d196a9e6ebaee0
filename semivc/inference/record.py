"""The record that every estimator returns, and all that the layers above may know of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from semivc.core.design import Covariates
from semivc.core.linalg import Array
from semivc.covariance.base import Component
from semivc.inference.bootstrap import Draws
from semivc.smoothing.bases import Basis
from semivc.smoothing.exact import LocalProblem
from semivc.smoothing.matrix import curve_slices
from semivc.smoothing.penalty import RidgeProblem

DF_POINTS = 9
# An index with at most this many values has its kernel curves computed at every one of them.
EXACT_POINTS = 2000


@dataclass(frozen=True)
class Curve:
    """An estimated curve, the stretch over which it is reported, and its flexibility."""

    basis: Basis
    coef: Array
    support: tuple[float, float]
    edf: float

    def grid(self, count: int = 101) -> Array:
        """Evenly spaced points over the support."""
        return np.linspace(*self.support, count)

    @property
    def df_points(self) -> Array:
        """Where degrees of freedom are computed: closer together at the ends, where they fall."""
        low, high = self.support
        return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, DF_POINTS))) / 2


@dataclass(frozen=True)
class Uncertainty:
    """The joint distribution of the parameters and of each curve's coefficients in `bases`.

    Attributes
    ----------
    cov : (P, P) array
        Parameters first. Includes any allowance for smoothing bias.
    shift : (P,) array
        Bias correction: intervals are centred at the estimate plus this.
    df : array
        Degrees of freedom of each parameter, then of each curve at its `df_points`.
    moments : tuple of arrays, optional
        For joint tests on the parameters; see `sandwich.joint_df`.
    draws : Draws, optional
        Replaces the t distribution.
    """

    bases: tuple[Basis, ...]
    cov: Array
    shift: Array
    df: Array
    moments: tuple[Array, Array] | None = None
    draws: Draws | None = None

    @property
    def n_params(self) -> int:
        """The number of constants and index coefficients."""
        return len(self.cov) - sum(basis.size for basis in self.bases)

    @property
    def slices(self) -> list[slice]:
        """Where each curve lies in the joint vector."""
        return curve_slices(self.n_params, self.bases)

    def df_slice(self, curve: int) -> slice:
        """Where a curve's points lie in `df`."""
        start = self.n_params + curve * DF_POINTS
        return slice(start, start + DF_POINTS)


@dataclass(frozen=True)
class Shapes:
    """Unsmoothed estimates of each curve's level, slope and wiggles, for tests of its shape.

    `owner` gives each coefficient's curve and `order` its kind: 0 level, 1 slope, 2 wiggle.
    """

    coef: Array
    cov: Array
    model_cov: Array
    owner: Array
    order: Array


@dataclass(frozen=True)
class Gumbel:
    """Cai, Jin and Wang's band: standard errors and the fitted straight line on a grid."""

    grid: Array
    se: Array
    line: Array
    a: float
    b: float


@dataclass(frozen=True)
class IndexFrame:
    """How the link's origin and unit move with the index coefficients.

    The link is fitted against the standardised index. A change d in the coefficients moves
    the point u by (centre + stretch * (u - centre'theta))'d.
    """

    centre: Array
    stretch: Array


@dataclass(frozen=True)
class Level:
    """The average fixed effect: the mean response less ``contrast @ joint vector``, and the
    variance of that mean."""

    value: float
    contrast: Array
    variance: float


@dataclass(frozen=True)
class Search:
    """Bandwidths tried, their cross-validation scores, and the best one."""

    bandwidths: Array
    scores: Array
    chosen: float


@dataclass(frozen=True)
class Smoothness:
    """The REML problem, its solution, and the curve that each penalty belongs to."""

    problem: RidgeProblem
    log_penalty: Array
    curves: tuple[int, ...]


@dataclass(frozen=True)
class RowResults:
    """What has an entry for every row, in the design's order.

    `eta` is the population-level linear predictor with the offset, and `standardized` holds
    residuals that are uncorrelated, of unit variance, if the model is right.
    """

    eta: Array
    standardized: Array
    exact: LocalProblem | None = None


@dataclass(frozen=True)
class Fit:
    """A fitted model, as arrays.

    `effects` has a row for each cluster: predicted random effects, or fixed effects less their
    average. `variance_path` holds times and the multiple of `scale` that is the error variance
    at each, where that changes. `cluster_sizes` is the count, the smallest and the largest.
    `surface` stands in for `shapes` in tests that a single index's link is flat.
    """

    method: str
    description: str
    params: Array
    curves: tuple[Curve, ...]
    uncertainty: Uncertainty
    shapes: Shapes
    scale: float
    components: tuple[Component, ...]
    cov_re: Array
    effects: Array
    edf: float
    df_resid: float
    n_cov_params: int
    cov_state: tuple[Array, ...]
    llf: float
    nobs: int
    cluster_sizes: tuple[int, int, int]
    converged: bool
    notes: tuple[str, ...]
    rows: RowResults | None
    bandwidth: float | None = None
    pilot_bandwidth: float | None = None
    kernel: str | None = None
    tuning: Search | Smoothness | None = None
    surface: Shapes | None = None
    gumbel: Gumbel | None = None
    index_frame: IndexFrame | None = None
    level: Level | None = None
    variance_path: tuple[Array, Array] | None = None

    def curve(self, j: int, at: Array, deriv: int = 0) -> Array:
        """Curve j at some points. A published curve is recomputed between its nodes.

        That is skipped for a large batch of points if the fitted values were interpolated too.
        """
        curve = self.curves[j]
        values = curve.basis.evaluate(curve.coef, at, deriv)
        nodes = curve.basis.breaks
        if self.rows is not None and self.rows.exact is not None and not deriv:
            between = (at > nodes[0]) & (at < nodes[-1]) & ~np.isin(at, nodes)
            large = len(at) > EXACT_POINTS and not np.isin(self.rows.exact.u, nodes).all()
            if between.any() and not large:
                exact = self.rows.exact.solve(at[between])[:, j]
                values[between] = np.where(np.isnan(exact), values[between], exact)
        return values

    def index_values(self, x: Covariates) -> Array:
        """The (n, r) index columns; for a single index, its fitted values."""
        if self.index_frame is None:
            return x.index
        return (x.single @ self.params[x.constant.shape[1] :])[:, None]
