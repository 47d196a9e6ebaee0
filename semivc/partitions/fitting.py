"""The spline estimator on sums over partitions. Its steps are those of `estimators.spline`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from semivc.core import linalg, maximiser
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.maximiser import Step
from semivc.core.options import Options
from semivc.covariance.base import Covariance, CrossProducts, Residuals
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.covariance.reml import Deviance
from semivc.engine import failures
from semivc.engine.fitting import MANY_ROWS
from semivc.engine.penalty.coordinates import coordinates, covariate_means
from semivc.engine.penalty.penalised import PenalisedSolver, penalised
from semivc.engine.working import NormalEquations, WorkingFit, known_scale
from semivc.estimators import spline
from semivc.estimators.basis_size import Sizing
from semivc.estimators.noise import with_true_noise
from semivc.partitions import local
from semivc.partitions.local import Point, Solved
from semivc.partitions.passes import Passes

# Each step costs a pass, so the search ends within 1% of a standard error.
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Equations:
    """A point, and the `local.equations` there, which are found when they are first needed."""

    point: Point
    passes: Passes

    @cached_property
    def sums(self) -> dict[str, Any]:
        return self.passes.summed("equations", local.equations, self.point)

    def moved(self, **changes: Any) -> Equations:
        """Those at another point."""
        return Equations(replace(self.point, **changes), self.passes)


@dataclass(frozen=True, eq=False)
class _AllLevels(OneFactor):
    """The sample's random effects, with the sums that REML needs taken over all the levels."""

    known: Equations = field(kw_only=True)

    @cached_property
    def equations(self) -> Equations:
        same = np.array_equal(self.roots[0], self.known.point.roots[0])
        return self.known if same else self.known.moved(roots=self.roots)

    def logdet(self) -> float:
        return self.equations.sums["logdet"]

    def level_sums(self, here: Deviance, serial: list[Array]) -> tuple[list[Array], Array, Array]:
        arguments = self.equations.point, here.refitted, here.scale
        slope, inner, across = self.known.passes.summed("variances", local.level_sums, *arguments)
        return [slope], inner, across


class _AllProducts(CrossProducts):
    def __init__(self, nobs: int) -> None:
        self.clusters = Clusters(np.array([nobs]))

    def gram(self, covariance: Covariance) -> Array:
        return cast(_AllLevels, covariance).equations.sums["gram"]


@dataclass(frozen=True)
class SummedFit(WorkingFit):
    """The solution of all the rows' `equations`. What it holds for each row is the sample's."""

    equations: Equations = field(kw_only=True)
    search: Search = field(kw_only=True)

    @cached_property
    def rss(self) -> float:
        base, gram = self.equations.point.base, self.equations.sums["gram"]
        weights = np.append(self.solution.coef - (0 if base is None else base), -1)
        return max(float(weights @ gram @ weights), 0.0)

    @property
    def solved(self) -> Solved:
        """What a worker needs of it."""
        return Solved(self.equations.point, self.normal, self.solution)

    @cached_property
    def residual_sums(self) -> dict[str, Any]:
        """`local.residual_sums`."""
        sizes = self.search.nobs, self.search.n_clusters
        return self.search.passes.summed("residuals", local.residual_sums, self.solved, *sizes)


