"""A spec and a frame to a design: evaluate, code, and sort by cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits, linalg, memory
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError, warn
from semivc.formula.data import factors, frames
from semivc.formula.data.columns import plain_rows
from semivc.formula.design import (
    cautions,
    dot,
    event_terms,
    frequencies,
    identification,
    response,
    supports,
    surveys,
    survival,
)
from semivc.formula.design.blocks import collinear_constants, laid_out
from semivc.formula.design.evaluate import Evaluator
from semivc.formula.design.instruments import instruments
from semivc.formula.design.notes import data_notes
from semivc.formula.design.rewrite import Source
from semivc.formula.design.row_options import Subset
from semivc.formula.design.settings import Settings, cov_struct_of, family_of
from semivc.formula.design.shorthands import spelt_out
from semivc.formula.expressions.variables import Variable, columns_of
from semivc.formula.parts import part_specs, with_parts
from semivc.formula.recipe import Recipe, covariates
from semivc.formula.sample import Sample, StoredColumn
from semivc.formula.state import ModelState
from semivc.formula.syntax.spec import Spec
from semivc.formula.syntax.survival import with_survival


def _check_covariance(matrix: Array, size: int, label: Any) -> None:
    """Refuse what a user's function returned for one cluster, unless it is a covariance matrix."""
    # Asymmetry below sqrt(eps) is rounding, and so is an eigenvalue below some thousand eps.
    largest = np.abs(matrix).max(initial=0)
    if matrix.shape != (size, size):
        problem = f"has shape {matrix.shape}, but the cluster has {size} complete rows"
    elif not np.isfinite(largest) or np.abs(matrix - matrix.T).max() > 1e-8 * largest:
        problem = "is not finite and symmetric"
    elif np.linalg.eigvalsh(linalg.unit_diagonal(matrix)[0])[0] < 1e-12:
        problem = "is not positive definite"
    else:
        return
    raise DataError(
        f"The matrix that cov_struct returned for cluster {label!r} {problem}. Return a "
        "covariance matrix with a row for each row of the frame passed in."
    )


