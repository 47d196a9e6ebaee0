"""A spec and a frame to a design: evaluate, code, and sort by cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.groupings import Grouping
from semivc.core.linalg import Array
from semivc.errors import DataError, SemivcError
from semivc.formula import bars, checks, coding, factors, frames, identification
from semivc.formula.evaluate import Evaluator
from semivc.formula.instruments import instruments
from semivc.formula.recipe import Recipe, covariates
from semivc.formula.settings import Settings, family_of, structure
from semivc.formula.spec import Spec
from semivc.formula.variables import Variable


@dataclass(frozen=True)
class Sample:
    """The rows that were used.

    `labels` are theirs in the input's order, and design row i is used row ``order[i]``.
    `observed` marks, in the design's order, the responses that are not censored.
    `data` holds the columns that the recipe reads, in the input's order.
    """

    design: Design
    labels: pd.Index
    order: Array
    observed: Array | None
    data: dict[Any, Any] | None = None

    def in_input_order(self, values: Array) -> Array:
        """Undo the design's sorting."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


@dataclass(frozen=True)
class Source:
    """What a model was built from, so that a changed formula can be built the same way."""

    spec: Spec
    frame: pd.DataFrame
    settings: Settings
    namespace: dict[str, Any]
    kinds: dict[str, coding.Kind]
    levelled: bool


@dataclass(frozen=True)
class Built:
    """A formula evaluated on data. `dropped` counts the rows with missing values."""

    recipe: Recipe
    sample: Sample
    source: Source
    dropped: int
    notes: tuple[str, ...]


def _known(
    function: Callable[[pd.DataFrame], Any],
    rows: pd.DataFrame,
    order: Array,
    clusters: Clusters,
    labels: pd.Index,
) -> Array:
    """Each cluster's matrix from the user's function, which sees its rows in the input's order."""
    limits.check(
        int((clusters.sizes**2).sum()),
        limits.MAX_CELLS // 2,
        "covariance entries",
        "Use a named cov_struct.",
    )
    parts = []
    for label, positions in zip(labels, np.split(order, clusters.edges[1:-1])):
        ascending = np.argsort(positions)
        matrix = checks.covariance_matrix(
            function(rows.iloc[positions[ascending]].copy()), len(positions), label
        )
        back = np.argsort(ascending)
        parts.append(matrix[np.ix_(back, back)].ravel())
    return np.concatenate(parts)


def _time_notes(variables: list[Variable | None]) -> list[str]:
    origins = {v.name: v.origin for v in variables if v and v.origin is not None}
    return [
        f"{name} is measured in days" + f" since {origin}" * isinstance(origin, pd.Timestamp) + "."
        for name, origin in origins.items()
    ]


def _refuse_two_ways(spec: Spec, kind: str) -> None:
    if spec.bars or kind != "independence":
        raise SemivcError(
            "Two-way clustered errors cannot be combined with a bar term or a cov_struct, whose "
            "weighting mixes the rows of the second way's clusters. Use fe(...), or one column "
            "in groups=."
        )


def build(spec: Spec, data: Any, settings: Settings, namespace: Mapping[str, Any]) -> Built:
    """Evaluate a formula on data."""
    frame, family = frames.as_frame(data), family_of(settings)
    kind = structure(spec, settings, family)
    if not len(frame):
        raise DataError("The data has no rows. Check the file, and any filter applied to it.")
    rows = Evaluator(spec, frame, settings, namespace)
    if len(rows.ways) == 2:
        _refuse_two_ways(spec, kind)
    rows.drop_idle(family)
    endog, family = rows.response(family)
    values, kinds = rows.covariates()
    times = rows.times(occasions=kind == "unstructured")

    effects = [rows.factor(group) for group in rows.groups]
    ways = [rows.factor([way]) for way in rows.ways]
    factors.check(effects, ways, per_row=family.unit_scale)
    outer = factors.blocks(effects, ways, bool(spec.absorbed))
    arranged = factors.arranged(outer, effects, times, rows.nobs)
    order = arranged.order
    labels = outer.labels[arranged.block_levels] if outer else pd.Index([])

    levelled = bool(spec.absorbed) or family.carries_level
    layout = coding.without(coding.layout(spec, kinds, rows.nobs, levelled), settings.drop_cols)
    layout = bars.with_bars(layout, spec, kinds, values)
    layout = replace(
        layout,
        terms=replace(
            layout.terms,
            group=outer.name if outer else None,
            second_group=ways[1].name if len(ways) == 2 else None,
        ),
        offsets=(*layout.offsets, *(variable.name for variable in rows.offsets)),
    )

    known = None
    if callable(function := settings.cov_struct):
        used = frame.iloc[np.flatnonzero(rows.keep)]
        known = _known(function, used, order, arranged.clusters, labels)
    ordered = {name: array.take(order, axis=0) for name, array in values.items()}
    observed = (
        checks.events(rows.vector(rows.event), rows.event.name)[order] if rows.event else None
    )
    design = Design(
        layout.terms,
        covariates(layout, ordered, rows.nobs),
        endog[order],
        rows.weights()[order],
        arranged.clusters,
        family,
        kind,
        None if times is None else times[order],
        known,
        arranged.factors,
        Grouping(ways[1].rows.codes[order]) if len(ways) == 2 else None,
        settings.weight_type == "sampling",
        observed,
        instruments(
            spec,
            rows.endogenous,
            rows.instruments,
            layout,
            rows.variables,
            kinds,
            ordered,
            rows.nobs,
        )
        if rows.endogenous
        else None,
    )
    identification.check(design)

    variables = {name: rows.variables[name] for name in values}
    recipe = Recipe(
        spec.text,
        layout,
        variables,
        rows.time,
        labels,
        tuple(map(tuple, rows.groups)),
        tuple(each.labels[levels] for each, levels in zip(effects, arranged.levels)),
    )
    outside = {name: value for v in rows.variables.values() for name, value in v.outside.items()}
    # A user's covariance function may read any column.
    kept = frame[rows.used] if known is None else frame.copy()
    return Built(
        recipe,
        Sample(design, frame.index if rows.keep.all() else frame.index[rows.keep], order, observed),
        Source(spec, kept, settings, outside, kinds, levelled),
        rows.dropped,
        (
            *dict.fromkeys(rows.notes),
            *_time_notes([*variables.values(), rows.time]),
            *checks.stray_index_values(design),
        ),
    )
