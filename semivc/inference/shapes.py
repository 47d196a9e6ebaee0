"""Regressions for tests of shape, free of any smoothness or direction found in the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import stats

from semivc.core import linalg
from semivc.core.design import Design
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.engine.linearisation import Linearisation
from semivc.engine.penalty.coordinates import Coordinates, coordinates
from semivc.engine.penalty.penalised import PenalisedSolution
from semivc.engine.penalty.unsmoothed import ridged_inverse, stiffening
from semivc.engine.working import WorkingFit
from semivc.inference.errors.clustering import robust_errors
from semivc.smoothing.matrix import ModelMatrix
from semivc.smoothing.smooth import Smooth

# More covariates than this would give over 36 products, so they share one sum of squares.
_MOST_CROSSED = 8


@dataclass(frozen=True)
class Shapes:
    """Unsmoothed estimates of each curve's level, slope and wiggles, for tests of its shape.

    `owner` gives each coefficient's curve and `order` its kind: 0 level, 1 slope, 2 wiggle. The
    constants of the same regression come first, with owner -1, and `matrix` turns the rest into
    the curves' coefficients. Older files have neither.
    A `pooled` test sums them all into one F, as results stored in format 1 did. Those
    of formats 1 and 2 have no `omnibus` test to fall back on. Over a hazard's follow-up, the first
    thing to look for is a `trend` in the ranks of the events' times, which has these wiggles for
    each unit of its curve's slope.
    """

    coef: Array
    cov: Array
    model_cov: Array
    owner: Array
    order: Array
    pooled: bool = False
    omnibus: bool = False
    matrix: Array | None = None
    trend: Array | None = None

    def mapped(self, constants: Array) -> Shapes:
        """With the first constants replaced by this square matrix times them."""
        to = linalg.block_diagonal(constants, np.eye(len(self.coef) - len(constants)))
        cov, model_cov = (to @ part @ to.T for part in (self.cov, self.model_cov))
        return replace(self, coef=to @ self.coef, cov=cov, model_cov=model_cov)


def of_curves(design: Design, work: WorkingFit, meat: Array) -> Shapes:
    """The least-squares curves, with only enough of a ridge to make them exist."""
    on_hats = any(basis.degree == 1 for basis in work.matrix.bases)
    masses = work.solution.space.masses if isinstance(work.solution, PenalisedSolution) else None
    space = coordinates(design, work.matrix, 20 if on_hats else None, masses)
    row, k = stiffening(work, space), work.matrix.n_constant
    model_cov = ridged_inverse(work.normal.gram + np.outer(row, row), space)
    score = work.normal.score + row * (row @ work.solution.coef)
    bread = model_cov @ space.matrix.T
    coef, cov, matrix = bread @ score, bread @ meat @ bread.T, space.matrix[k:, k:]
    trend = _rank_trend(design, work.matrix, space) if design.terms.over_follow_up else None
    return Shapes(coef, cov, model_cov, space.owner, space.order, False, True, matrix, trend)


def _rank_trend(design: Design, matrix: ModelMatrix, space: Coordinates) -> Array:
    """Times are skewed, so a line in them would rest on the last few events. Grambsch and
    Therneau's (1994) test also takes a trend on a scale in which the events are even."""
    assert design.survival is not None
    terms, found = design.terms, np.zeros(len(space.order))
    for j in terms.over_follow_up:
        u = terms.domains[terms.curve_index[j]].points(design.x.index)[design.survival.event]
        u = np.sort(u)[:: len(u) // 2000 + 1]
        own = (space.owner == j) & (space.order > 0)
        if (space.order[own] == 1).sum() == 1:
            basis = cast(Smooth, matrix.bases[j])
            points = np.union1d(u, basis.grid(basis.extent))
            shapes = basis.evaluate(space.matrix[matrix.slices[j]][:, own], points)
            ranks = np.interp(points, u, stats.rankdata(u))
            coef = np.linalg.lstsq(np.column_stack([points**0, shapes]), ranks, rcond=None)[0][1:]
            found[own] = np.append(0, coef[1:] / coef[0])
    return found


def index_whitener(z: Array) -> Array:
    """The matrix that makes a single index's covariates uncorrelated, with unit variance."""
    return np.linalg.inv(np.linalg.cholesky(np.cov(z.T, bias=True))).T


def of_surface(design: Design, options: Options, work: WorkingFit) -> Shapes:
    """The model with a quadratic surface in a single index's covariates for each of its curves.

    Flat curves have no direction, and the search would find the one in which noise looks most
    like a curve. So flatness is tested on these surfaces instead.
    """
    x, terms, linear, clusters = design.x, design.terms, work.linear, design.clusters
    d, space = x.single.shape[1], coordinates(design, work.matrix)
    z = (x.single - x.single.mean(axis=0)) @ index_whitener(x.single)
    first, second = np.triu_indices(d)
    if d <= _MOST_CROSSED and 4 * len(first) * len(terms.on_single) < design.nobs:
        squares = z[:, first] * z[:, second] * np.where(first == second, 1, np.sqrt(2))
    else:
        squares = (z**2).sum(axis=1, keepdims=True)
    surface = np.column_stack([np.ones(design.nobs), z, squares - squares.mean(axis=0)])
    kinds = np.repeat([0, 1, 2], [1, d, squares.shape[1]])
    # The working design ends with the d - 1 columns of the Gauss-Newton step.
    columns = [x.constant[:, : 1 - d]]
    orders = [np.zeros(columns[0].shape[1], int)]
    for j, centred in enumerate(terms.centred):
        if j in terms.on_single:
            columns.append(x.varying[:, [j]] * surface[:, int(centred) :])
            orders.append(kinds[int(centred) :])
        else:
            columns.append(work.matrix.sparse @ space.matrix[:, space.owner == j])
            orders.append(space.order[space.owner == j])
    order = np.concatenate(orders)
    owner = np.repeat(np.arange(-1, len(orders) - 1), [len(own) for own in orders])
    columns += [np.ones((design.nobs, int(design.family.carries_level))), linear.response]
    white = linear.covariance.whitened(np.column_stack(columns) * linear.root_weights[:, None])
    rows, response = np.ascontiguousarray(white[:, :-1]), white[:, -1]
    gram = rows.T @ rows
    bread = linalg.pseudo_inverse(gram)
    coef = bread @ (rows.T @ response)
    resid = response - rows @ coef
    kept = slice(len(order))
    if options.cov_type == "model" or design.terms.one_block:
        meat = gram * (work.normal.scale or resid @ resid / (work.normal.df - len(coef)))
    else:
        model = Linearisation(clusters, lambda block: block.take(rows), resid, gram, bread)
        sd, first = linear.sd, bread[:, :1]
        meat = robust_errors(design, options, model, linear.covariance, sd, first, ()).meat
    cov = bread[kept] @ meat @ bread[:, kept]
    return Shapes(coef[kept], cov, bread[kept, kept], owner, order)
