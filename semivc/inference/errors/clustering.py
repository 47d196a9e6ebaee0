"""Robust errors as a design calls for them: by its blocks, two ways, by time or as in a survey."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from semivc.core import limits, linalg, spectral
from semivc.core.clusters import Block
from semivc.core.design import Design
from semivc.core.groupings import Grouping, arrange
from semivc.core.linalg import Array
from semivc.core.options import Options
from semivc.covariance.absorbed import Absorbed
from semivc.covariance.base import Covariance
from semivc.engine.linearisation import Linearisation
from semivc.inference.errors.conventions import Bartlett, Strata, stata_correction
from semivc.inference.errors.moments import SandwichMoments
from semivc.inference.errors.sandwich import EXACT_CLUSTERS, Sandwich, sandwich


def with_effects(
    model: Linearisation, covariance: Covariance, order: Array | None = None
) -> tuple[Linearisation, float]:
    """The regression with any absorbed effects' leverage put back, as further columns, and the
    factor that stands in for what cannot be. Its rows are the design's, in `order`."""
    if not isinstance(covariance, Absorbed):
        return model, 1.0
    clusters = Grouping.of(model.clusters)
    if order is not None:
        codes = np.empty_like(order)
        codes[order] = clusters.codes
        clusters = Grouping(codes, clusters.sizes)
    found = covariance.leverage(clusters, len(clusters) <= EXACT_CLUSTERS)

    def places(block: Block) -> Array:
        return np.arange(block.rows.start, block.rows.stop) if order is None else order[block.rows]

    if within := found.within:
        model = replace(model, absorbed=lambda block: within(block.fold(places(block))))
    if not found.width:
        return model, found.inflation

    def rows(block: Block, own: Linearisation = model) -> Array:
        return np.concatenate([own.rows(block), block.fold(found.columns(places(block)))], axis=2)

    gram, fitted = (block_diag(a, np.eye(found.width)) for a in (model.gram, model.fitted_cov))
    return replace(model, rows=rows, gram=gram, fitted_cov=fitted), 1.0


def _one_way(
    model: Linearisation,
    covariance: Covariance,
    contrasts: Array,
    groups: Sequence[Array],
    cov_type: str,
    order: Array | None = None,
) -> Sandwich:
    width, factor = len(contrasts), 1.0
    if cov_type != "CR0":
        model, factor = with_effects(model, covariance, order)
    padded = np.pad(contrasts, ((0, len(model.gram) - width), (0, 0)))
    found = sandwich(model, padded, groups, cov_type, covariance.inflation)
    notes = (
        "The fixed effects that cut across the clusters are too many for CR2 to treat them "
        f"row by row, so the variances are multiplied by {factor:.3f} to allow for their number.",
    )
    return replace(
        found,
        meat=found.meat[:width, :width] * factor,
        jackknife=None if found.jackknife is None else found.jackknife[:width, :width] * factor,
        scores=None if found.scores is None else found.scores[:, :width] * np.sqrt(factor),
        notes=notes if factor > 1.005 else (),
    )


def signed_ways(design: Design) -> list[tuple[Grouping, int]]:
    """The clusterings whose meats add up to the design's, with their signs."""
    first, second = Grouping.of(design.clusters), design.second_way
    if second is None:
        return [(first, 1)]
    cells = np.unique(first.codes * len(second) + second.codes, return_inverse=True)[1]
    return [(first, 1), (second, 1), (Grouping(cells), -1)]


def dense_rows(model: Linearisation) -> Array:
    """All the rows in one array, for a second way of clustering to take in its own order."""
    nobs, width = int(model.clusters.edges[-1]), len(model.gram)
    remedy = "Use fewer terms, or cluster one way."
    limits.check(nobs * width, limits.MAX_CELLS, "cells for two-way errors", remedy)
    x = np.empty((nobs, width))
    for block in model.clusters.blocks(width):
        x[block.rows] = model.rows(block).reshape(-1, width)
    return x


