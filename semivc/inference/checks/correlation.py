"""The check for serial or spatial correlation that a fit's errors ignore."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semivc.core.design import Design
from semivc.core.linalg import Array, times
from semivc.core.options import Options
from semivc.inference.checks import Found, estimability, neighbours
from semivc.inference.record import Fit

# The chance of a false alarm, which a fit's tests share. None gets more than half of it.
_CHANCE = 0.01


@dataclass(frozen=True)
class _Axis:
    """An order of the rows: a smooth's index, with its `curves`, or else the times."""

    name: str
    points: Array
    curves: tuple[int, ...] = ()
    cyclic: bool = False
    timed: bool = False
    sized: bool = False


def _axes(design: Design) -> list[_Axis]:
    """The times first, if there are any."""
    terms, time, axes = design.terms, design.time, []
    for k, domain in enumerate(terms.given_domains):
        points = design.x.index[:, domain.columns[0] : domain.columns[-1] + 1]
        curves = tuple(j for j, own in enumerate(terms.curve_index) if own == k)
        timed = time is not None and points.shape[1] == 1 and np.array_equal(points[:, 0], time)
        cyclic, sized = bool(domain.period), domain.size is not None
        axes.append(_Axis(terms.index[k], points, curves, cyclic, timed, sized))
    if time is not None and not any(axis.timed for axis in axes):
        axes.append(_Axis("time", time[:, None], timed=True))
    return sorted(axes, key=lambda axis: not axis.timed)


def _residuals(design: Design, fit: Fit) -> Array:
    assert fit.rows is not None
    family, resid = design.family, fit.rows.standardized
    # The random part of quantile residuals hides a third of a binary correlation, and Pearson's
    # hide none. With many rows that is not worth their time.
    plain = not (family.substitute or design.factors) and design.nobs <= neighbours.SAMPLE
    if family.quantile_residuals and plain:
        resid, weight, _ = family.working(design.endog, fit.rows.eta)
        resid = resid * np.sqrt(weight if design.sampling else weight * design.weights)
    return times(resid, design.weights) if design.sampling else resid


def _spread_along(design: Design, axis: _Axis) -> bool:
    """Whether the largest cluster has rows at more than one place."""
    own = axis.points[-int(design.clusters.sizes[-1]) :]
    return bool((own != own[0]).any())


def _within_units(design: Design, resid: Array, axis: _Axis) -> float:
    rows = slice(-2 * neighbours.SAMPLE, None)  # those of the largest clusters
    codes, u = estimability.unit(design).codes[rows], axis.points[rows, 0]
    order = np.lexsort((u, codes))
    codes, u = codes[order], u[order]
    same = codes[1:] == codes[:-1]
    if (same & (u[1:] == u[:-1])).sum() > same.sum() / 2:  # It hardly orders a unit's rows.
        return 1.0
    return neighbours.within_series(resid[rows][order], codes)


def _between_places(design: Design, fit: Fit, resid: Array, axis: _Axis) -> float:
    rows = neighbours.central_rows(axis.points)
    points, codes = neighbours.places(axis.points[rows])
    if design.terms.group:  # Places are independent only if no cluster has several.
        same = np.diff(design.clusters.codes[rows]) == 0
        if np.diff(codes)[same].any():
            return 1.0
    # A curve absorbs the residuals' local level only as far as its covariate is constant.
    edf = 1.0
    for j in () if axis.cyclic else axis.curves:
        x = design.x.varying[rows, j]
        edf = max(edf, fit.curves[j].edf * x.sum() ** 2 / (len(x) * (x @ x) or 1))
    sums = np.bincount(codes, resid[rows]) / np.sqrt(np.bincount(codes))
    return neighbours.moran(sums, points, edf / design.nobs * len(codes) / len(points))


def _between_cells(design: Design, fit: Fit, resid: Array, axis: _Axis) -> float:
    edf = max([1.0, *(fit.curves[j].edf for j in axis.curves)])
    clusters = design.clusters.codes if design.terms.group else None
    found = neighbours.across_clusters(resid, axis.points, edf, clusters)
    if design.second_way and found < _CHANCE:  # Neither way may account for it.
        return max(
            found, neighbours.across_clusters(resid, axis.points, edf, design.second_way.codes)
        )
    return found


