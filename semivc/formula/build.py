"""A spec and a frame to a design: evaluate, code, and sort by cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semivc.core import limits
from semivc.core.clusters import Clusters
from semivc.core.design import Design
from semivc.core.families import Family
from semivc.core.groupings import Grouping, arrange
from semivc.core.linalg import Array
from semivc.errors import DataError
from semivc.formula import checks, coding, frames, identification
from semivc.formula.evaluate import Evaluator
from semivc.formula.recipe import Recipe, covariates
from semivc.formula.settings import Settings, structure
from semivc.formula.spec import Spec
from semivc.formula.variables import Variable


@dataclass(frozen=True)
class Sample:
    """The rows that were used.

    `labels` are theirs in the input's order, and design row i is used row ``order[i]``.
    `observed` marks, in the design's order, the responses that are not censored.
    """

    design: Design
    labels: pd.Index
    order: Array
    observed: Array | None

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


def _clusters(rows: Evaluator, times: Array | None) -> tuple[Clusters, Array, pd.Index]:
    """The clusters, the order that sorts rows by them, and their labels."""
    if rows.group is None:
        return Clusters(np.ones(rows.nobs, int)), np.arange(rows.nobs), pd.Index([])
    codes, labels = pd.factorize(pd.Series(rows.raw(rows.group)), sort=True)
    checks.cluster_codes(codes, rows.nobs, rows.group.name)
    found = arrange(Grouping(codes), [], times)
    clusters, order, by_size = found.clusters, found.order, found.block_levels
    return (
        clusters,
        order,
        pd.Index(np.asarray(labels)[by_size], name=rows.group.name).infer_objects(),
    )


def _time_notes(variables: list[Variable | None]) -> list[str]:
    origins = {v.name: v.origin for v in variables if v and v.origin is not None}
    return [
        f"{name} is measured in days" + f" since {origin}" * isinstance(origin, pd.Timestamp) + "."
        for name, origin in origins.items()
    ]


def build(spec: Spec, data: Any, settings: Settings, namespace: Mapping[str, Any]) -> Built:
    """Evaluate a formula on data."""
    frame, family = frames.as_frame(data), Family(settings.family)
    kind = structure(spec, settings, family)
    if not len(frame):
        raise DataError("The data has no rows. Check the file, and any filter applied to it.")
    rows = Evaluator(spec, frame, settings, namespace)
    endog = rows.response(family)
    family.check(endog, spec.response.code)
    values, kinds = rows.covariates()
    layout = coding.layout(spec, kinds, rows.nobs, rows.group.name if rows.group else None)
    times = rows.times(occasions=kind == "unstructured")
    clusters, order, labels = _clusters(rows, times)

    known = None
    if callable(function := settings.cov_struct):
        known = _known(function, frame.iloc[np.flatnonzero(rows.keep)], order, clusters, labels)
    ordered = {name: array.take(order, axis=0) for name, array in values.items()}
    design = Design(
        layout.terms,
        covariates(layout, ordered, rows.nobs),
        endog[order],
        rows.vector(rows.weight)[order] if rows.weight else np.ones(rows.nobs),
        clusters,
        family,
        kind,
        None if times is None else times[order],
        known,
        (Grouping(clusters.codes),) * len(layout.terms.factors),
    )
    identification.check(design)
    observed = (
        checks.events(rows.vector(rows.event), rows.event.name)[order] if rows.event else None
    )

    variables = {name: rows.variables[name] for name in values}
    outside = {name: value for v in rows.variables.values() for name, value in v.outside.items()}
    # A user's covariance function may read any column.
    kept = frame[rows.used] if known is None else frame.copy()
    return Built(
        Recipe(spec.text, layout, variables, rows.group, rows.time, labels),
        Sample(design, frame.index if rows.keep.all() else frame.index[rows.keep], order, observed),
        Source(spec, kept, settings, outside, kinds),
        rows.dropped,
        (
            *rows.notes,
            *_time_notes([*variables.values(), rows.time]),
            *checks.stray_index_values(design),
        ),
    )