@dataclass(frozen=True)
class Search:
    """Estimates a model whose `sample` is a design of some of its rows.

    `index` has each index's values, and `averages` are those of the varying columns.
    """

    sample: Design
    options: Options
    passes: Passes
    nobs: int
    n_clusters: int
    index: Array
    averages: Array

    @property
    def sizing(self) -> Sizing:
        """That of the bases."""

        def ripples(work: WorkingFit, curves: Sequence[int]) -> dict[int, Array]:
            return {j: cast(SummedFit, work).residual_sums["ripples"][j] for j in curves}

        return Sizing(self.sample.terms, self.options, self.nobs, self.index, ripples)

    def _normal(self, here: Equations) -> NormalEquations:
        gram, df = here.sums["gram"], self.nobs - self.n_clusters * self.sample.terms.absorbed
        scale = known_scale(self.sample, self.options)
        return NormalEquations(gram[:-1, :-1].copy(), gram[:-1, -1].copy(), gram[-1, -1], df, scale)

    def _solved(self, here: Equations, solver: PenalisedSolver) -> SummedFit:
        normal, (matrix, linear) = self._normal(here), here.point.on(self.sample)
        try:
            solution = solver(normal, linear)
        except np.linalg.LinAlgError:
            raise failures.singular(self.sample, linear.eta) from None
        if (base := here.point.base) is not None:
            solution, normal = replace(solution, coef=solution.coef + base), normal.plus(base)
        held = normal.cov_within(solver.lines) if self.options.reml is False else None
        fit = matrix, linear, normal, solution, matrix @ solution.coef, maximiser.SOLVED, linear
        return SummedFit(*fit, held=held, equations=here, search=self)

    def _variance_step(self, work: SummedFit) -> Step[Any, SummedFit]:
        """A step of REML."""
        own, here = cast(OneFactor, work.linear.covariance), work.equations
        covariance = _AllLevels(own.clusters, own.effects, own.roots, estimated=True, known=here)
        (edf, cov), base = work.restriction, here.point.base
        coef = work.solution.coef - (0 if base is None else base)
        residuals = Residuals(work.resid, edf, work.normal.scale, coef, cov)
        update = covariance.improved(residuals, _AllProducts(self.nobs))
        there = cast(_AllLevels, update.covariance).equations, penalised(work).solver
        work = replace(work, information=update.information)
        return Step(work, update.decrement, 0.0, lambda _: None if there[0] is here else there)

    def _mean_step(self, work: SummedFit) -> Step[Any, SummedFit]:
        """A step of iterated least squares, and of Newton's in any parameter of the family."""
        here, reader = work.equations, work.equations.point.reader
        at, family, shift = here.point.at, reader.family, 0.0
        assert at is not None
        change = work.solution.coef - at
        direction = linalg.root(work.normal.gram).T @ change
        decrement = float(direction @ direction) / work.noise
        if family.substitute:
            (slope, information), size = here.sums["parameter"], family.parameters[0]
            shift = np.clip(slope / max(information, 1e-300), -size / 2, size)
            decrement += shift * slope

        def take(length: float) -> tuple[Equations, PenalisedSolver] | None:
            moved = family.at(family.parameters + length * shift) if shift else family
            there = here.moved(at=at + length * change, reader=replace(reader, family=moved))
            finite = np.isfinite(there.sums["gram"]).all()
            return (there, penalised(work).solver) if finite else None

        # The sample has the extremes of every column.
        largest = float(np.abs(work.matrix @ change).max()) / family.unit(work.linear.eta)
        return Step(work, decrement, largest, take, direction)

    def _converged(self, here: Equations, solver: PenalisedSolver) -> SummedFit:
        if self.sample.family.linear and not self.sample.terms.random:
            return self._solved(here, solver)
        step: Callable[[SummedFit], Step[Any, SummedFit]]
        step = self._variance_step if self.sample.family.linear else self._mean_step
        found = maximiser.maximise(
            lambda pair: step(self._solved(*pair)), (here, solver), self.options.maxiter, _TOLERANCE
        )
        work = replace(found.step.state, convergence=found.convergence)
        if (at := work.equations.point.at) is not None:
            failures.check(self.sample, work, work.matrix @ (work.solution.coef - at))
        return work

    def _started(self, point: Point) -> SummedFit:
        """The fit on a point's bases, from its first equations."""
        here, sample = Equations(point, self.passes), self.sample
        matrix = point.on(sample)[0]
        masses = {j: sums / sums.sum() for j, sums in here.sums["masses"].items()}
        space = coordinates(sample, matrix, None, dict(sorted(masses.items())))
        space = space.centred(covariate_means(sample, self.averages), matrix.slices)
        solver = spline.solver_in(space, sample.terms, self.options)
        base = (normal := self._normal(here)).within(solver.lines)
        if sample.family.linear and base @ normal.score > (1 - 1e-4) * normal.total:
            here = here.moved(base=base)  # The sums of squares would cancel.
        work = self._solved(here, solver)
        if sample.terms.random:
            residuals = Residuals(work.resid, work.solution.edf, work.normal.scale)
            here = here.moved(
                roots=cast(OneFactor, work.linear.covariance).started(residuals).roots
            )
        elif not sample.family.linear:
            here = here.moved(at=work.solution.coef)
        return self._converged(here, penalised(work).solver)

    def _refit(self, work: WorkingFit, solver: PenalisedSolver) -> SummedFit:
        assert isinstance(work, SummedFit)
        if self.sample.terms.random and self.nobs >= MANY_ROWS:
            again = self._solved(work.equations, solver)
            return replace(again, convergence=work.convergence, information=work.information)
        return self._converged(work.equations, solver)

    def solve(self, point: Point) -> SummedFit:
        """The converged fit, on bases that are large enough."""

        def clustered(work: WorkingFit) -> float | None:
            if not work.linear.covariance.independent:
                return None
            noise = cast(SummedFit, work).residual_sums.get("noise", 0.0)
            return noise if noise > work.scale else None

        size, larger = 0, self.sizing.start
        while larger != size:
            size = larger
            work: WorkingFit = self._started(replace(point, bases=self.sizing.bases(size)))
            work = with_true_noise(self.sample, self.options, work, self._refit, clustered)
            larger = self.sizing.following(work, size)
        return cast(SummedFit, spline.adapt(self.sample, self.options, work, self._refit))