def regrouped(
    model: Linearisation, x: Array, sd: Array, grouping: Grouping
) -> tuple[Linearisation, Array]:
    """A regression of independent rows `x`, sorted by other clusters, and that order."""
    found = arrange(grouping, [], None)
    order = found.order

    def metric(block: Block) -> Array:
        return np.eye(block.size) * sd[block.take(order)] ** 2

    other = replace(
        model.in_order(order),
        clusters=found.clusters,
        rows=lambda block: block.fold(x[order[block.rows]]),
        plain_scores=None,
        metric=metric if model.metric else None,
    )
    return other, order


def covariance_of(bread: Array, found: Sandwich, gram: Array) -> tuple[Array, tuple[str, ...]]:
    """The coefficients' covariance with no negative variance, and a note if that mattered.

    A two-way covariance can be negative in some directions. Zero would claim an exact estimate
    there, so each gets the larger of its one-way variances. The directions are orthogonal in
    the fitted values, so units play no part.
    """
    cov = bread @ found.meat @ bread.T
    if not found.ways:
        return cov, ()
    half = linalg.root(gram)
    values, vectors = spectral.eigh(half.T @ cov @ half)
    negative = values < -1e-10 * np.abs(values).max()
    values, axes = values[negative], half @ vectors[:, negative]
    larger = np.max([linalg.quadratic_rows(axes.T @ bread, way) for way in found.ways], axis=0)
    directions = cov @ axes / values
    note = (
        "The two-way covariance was negative in some directions, which were given the larger of "
        "their one-way variances."
    )
    material = (larger - values).sum() > 0.1 * np.trace(half.T @ cov @ half)
    return cov + (directions * (larger - values)) @ directions.T, (note,) if material else ()


def without_negatives(cov: Array) -> tuple[Array, tuple[str, ...]]:
    """The same by Stata's and fixest's rule, which sets negative eigenvalues to zero."""
    values, vectors = spectral.eigh(cov)
    if values.min(initial=0) >= 0:
        return cov, ()
    mended = (vectors * np.maximum(values, 0)) @ vectors.T
    caution = (
        "The two-way covariance had negative eigenvalues, which were set to zero, as Stata and "
        "fixest do. Some errors may be far too small: cluster one way, or use the default errors."
    )
    material = (np.diag(mended - cov) > 0.1 * np.diag(mended)).any()
    return mended, (caution,) if material else ()


def _two_way(
    design: Design,
    model: Linearisation,
    covariance: Covariance,
    sd: Array,
    contrasts: Array,
    groups: Sequence[Array],
    cov_type: str,
) -> Sandwich:
    """The two ways' meats less their intersection's (Cameron, Gelbach and Miller 2011)."""
    x = dense_rows(model)
    parts, ways = [], [grouping for grouping, _ in signed_ways(design)]
    # Combinations have the degrees of freedom of the way with fewer clusters.
    poorer = int(len(ways[1]) < len(ways[0]))
    for k, grouping in enumerate(ways):
        other, order = regrouped(model, x, sd, grouping)
        wanted = groups if k == poorer else ()
        parts.append(_one_way(other, covariance, contrasts, wanted, cov_type, order))
    a, b, both = parts
    meat, notes = a.meat + b.meat - both.meat, tuple((a.notes + b.notes)[:1])
    # Satterthwaite's rule for the sum, but never fewer than the poorer way has alone.
    total, *own = (linalg.quadratic_rows(contrasts.T, m) for m in (meat, a.meat, b.meat))
    noise = own[0] ** 2 / a.df + own[1] ** 2 / b.df
    df = np.divide(total**2, noise, out=np.full(len(total), np.inf), where=noise > 0)
    df = np.clip(df, np.minimum(a.df, b.df), np.maximum(a.df, b.df))
    blind = np.maximum(a.blind, b.blind)
    return Sandwich(meat, df, blind, parts[poorer].moments, notes=notes, ways=(a.meat, b.meat))


