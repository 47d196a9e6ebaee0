"""Estimated curves, their smoothness and their joint distribution with the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.working import WorkingFit
from semivc.inference.errors.bootstrap import Draws
from semivc.inference.errors.moments import Moments
from semivc.smoothing.bases import Basis
from semivc.smoothing.matrix import ModelMatrix, curve_slices
from semivc.smoothing.penalty import RidgeProblem
from semivc.smoothing.regions import Region
from semivc.smoothing.smooth import GRID, ROUNDING, Smooth, Support

# A grid may miss a curve by this share of its range. It sets only where curves are reported.
_VISIBLE = 0.03


@dataclass(frozen=True)
class Curve:
    """An estimated curve, the stretch over which it is reported, and its flexibility.

    A fit's curves span their index. Results cut them to where a combination has data, with
    `within`, before they ask for a band or a test. A curve is `fine` if it, or another on its
    basis, changes too fast for an even grid.
    """

    basis: Smooth
    coef: Array
    support: Support
    edf: float
    nodes: Array | None = None
    fine: bool = False

    def grid(self) -> Array:
        """Points over the support, even unless it is `fine`; for a surface, those near the data."""
        return self.with_detail(self.basis.grid(self.support))

    def with_detail(self, points: Array) -> Array:
        """Some even points, and between them any more that it takes to show the curve."""
        if not self.fine:
            return points
        more, steps = self.basis.detail(), np.arange(len(points))
        place = np.interp(more, points, steps)
        return np.union1d(points, more[np.abs(place - np.rint(place)) > 1e-6])

    def escapes_its_grid(self) -> bool:
        """Whether straight lines between even points would visibly miss it."""
        if not len(more := self.basis.detail()):
            return False
        even, more = self.basis.grid(self.support), np.clip(more, *self.support)
        coarse, exact = np.split(self.basis.evaluate(self.coef, np.append(even, more)), [GRID])
        room = _VISIBLE * np.ptp(np.append(coarse, exact)) + ROUNDING * np.abs(coarse).max()
        return bool(np.abs(np.interp(more, even, coarse) - exact).max() > room)

    @property
    def df_points(self) -> Array:
        """Where degrees of freedom are computed."""
        return self.basis.nodes(self.support) if self.nodes is None else self.nodes

    def within(self, regions: Sequence[Region]) -> Curve | None:
        """The curve with its support cut to what lies in all the regions, if anything does."""
        if (found := self.basis.within(regions)) is None:
            return None
        return replace(self, basis=found[0], support=found[1], nodes=self.df_points)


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
    moments : Moments, optional
        They give the same for combinations; see `Contrasts.df`.
    local : tuple of Moments
        A sandwich's `moments` cover the parameters alone. These cover the parameters and then the
        curves `together`, at each of their `df_points`.
    draws : Draws, optional
        Replaces the t distribution.
    model_cov : array, optional
        `cov` under the working model. Older files have only the curves' block.
    bias_cov : array, optional
        The part of the curves' block which allows for the curves' bias, and has no sampling error.
    prediction_df : float, optional
        One figure for all predictions, as results stored in formats 1 and 2 had.
    """

    bases: tuple[Smooth, ...]
    cov: Array
    shift: Array
    df: Array
    moments: Moments | None = None
    draws: Draws | None = None
    model_cov: Array | None = None
    prediction_df: float | None = None
    local: tuple[Moments, ...] = ()
    together: tuple[int, ...] = ()
    bias_cov: Array | None = None

    @property
    def n_params(self) -> int:
        """The number of constants and index coefficients."""
        return len(self.cov) - sum(basis.size for basis in self.bases)

    @property
    def has_df(self) -> bool:
        """Whether estimates are referred to something other than the normal distribution."""
        return self.draws is not None or bool(np.isfinite(self.df[: self.n_params or None]).any())

    @property
    def slices(self) -> list[slice]:
        """Where each curve lies in the joint vector."""
        return curve_slices(self.n_params, self.bases)

    def df_slice(self, curve: int) -> slice:
        """Where a curve's points lie in `df`."""
        start = self.n_params + sum(basis.n_nodes for basis in self.bases[:curve])
        return slice(start, start + self.bases[curve].n_nodes)


@dataclass(frozen=True)
class Profile:
    """The REML deviance above its minimum along one smoothing parameter, against the curve's
    degrees of freedom. The last entry is the chosen one.

    `direction` is None where a curve has one parameter. Of a surface's three it is 0 or 1 for
    bending along an index, and 2 for twisting.
    """

    curve: int
    direction: int | None
    edf: Array
    deviance: Array


@dataclass(frozen=True)
class Smoothness:
    """The REML problem, its solution, and the curve that each penalty belongs to."""

    problem: RidgeProblem
    log_penalty: Array
    curves: tuple[int, ...]

    def profiles(self, curves: tuple[Curve, ...]) -> list[Profile]:
        """The criterion along each smoothing parameter, with the others held."""
        problem, owners, found = self.problem, np.array(self.curves), []
        for term, j in enumerate(self.curves):
            own, points = problem.groups[owners == j].any(axis=0), []
            for value in (*np.linspace(-18, 5, 47), self.log_penalty[term]):
                trial = np.where(np.arange(len(owners)) == term, value, self.log_penalty)
                if np.isfinite(deviance := problem.reml(trial)[0]):
                    ridge = problem.diagonal(trial)
                    inner = linalg.inverse(problem.gram + np.diag(ridge))[0]
                    points.append(((1 - ridge * np.diag(inner))[own].sum(), deviance))
            edf, deviances = np.array(points).T
            directions = curves[j].basis.directions
            several = self.curves.count(j) > 1
            direction = directions[term - self.curves.index(j)] if several else None
            edf += curves[j].edf - edf[-1]
            found.append(Profile(j, direction, edf, deviances - deviances.min()))
        return found


@dataclass(frozen=True)
class Interval:
    """Estimates with standard errors and limits."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array


def estimated_curves(
    design: Design, work: WorkingFit, tables: list[tuple[Basis, Array]] | None
) -> tuple[Curve, ...]:
    """A fit's curves: the model matrix's own, or those in `tables`."""
    matrix, solution, curves = work.matrix, work.solution, []
    own = [(cast(Smooth, b), solution.coef[s]) for b, s in zip(matrix.bases, matrix.slices)]
    for j, ((basis, coef), edf) in enumerate(zip(tables or own, solution.curve_edf)):
        support = basis.extent
        if j in design.terms.on_single:
            # An estimated index has thin tails by construction, so its outer 1% is not reported.
            support = tuple(np.quantile(design.x.index[:, -1], [0.01, 0.99]).tolist())
        curves.append(Curve(basis, coef, support, float(edf)))
    return tuple(curves)


def refined(curves: tuple[Curve, ...], domains: tuple[int, ...]) -> tuple[Curve, ...]:
    """The curves, marked as `fine` where one on their domain is too fast for an even grid."""
    fine = {i for i, curve in zip(domains, curves) if curve.escapes_its_grid()}
    return tuple(replace(curve, fine=i in fine) for i, curve in zip(domains, curves))


def node_contrasts(curves: tuple[Curve, ...], matrix: ModelMatrix, bread: Array) -> list[Array]:
    """Each curve at the points where it needs degrees of freedom, as a map of the score."""
    bases = cast("list[Smooth]", matrix.bases)
    return [b.matrix(c.df_points) @ bread[s] for b, c, s in zip(bases, curves, matrix.slices)]
