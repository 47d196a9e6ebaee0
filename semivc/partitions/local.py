"""What a worker computes from one partition, with the code that serves one machine."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from semivc.core import maximiser
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.covariance import initial_covariance
from semivc.covariance.base import Covariance
from semivc.covariance.mixed.factors import EffectColumns
from semivc.covariance.mixed.layout import EffectLayout
from semivc.covariance.mixed.one_factor import OneFactor
from semivc.covariance.mixed.terms import RandomTerm
from semivc.covariance.reml import Deviance, Mean, Refitted
from semivc.engine.penalty import detail
from semivc.engine.penalty.coordinates import own_points
from semivc.engine.working import (
    NormalEquations,
    Solution,
    WorkingFit,
    WorkingModel,
    cross_products,
    linearise,
)
from semivc.estimators.conditioning import Conditioning
from semivc.estimators.noise import observed_noise
from semivc.formula.expressions.variables import Variable
from semivc.formula.recipe import Recipe
from semivc.inference.errors.sandwich import EXACT_CLUSTERS
from semivc.partitions.passes import Partition, Variation
from semivc.partitions.sample import Distinct
from semivc.partitions.shuffle import Roles
from semivc.smoothing.bases import histogram
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth


@dataclass(frozen=True)
class Reader:
    """Turns a partition into a design, as `Recipe.apply` does new rows.

    `outcomes` are the response, or its successes and failures. `term` gives the random effects the
    same units in every partition.
    """

    recipe: Recipe
    family: Family
    outcomes: Sequence[Variable]
    weight: Variable | None
    term: RandomTerm | None
    conditioning: Conditioning | None = None

    def design(self, partition: Partition) -> Design:
        """That of a partition's rows."""
        rows, terms = partition.rows, self.recipe.layout.terms

        def numbers(variable: Variable) -> Array:
            return np.ravel(variable.replay(variable.raw(rows), len(rows))).astype(float)

        weights = np.ones(len(rows)) if self.weight is None else numbers(self.weight)
        y, *failures = map(numbers, self.outcomes)
        if failures:
            y, weights = y / (y + failures[0]), weights * (y + failures[0])
        x, clusters = self.recipe.apply(rows, random=True).x, Clusters(partition.sizes)
        factors = (Grouping.of(clusters),) * len(terms.factors)
        design = Design(terms, x, y, weights, clusters, self.family, factors=factors)
        return self.conditioning.apply(design) if self.conditioning else design

    def covariance(self, design: Design, roots: tuple[Array, ...]) -> Covariance:
        """A design's, with these roots of any random effects' covariance."""
        if self.term is None:
            return initial_covariance(design)
        term = copy.copy(self.term)
        term.plain = design.x.random @ term.units
        layout = EffectLayout(design.factors, [len(term.names)])
        return OneFactor(
            design.clusters, EffectColumns(layout, (term,), design.root_weights), roots
        )


@dataclass(frozen=True)
class Point:
    """Where the working model is formed.

    A response that is not Gaussian is linearised at the coefficients `at`, or without them halfway
    to its `mean`. The cross-products are those of the working response less the fit of `base`.
    """

    reader: Reader
    bases: list[Smooth]
    mean: float
    roots: tuple[Array, ...] = ()
    at: Array | None = None
    base: Array | None = None

    def on(self, design: Design) -> tuple[ModelMatrix, WorkingModel]:
        """The model matrix and the working model of some rows."""
        x, family = design.x, self.reader.family
        matrix = ModelMatrix(x.constant, x.varying, x.index, design.terms.curve_index, self.bases)
        covariance = self.reader.covariance(design, self.roots)
        if family.linear:
            return matrix, linearise(design, covariance)
        if self.at is None:
            eta = family.link((design.endog + self.mean) / 2)
        else:
            eta = x.offset + matrix @ self.at
        linear = linearise(replace(design, family=family), covariance, eta)
        if family.substitute and self.at is not None:
            # A likelihood with a parameter of its own is climbed by its observed information.
            _, slope, bend = family.derivatives(design.response, eta, 2)
            response = eta - x.offset - slope / bend
            linear = replace(linear, response=response, root_weights=np.sqrt(-bend))
        return matrix, linear