def _tests(design: Design, options: Options, fit: Fit) -> Iterator[tuple[float, _Axis, bool]]:
    """Each test that applies: its p-value, its axis, and whether it looks within units."""
    terms = design.terms
    whitened = not design.family.quantile_residuals
    if not (axes := _axes(design)) or (terms.series and not whitened):
        return  # Quantile residuals keep the correlation that a series' model allows for.
    resid = _residuals(design, fit)
    trusted = terms.crossed or (terms.group and options.cov_type == "model")
    if trusted and design.cov_struct in ("independence", "exchangeable"):
        for axis in axes[:1] if design.time is not None else axes:
            if axis.points.shape[1] == 1:
                yield _within_units(design, resid, axis), axis, True
    given = any(value is not None for value in (options.penalty, options.bandwidth, options.knots))
    # Shocks that a panel's units share matter to its curves, and seldom to anything else.
    for axis in (axis for axis in axes if axis.curves or not (terms.group or terms.crossed)):
        if not terms.group or not (design.second_way or _spread_along(design, axis)):
            yield _between_places(design, fit, resid, axis), axis, False
        # Cells would mostly show any stiffness that was asked for.
        if axis.curves and not (given or axis.sized):
            yield _between_cells(design, fit, resid, axis), axis, False


def _shared(design: Design, axis: _Axis) -> bool:
    """Whether most values belong to several rows."""
    return len(np.unique(axis.points[:, 0])) <= design.nobs / 2


def _remedy(design: Design, axis: _Axis) -> str:
    """What allows for correlation between clusters, or between rows where there are none."""
    terms, family, name = design.terms, design.family, axis.name
    if axis.points.shape[1] == 2:
        return (
            "Cut the map into about 16 blocks and give those as groups=. That mends the errors of "
            "constants, but not of the surface: test for a trend with a quadratic in its place"
        )
    if terms.series:
        return "Try cov_struct='arma11'" if design.cov_struct == "ar1" else "Add terms for it"
    blocks = f"Cut {name} into about 10 stretches"
    shared, clustered = _shared(design, axis), bool(terms.group or terms.crossed)
    if terms.group and not _spread_along(design, axis):
        return f"{blocks} and give those as groups="
    if terms.absorbed or design.sampling or design.instruments:  # These take no bar.
        way = "a second column of groups=" if clustered else "groups="
        return f"Give {name} as {way}" if shared else f"{blocks} and give those as {way}"
    beside = ", and the clusters one in place of any groups= or cov_struct=" * clustered
    if shared:
        return f"Give the values of {name} a bar term, (1|...){beside}"
    if clustered or len(np.unique(axis.points[:, 0])) < design.nobs or family.substitute:
        return f"{blocks} and give those a bar term, (1|...){beside}"
    # Counts and binary outcomes add noise of their own to a correlated mean: a nugget.
    call = "cov_struct='ar1'" if family.linear else "cov_struct='arma11'"
    if not axis.timed:
        call += f" with {name} as time="
    free = family.overdispersion_remedy(design.response) is not None
    return f"Use {call}" + ", and fit(scale='X2')" * free


def ignored_correlation(design: Design, options: Options, fit: Fit) -> Found:
    tests = (
        [] if fit.rows is None or options.cov_type == "HAC" else list(_tests(design, options, fit))
    )
    level = _CHANCE / max(len(tests), 2)
    failed = [(axis, within) for pvalue, axis, within in tests if pvalue < level]
    chosen = options.bandwidth is not None or options.penalty is not None
    for axis, within in failed[:1]:  # One cause usually fails several.
        if within:
            remedy = "Use cov_type='robust'"
            if design.terms.crossed:
                remedy = "Cluster two ways with groups=, in place of the bars"
            yield (
                f"A cluster's residuals are serially correlated along {axis.name}, which "
                f"model-based errors ignore, so bands and tests do not hold. {remedy}."
            )
            continue
        kind = "spatially" if axis.points.shape[1] == 2 else "serially"
        found = f"The residuals are {kind} correlated along"
        if kind == "serially" and not axis.timed and _shared(design, axis):
            found = "The residuals are correlated where they are equal or close in"
        if design.terms.group or design.terms.crossed:
            found = "Different clusters' residuals are correlated where they are close in"
        yield (
            f"{found} {axis.name}, or else the mean is too stiff to follow the data. The errors "
            "ignore that, so intervals are too narrow and noise can pass for a trend. "
            f"{_remedy(design, axis)}." + " But first try less smoothing than you set." * chosen
        )