def _survey(
    design: Design,
    model: Linearisation,
    covariance: Covariance,
    contrasts: Array,
    groups: Sequence[Array],
) -> Sandwich:
    """Taylor linearisation, as in R's survey package, for the parameters.

    Bands would be too narrow without CR2, so the curves keep that correction.
    """
    strata, count = Strata.of(design), len(model.clusters)
    scores = model.all_scores()
    plain, name = scores.T @ strata.weighted(scores), "survey (linearised)"
    if design.strata is None:
        found = _one_way(model, covariance, contrasts, groups, "robust")
    else:  # The bootstrap's sandwich keeps the corrected scores.
        found = _one_way(model, covariance, contrasts, groups, "bootstrap")
        assert found.scores is not None
        meat = found.scores.T @ strata.weighted(found.scores) * (count - 1) / count
        share = strata.df / (count - 1)
        moments = (replace(m, share=share) for m in found.moments if isinstance(m, SandwichMoments))
        found = Sandwich(meat, np.maximum(share * found.df, 1), found.blind, tuple(moments))
    df, joint = found.df.copy(), len(groups[0]) if groups else 0
    df[:joint] = max(strata.df + 1 - model.edf, 1.0)
    if joint == len(df):
        return Sandwich(plain, df, found.blind, name=name)
    own = linalg.congruent(contrasts.T[:joint], plain)
    return replace(found, df=df, name=name, of_params=own)


def _by_time(
    design: Design,
    options: Options,
    model: Linearisation,
    contrasts: Array,
    groups: Sequence[Array],
) -> Sandwich:
    kernel = Bartlett.of(design, options.maxlags)
    meat, df, moments, silent = kernel.sandwich(model, contrasts, groups)
    # The constants come first among the columns and the contrasts.
    blind = np.pad(silent[: len(design.terms.constant)], (0, len(df)))[: len(df)]
    kind = "Newey-West" if len(kernel.times) == design.nobs else "Driscoll-Kraay"
    name = f"{kind}, {kernel.lags} lag{'s' * (kernel.lags != 1)}"
    note = (
        f"The errors allow for correlation across {len(kernel.times):,} times, in periods of "
        f"{kernel.step:.4g}."
    )
    return Sandwich(meat, df, 1.0 * blind, moments, name=name, notes=(note,))


def robust_errors(
    design: Design,
    options: Options,
    model: Linearisation,
    covariance: Covariance,
    sd: Array,
    contrasts: Array,
    groups: Sequence[Array],
) -> Sandwich:
    """The sandwich of a whitened regression. `sd` is each row's error on the response's scale,
    and the rest is as in `sandwich`."""
    cov_type, count = options.cov_type, contrasts.shape[1]
    if cov_type == "HAC":
        return _by_time(design, options, model, contrasts, groups)
    if cov_type == "CR1":
        plain = replace(options, cov_type="CR0")
        found = robust_errors(design, plain, model, covariance, sd, contrasts, groups)
        factor, df = stata_correction(design, model.edf)
        return Sandwich(factor * found.meat, np.full(count, df), found.blind, ways=found.ways)
    if design.second_way is not None:
        return _two_way(design, model, covariance, sd, contrasts, groups, cov_type)
    if design.sampling and cov_type == "robust":
        return _survey(design, model, covariance, contrasts, groups)
    found = _one_way(model, covariance, contrasts, groups, cov_type)
    if cov_type == "robust" and (factor := covariance.inflation) > 1.02:
        note = (
            f"The covariance's {covariance.n_params} parameters were fitted to the same residuals, "
            f"so the variances are multiplied by {factor:.2f}, and the errors by {factor**0.5:.2f}."
        )
        found = replace(found, notes=(*found.notes, note))
    return found


def weighted_scores(design: Design, options: Options, scores: Array) -> Array:
    """For each row, the weighted sum of the rows' `scores` that may be correlated with its own.
    The meat is the scores' cross-product with this."""
    if options.cov_type == "HAC":
        kernel = Bartlett.of(design, options.maxlags)
        return kernel.weighted(kernel.times.sum(scores))[kernel.times.codes]
    if design.strata is not None:
        return Strata.of(design).weighted(design.clusters.sum(scores))[design.clusters.codes]
    found = np.zeros(scores.shape)
    for grouping, sign in signed_ways(design):
        factor = 1 if options.cov_type == "CR0" else len(grouping) / max(len(grouping) - 1, 1)
        found += sign * factor * grouping.sum(scores)[grouping.codes]
    return found