@dataclass(frozen=True)
class Solved:
    """A point with the equations of all the rows, and their solution."""

    point: Point
    normal: NormalEquations
    solution: Solution

    def on(self, design: Design) -> WorkingFit:
        """The fit, as it is on some of the rows."""
        matrix, linear = self.point.on(design)
        fitted = matrix @ self.solution.coef
        return WorkingFit(
            matrix, linear, self.normal, self.solution, fitted, maximiser.SOLVED, linear
        )


def census(partition: Partition, reader: Reader, ends: Array) -> dict[str, Any]:
    """The values of each index, their counts between its `ends`, and the columns' means."""
    design = reader.design(partition)
    return {
        "index": tuple(map(Distinct.of, design.x.index.T)),
        "counts": tuple(
            histogram(np.clip(u, *own), *own) for u, own in zip(design.x.index.T, ends)
        ),
        "constant": Variation.of(design.x.constant),
        "varying": Variation.of(design.x.varying, design.weights),
        "response": Variation.of(design.endog),
    }


def parameter_scores(design: Design, family: Family, eta: Array) -> Array:
    """Each row's score for the family's one parameter."""
    return family.in_parameters(design.response, eta, 0)[0][0]


def equations(partition: Partition, point: Point) -> dict[str, Any]:
    """The cross-products, the centred curves' bases summed over their rows, and the slope and the
    information in any parameter of the family."""
    design = point.reader.design(partition)
    with np.errstate(all="ignore"):  # A step can overshoot, and is then cut.
        matrix, linear = point.on(design)
        gram = cross_products(matrix, linear, point.base).gram(linear.covariance)
    found: dict[str, Any] = {"gram": gram, "logdet": linear.covariance.logdet(), "masses": {}}
    for j in np.flatnonzero(design.terms.centred).tolist():
        if len(points := own_points(design, j)):
            found["masses"][j] = cast(Smooth, matrix.bases[j]).mass(points) * len(points)
    if (family := point.reader.family).substitute:
        near = family.at(family.parameters * (1 + 1e-4))
        slope, beside = (parameter_scores(design, f, linear.eta).sum() for f in (family, near))
        found["parameter"] = slope, (slope - beside) / (1e-4 * family.parameters[0])
    return found


def level_sums(
    partition: Partition, point: Point, mean: Refitted, scale: float
) -> tuple[Array, ...]:
    """`RandomEffects.level_sums` at the mean and the scale of all the rows."""
    matrix, linear = point.on(point.reader.design(partition))
    covariance = cast(OneFactor, linear.covariance)
    products = cross_products(matrix, linear, point.base)
    held = Mean(products, products.gram(covariance), mean.weights, mean.cov, scale, mean.rss)
    (slope,), inner, across = covariance.level_sums(
        Deviance(covariance, covariance.theta, held), []
    )
    return slope, inner, across


def residual_sums(partition: Partition, solved: Solved, nobs: int, count: int) -> dict[str, Any]:
    """What the smoothness and the basis are judged by, in data of `count` clusters."""
    design = solved.point.reader.design(partition)
    work = solved.on(design)
    curves = range(len(design.terms.varying))
    found: dict[str, Any] = {"ripples": detail.ripples(design, work, curves, nobs)}
    if work.linear.covariance.independent and count < nobs:
        found["noise"] = observed_noise(design, work, None, count <= EXACT_CLUSTERS)
    return found


def labels(partition: Partition, roles: Roles) -> pd.Index:
    """Those of a partition's clusters, in its order."""
    found = roles.factor(partition.rows.take(np.cumsum(partition.sizes) - 1))
    return found.labels[found.rows.codes]
