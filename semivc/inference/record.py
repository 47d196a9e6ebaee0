"""The record that every estimator returns, and all that the layers above may know of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import numpy as np

from semivc.core.design import Covariates
from semivc.core.families import Family
from semivc.core.linalg import Array
from semivc.core.maximiser import Convergence
from semivc.core.options import Options
from semivc.covariance.components import Component
from semivc.inference.curves import Curve, Smoothness, Uncertainty
from semivc.inference.first_stage import InstrumentTests
from semivc.inference.shapes import Shapes
from semivc.smoothing.bases import Basis
from semivc.smoothing.kernel.exact import LocalProblem

# An index with at most this many values has its kernel curves computed at every one of them.
EXACT_POINTS = 2000


@dataclass(frozen=True)
class Outcome:
    """A statistic and its p-value. The degrees of freedom are an F's, or NaN for a supremum."""

    statistic: float
    pvalue: float
    df_num: float = np.nan
    df_denom: float = np.nan


class BandRule(Protocol):
    """A procedure's own band and test of linearity for its one curve."""

    def half_width(self, at: Array, alpha: float, simultaneous: bool) -> tuple[Array, Array]:
        """Standard errors at some points, and the band's half-width there."""

    def test_linear(self, fit: Fit) -> Outcome:
        """Test that the curve is a straight line."""


@dataclass(frozen=True)
class IndexFrame:
    """How the origin and unit of a single index's `curves` move with its coefficients.

    A curve is fitted against the standardised index. A change d in the coefficients moves
    the point u by (centre + stretch * (u - centre'theta))'d.

    A `centred` link's band is for the curve against the index less its mean, so it leaves out the
    first term, which depends on the covariates' origins. Those of older files were not.
    """

    centre: Array
    stretch: Array
    centred: bool = False
    curves: tuple[int, ...] = (0,)


@dataclass(frozen=True)
class Level:
    """The average fixed effect: the mean response less ``contrast @ joint vector``, and the
    variance of that mean."""

    value: float
    contrast: Array
    variance: float


@dataclass(frozen=True)
class Nuisance:
    """The A parameters that a likelihood has beside the predictor's: the family's
    own, those of the random effects' covariance, and the joint vectors of any further predictors.

    Attributes
    ----------
    estimate : (A,) array
    cov, across : (A, A) and (P, A) arrays
        Their covariance, and that with the joint vector.
    moves : (A, q, q) array
        The derivative of `Variances.cov_re` in each.
    nodes : int
        The quadrature's nodes for each effect; 1 for Laplace's approximation.
    carried : (A, P) array, optional
        How thresholds rise with the joint vector, as they carry the predictor's level.
    """

    estimate: Array
    cov: Array
    across: Array
    moves: Array
    nodes: int
    carried: Array | None = None


@dataclass(frozen=True)
class Search:
    """Bandwidths tried, their cross-validation scores, and the best one."""

    bandwidths: Array
    scores: Array
    chosen: float


@dataclass(frozen=True)
class RowResults:
    """What has an entry for every row, in the design's order.

    `eta` is the population-level linear predictor with the offset, and `standardized` holds
    residuals that are uncorrelated, of unit variance, if the model is right. `deletions` has
    a row for each cluster, in a fit that was made `WithDeletions`.
    """

    eta: Array
    standardized: Array
    exact: LocalProblem | None = None
    deletions: Array | None = None


@dataclass(frozen=True)
class Procedure:
    """How an estimate was reached.

    `integration` says how any random effects were integrated out. A `quasi` fit's log-likelihood
    is not a maximised likelihood of the data, nor is one whose covariance is `by_moments`.
    Older files lack the `options`.
    """

    method: str
    description: str
    convergence: Convergence
    bandwidth: float | None = None
    pilot_bandwidth: float | None = None
    kernel: str | None = None
    tuning: Search | Smoothness | None = None
    integration: str | None = None
    quasi: bool = False
    by_moments: bool = False
    options: Options | None = None


@dataclass(frozen=True)
class Variances:
    """All that is estimated beside the mean.

    `effects` has an array for each factor, a row a level: predicted random effects, or fixed
    effects less their average. `variance_path` holds times and the multiple of `scale` that is
    the error variance at each, where that changes.
    """

    scale: float
    components: tuple[Component, ...]
    cov_re: Array
    effects: tuple[Array, ...]
    cov_state: tuple[Array, ...]
    n_cov_params: int
    cov_params: tuple[Component, ...] = ()
    variance_path: tuple[Array, Array] | None = None
    family_params: tuple[Component, ...] = ()
    nuisance: Nuisance | None = None


