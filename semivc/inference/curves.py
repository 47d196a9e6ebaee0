"""Estimated curves, their smoothness and their joint distribution with the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.engine.working import WorkingFit
from semivc.inference.bootstrap import Draws
from semivc.smoothing.bases import Basis
from semivc.smoothing.matrix import ModelMatrix, curve_slices
from semivc.smoothing.penalty import RidgeProblem

DF_POINTS = 9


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
class Smoothness:
    """The REML problem, its solution, and the curve that each penalty belongs to."""

    problem: RidgeProblem
    log_penalty: Array
    curves: tuple[int, ...]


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
    own = [(cast(Basis, b), solution.coef[s]) for b, s in zip(matrix.bases, matrix.slices)]
    for (basis, coef), edf in zip(tables or own, solution.curve_edf):
        low, high = basis.breaks[[0, -1]]
        if design.terms.single:
            # An estimated index has thin tails by construction, so its outer 1% is not reported.
            low, high = np.quantile(design.x.index, [0.01, 0.99])
        curves.append(Curve(basis, coef, (float(low), float(high)), float(edf)))
    return tuple(curves)


def node_contrasts(curves: tuple[Curve, ...], matrix: ModelMatrix, bread: Array) -> list[Array]:
    """Each curve at the points where it needs degrees of freedom, as a map of the score."""
    bases = cast("list[Basis]", matrix.bases)
    return [b.matrix(c.df_points) @ bread[s] for b, c, s in zip(bases, curves, matrix.slices)]