def _known_covariances(
    function: Callable[[pd.DataFrame], Any],
    rows: pd.DataFrame,
    order: Array,
    clusters: Clusters,
    labels: pd.Index,
) -> Array:
    """Each cluster's matrix from the user's function, which sees its rows in the input's order."""
    entries = int((clusters.sizes**2).sum())
    limits.check(entries, limits.MAX_CELLS // 2, "covariance entries", "Use a named cov_struct.")
    parts = []
    for label, positions in zip(labels, np.split(order, clusters.edges[1:-1])):
        ascending, back = np.unique(positions, return_inverse=True)
        returned = function(rows.iloc[ascending].copy())
        matrix = np.atleast_2d(np.asarray(returned, float))
        _check_covariance(matrix, len(positions), label)
        parts.append(matrix[np.ix_(back, back)].ravel())
    return np.concatenate(parts)


def _drop_weightless(rows: Evaluator) -> None:
    """Drop the rows that have no weight, or no trials."""
    if rows.weight:
        weights = rows.vector(rows.weight)
        if weights.min() < 0 or not weights.any():
            raise DataError(
                f"The weights {rows.weight.name!r} include {weights.min():g}. They are precisions, "
                "inverse probabilities or counts: give positive numbers, or zero to drop a row."
            )
        rows.drop(weights == 0, "for having zero weight")
    if rows.spec.counts:
        rows.drop(response.counts(rows).sum(axis=0) == 0, "for having no trials")


def _drop_uninformative(rows: Evaluator, family: Family) -> tuple[pd.Index, ...]:
    """Drop the rows that their own fixed effects fit exactly. Gives each factor's lost levels."""
    if not rows.spec.absorbed:
        return ()
    absorbed = [rows.factor(group) for group in rows.groups]
    factors.check(absorbed, [], per_row=False)
    counts = response.response(rows, family)[0] if family.support.discrete else None
    alone, zero = factors.uninformative_rows(absorbed, counts)
    names = " or ".join(each.name for each in absorbed)
    rows.drop(zero, f"for lying in a level of {names} whose counts are all zero")
    rows.drop(alone[~zero], f"as singletons, alone in their level of {names}")
    gone = np.flatnonzero(alone | zero)
    return tuple(
        each.labels[np.bincount(each.rows.codes[gone], minlength=len(each.rows)) == each.rows.sizes]
        for each in absorbed
    )


def _sample(rows: Evaluator, design: Design, index: pd.Index, order: Array) -> Sample:
    """The design with the user's own rows, each once however often the design lists it."""
    data = rows.data
    if rows.copies is not None:
        data, order = plain_rows(rows.columns, rows.keep), rows.copies[order]
    kept = {name: StoredColumn.of(column) for name, column in data.items()}
    return Sample(design, index if rows.keep.all() else index[rows.keep], order, kept)


def build(
    model_class: str,
    written: Spec,
    data: Any,
    settings: Settings,
    namespace: Mapping[str, Any],
    subset: Subset | None = None,
    learnt: Mapping[str, Variable] | None = None,
) -> tuple[ModelState, Source]:
    """Evaluate a formula on data, which may be a `subset` of more. Some of its variables may have
    `learnt` their centres and scales already."""
    frame, family = frames.open_frame(data), family_of(with_survival(written, namespace), settings)
    cov_struct = cov_struct_of(written, settings, family)
    if not len(frame):
        raise DataError("The data has no rows. Check the file, and any filter applied to it.")
    spec, notes = dot.expand(written, frame, settings, namespace)
    spec = spelt_out(spec, frame, namespace)
    # Each variable is copied as it is cleaned, evaluated, sorted and coded.
    memory.require(4 * len(frame) * len(spec.constant), "its data")
    parts = part_specs(settings, frame, namespace)
    rows = Evaluator(spec, frame, settings, namespace, subset, parts, learnt or {})
    if len(rows.ways) == 2 and (spec.bars or cov_struct != "independence"):
        raise SemivcError(
            "Two-way clustered errors cannot be combined with a bar term or a cov_struct, whose "
            "weighting mixes the rows of the second way's clusters. Use fe(...), or one column "
            "in groups=."
        )
    _drop_weightless(rows)
    survival.drop_instants(rows)
    if settings.weight_type == "frequency":
        frequencies.list_rows(rows, cov_struct)
    left_out = _drop_uninformative(rows, family)
    if spec.survival:
        endog, timed = survival.response(rows)
        values, kinds = survival.over_follow_up(rows, endog, timed, *rows.covariates())
        if not settings.drop_cols:
            survival.check_levels(rows, timed, values, kinds)
    else:
        (endog, family), timed = response.response(rows, family), None
        values, kinds = rows.covariates()
    times = rows.times(occasions=cov_struct == "unstructured")

    effects = [rows.factor(group) for group in rows.groups]
    strata, sampled = (
        surveys.design_of(rows) if settings.weight_type == "sampling" else (None, None)
    )
    ways = [rows.factor([*filter(None, [rows.strata]), way]) for way in rows.ways]
    factors.check(effects, ways, per_row=family.support.discrete)
    ways += survival.clustering_strata(rows)
    event_terms.check_cohorts(rows, effects)
    outer = factors.blocks(effects, ways, bool(spec.absorbed))
    second = ways[1] if len(ways) == 2 else None
    series = cov_struct != "independence" and not (outer or effects)
    arranged = factors.arranged(outer, effects, times, rows.nobs, series)
    order = arranged.order
    labels = outer.labels[arranged.block_levels] if outer else pd.Index([])

    levelled = bool(spec.absorbed) or family.carries_level
    layout, carried, aliased = laid_out(rows, values, kinds, levelled, settings.drop_cols)
    terms = replace(
        layout.terms,
        group=outer.name if outer else None,
        second_group=second.name if second else None,
        series=series,
    )
    layout = replace(layout, terms=terms)

    known = observed = None
    if callable(function := settings.cov_struct):
        used = frame.take(np.flatnonzero(rows.keep)).to_pandas()
        used = used if rows.copies is None else used.iloc[rows.copies]
        known = _known_covariances(function, used, order, arranged.clusters, labels)
    if rows.event:
        observed = response.events(rows, rows.event)[order]
    elif family.censoring:
        observed = ~np.isin(endog, family.bounds)[order]
    ordered = {name: arranged.sorted(array) for name, array in values.items()}
    design = Design(
        terms,
        covariates(layout, ordered, rows.nobs),
        arranged.sorted(endog) if arranged.moved else endog.copy(),
        response.weights(rows, settings.weight_type, order),
        arranged.clusters,
        family,
        cov_struct,
        None if times is None else times[order],
        known,
        arranged.factors,
        Grouping(second.rows.codes[order]) if second else None,
        settings.weight_type == "sampling",
        observed,
        instruments(rows, layout, kinds, ordered) if rows.endogenous else None,
        strata and Grouping(strata.codes[order]),
        None if sampled is None else sampled[order],
        timed.take(order) if timed and arranged.moved else timed,
    )
    collinear: tuple[str, ...] = ()
    if settings.collinear == "drop" and (collinear := collinear_constants(spec, layout, design)):
        layout, _, aliased = laid_out(rows, values, kinds, levelled, settings.drop_cols + collinear)
        layout = replace(layout, terms=replace(terms, constant=layout.terms.constant))
        tools = instruments(rows, layout, kinds, ordered) if rows.endogenous else None
        x = covariates(layout, ordered, rows.nobs)
        design = replace(design, terms=layout.terms, x=x, instruments=tools)
        notes.append(f"Dropped as collinear: {', '.join(collinear)}.")
    doubts = cautions.data_cautions(rows, design, frame.index)
    doubts += event_terms.cautions(rows, collinear)
    for doubt in doubts:  # before any refusal, which they may explain
        warn(doubt)
    if timed:
        survival.check_strata(design)
    try:
        identification.check(design)
    except DataError:
        supports.check_spread(design, layout, ordered, kinds)  # which can say more
        raise

    recipe = Recipe(
        written.text,
        layout,
        {variable.name: variable for variable in (*rows.numeric, *rows.coded)},
        rows.time,
        labels,
        tuple(map(tuple, rows.groups)),
        tuple(each.labels[codes] for each, codes in zip(effects, arranged.levels)),
        rows.panel,
        rows.clocks,
        weights=settings.weights if isinstance(settings.weights, str) else None,
        aliases=aliased,
        left_out=left_out,
        reaches=supports.reaches(design, layout, ordered, kinds),
        events=event_terms.event_terms(rows, layout, design),
        collinear=collinear,
        strata=tuple(rows.baselines),
        strata_labels=rows.factor(rows.baselines).labels if rows.baselines else None,
    )
    drop = settings.collinear == "drop"
    design, recipe, carried_by = with_parts(rows, design, recipe, ordered, kinds, drop)
    notes += event_terms.staggered_notes(design, recipe.factor_labels, recipe.events)
    variables = (*rows.variables.values(), *rows.sources, *rows.endogenous)
    outside = {name: value for v in variables for name, value in v.outside.items()}
    # A user's covariance function may read any column.
    read = dict(rows.read) if known is None else frame.to_pandas().copy()
    sample = _sample(rows, design, frame.index, order)
    notes = list(dict.fromkeys(notes + data_notes(rows, design) + doubts))
    state = ModelState(model_class, recipe, family, cov_struct, sample, rows.dropped, tuple(notes))
    if subset is not None:
        subset = subset.of_columns(
            rows.read if rows.panel else columns_of(filter(None, [rows.strata, *rows.ways]))
        )
    own = {name: (part, carried_by[name]) for name, part in parts.items()}
    source = Source(
        spec, read, frame.index, settings, outside, kinds, levelled, carried, subset, own
    )
    return state, source