@dataclass(frozen=True)
class Statistics:
    """Sizes and goodness of fit. `cluster_sizes` is the count, the smallest and the largest.

    `dispersion` is the Pearson statistic of counts over its degrees of freedom, net of any effects.
    `zeros` are those seen and those expected, and the standard deviation of their difference.
    `events` are those of a time to an event.
    """

    nobs: int
    cluster_sizes: tuple[int, int, int]
    edf: float
    df_resid: float
    llf: float
    dispersion: float | None = None
    zeros: tuple[float, float, float] | None = None
    events: int | None = None

    @property
    def bic_charge(self) -> float:
        """BIC's for each parameter. As in R, a hazard's sample size is its number of events."""
        return float(np.log(self.events or self.nobs))

    @property
    def between_df(self) -> float:
        """The degrees of freedom of a variance between clusters."""
        return max(self.cluster_sizes[0] - 1, 1)


@dataclass(frozen=True)
class Tests:
    """What the tests of curves and of instruments rest on. `surface` stands in for `shapes` in
    tests that a single index's curves are flat."""

    shapes: Shapes
    surface: Shapes | None = None
    rule: BandRule | None = None
    instruments: InstrumentTests | None = None


@dataclass(frozen=True)
class Remarks:
    """What a reader of the estimates must be told.

    `errors` names the standard errors, where `cov_type` does not say enough, and `blind` the
    parameters whose errors rest on one cluster. `baselines` says, for each curve, where it is taken
    if that is far outside the data. `cautions` are the estimator's own until `review`, and then all
    the warnings that the fit gave. `errorless` are the positions of the parameters that rest on
    nothing but one cluster, so that their sandwich is zero.
    """

    notes: tuple[str, ...] = ()
    errors: str | None = None
    blind: tuple[str, ...] = ()
    baselines: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    errorless: tuple[int, ...] = ()


@dataclass(frozen=True)
class Fit:
    """A fitted model, as arrays: the estimate of the mean and what goes with it. `parts` holds the
    same for each further predictor."""

    params: Array
    curves: tuple[Curve, ...]
    index_frame: IndexFrame | None
    level: Level | None
    uncertainty: Uncertainty
    procedure: Procedure
    variances: Variances
    statistics: Statistics
    tests: Tests
    remarks: Remarks
    rows: RowResults | None
    parts: dict[str, Fit] = field(default_factory=dict)

    @property
    def places_of_parts(self) -> dict[str, slice]:
        """Where each further predictor's joint vector lies among the `Nuisance`'s parameters."""
        assert self.variances.nuisance is not None
        widths = [len(part.uncertainty.cov) for part in self.parts.values()]
        ends = np.cumsum([len(self.variances.nuisance.cov) - sum(widths), *widths]).tolist()
        return {name: slice(a, b) for name, a, b in zip(self.parts, ends, ends[1:])}

    @property
    def smoothed(self) -> bool:
        """Whether any predictor has a curve."""
        return any(own.curves for own in (self, *self.parts.values()))

    def n_params(self, family: Family) -> float:
        """What information criteria count: as in statsmodels, not the scale."""
        count = self.variances.n_cov_params + len(self.variances.family_params)
        count -= "dispersion" in self.parts and family.has_scale
        return count + sum(own.statistics.edf for own in (self, *self.parts.values()))

    def remarked(self, **changes: Any) -> Fit:
        """The same with other `Remarks`."""
        return replace(self, remarks=replace(self.remarks, **changes))

    def fitted_family(self, family: Family) -> Family:
        """The model's family at its estimated parameters."""
        return family.fitted(np.array([param.estimate for param in self.variances.family_params]))

    def family_of_rows(self, family: Family) -> Family:
        """The same for the fitted rows, with their further predictors."""
        values = {name: own.rows.eta for name, own in self.parts.items() if own.rows}
        return self.fitted_family(family).given(values)

    def curve(self, j: int, at: Array, deriv: int = 0) -> Array:
        """Curve j at some points. A published curve is recomputed between its nodes.

        That is skipped for a large batch of points if the fitted values were interpolated too.
        """
        curve = self.curves[j]
        values = curve.basis.evaluate(curve.coef, at, deriv)
        if self.rows is not None and self.rows.exact is not None and not deriv:
            nodes = cast(Basis, curve.basis).breaks
            between = (at > nodes[0]) & (at < nodes[-1]) & ~np.isin(at, nodes)
            large = len(at) > EXACT_POINTS and not np.isin(self.rows.exact.u, nodes).all()
            if between.any() and not large:
                exact = self.rows.exact.solve(at[between])[:, j]
                values[between] = np.where(np.isnan(exact), values[between], exact)
        return values

    def index_slope(self, x: Covariates) -> Array:
        """The derivative of each row's predictor in the single index."""
        assert self.index_frame is not None
        u, own = self.index_values(x)[:, -1], self.index_frame.curves
        return np.sum([x.varying[:, j] * self.curve(j, u, 1) for j in own], axis=0)

    def index_values(self, x: Covariates) -> Array:
        """The (n, r) index columns. A single index's fitted values come last."""
        if self.index_frame is None:
            return x.index
        return np.column_stack([x.index, x.single @ self.params[x.constant.shape[1] :]])
